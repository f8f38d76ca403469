"""Gives the inner stage each part of a composite as a member of its own.

It then draws each part's coefficients from that part's prior, for a band or for an exposure.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from weakref import WeakKeyDictionary

import numpy as np

from epochfit.arrays import Array
from epochfit.interfaces.part_priors import PartLayout, PartPriors
from epochfit.likelihood.unknowns import ParameterBlock, Unknowns


@dataclass(frozen=True, eq=False)
class ByPart:
    """A group's unknowns with a slot for each part, and how they relate to the group's own."""

    unknowns: Unknowns
    parameters: list[tuple[int, Array]]
    """By slot: its member, and the places of its parameters among that member's."""
    columns: Array
    """(column,): the group's column that each of these is."""
    coefficients: Array
    """(coefficient,): which of these each of the group's coefficients is."""

    def values(self, values: Sequence[Array]) -> list[Array]:
        """Each slot's parameters, from each member's."""
        return [values[member][:, places] for member, places in self.parameters]


_KNOWN: WeakKeyDictionary[Unknowns, ByPart | None] = WeakKeyDictionary()


def by_part(whole: Unknowns) -> ByPart | None:
    """None unless some member's parts have priors of their own."""
    if whole not in _KNOWN:
        needed = any(isinstance(slot.prior, PartPriors) for slot in whole.slots)
        _KNOWN[whole] = _split(whole) if needed else None
    return _KNOWN[whole]


def _split(whole: Unknowns) -> ByPart:
    each = [(i, own) for i, slot in enumerate(whole.slots) for own in _parts(slot)]
    layouts = [own.layout if own else whole.slots[i].layout for i, own in each]
    priors = [own.part.prior if own else whole.slots[i].prior for i, own in each]
    members = [
        replace(whole.members[i], per_exposure=layout.per_exposure)
        for (i, _), layout in zip(each, layouts, strict=True)
    ]
    # The inner stage is given the parameters' values, so their limits do not concern it.
    unknowns = Unknowns(members, priors, layouts, whole.bands, whole.band, lambda *_: 1.0)
    columns = np.empty(whole.shared_columns + whole.own_columns, int)
    coefficients, parameters = [np.empty(slot.layout.shape, int) for slot in whole.slots], []
    for (i, own), slot in zip(each, unknowns.slots, strict=True):
        functions, blocks = (own.part.functions, own.blocks) if own else (np.s_[:], np.s_[:])
        columns[slot.columns] = np.r_[whole.slots[i].columns][functions]
        coefficients[i][:, functions] = np.r_[slot.coefficients].reshape(slot.layout.shape)[blocks]
        parameters.append((i, own.places if own else np.arange(len(slot.parameters))))
    return ByPart(unknowns, parameters, columns, np.concatenate(coefficients, axis=None))


def _parts(slot: ParameterBlock) -> Sequence[PartLayout | None]:
    return list(slot.prior.split(slot.layout)) if isinstance(slot.prior, PartPriors) else [None]
