"""The prior of a composite whose parts each have their own.

If any part varies, the blocks of the whole are exposures, and a constant part has the same
coefficients on all of a band's exposures.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any, ClassVar

import numpy as np
from pydantic import Field, ValidationInfo, field_serializer, field_validator

from epochfit.arrays import Array
from epochfit.interfaces.composite import CompositeModel, Part
from epochfit.interfaces.parameter import Parameter
from epochfit.interfaces.prior import Layout, Prior, StandIn
from epochfit_registry import InputError, Registry


@dataclass(frozen=True, eq=False)
class PartLayout:
    """What one part's prior sees of a composite source."""

    part: Part
    layout: Layout
    parameters: tuple[Parameter, ...]
    """Its model's and then its prior's, under their own names."""
    places: Array
    """(parameter,): where those lie among the whole's."""
    blocks: Array
    """(block of the whole,): the part's block that each takes its coefficients from."""

    @property
    def first_blocks(self) -> Array:
        """(block of the part,): a block of the whole that holds each."""
        return np.unique(self.blocks, return_index=True)[1]


class PartPriors(Prior):
    """The product of the priors of a composite's parts. A composite selects this itself."""

    name: ClassVar[str] = "parts"

    model: Any = Field()
    """The composite."""

    @field_validator("model", mode="plain")
    @classmethod
    def _build(cls, selection: Any, info: ValidationInfo) -> CompositeModel:
        context = info.context or {}
        registry = context.get("registry") or Registry.installed()
        try:
            return registry.build(CompositeModel, selection, "model", context.get("folder", Path()))
        except InputError as error:
            raise ValueError(" ".join(error.problems)) from None

    @field_serializer("model")
    def _dump(self, model: CompositeModel) -> dict[str, Any]:
        return model.selection()

    @property
    def is_vague(self) -> bool:
        return any(part.prior.is_vague for part in self.model.parts)

    def split(self, layout: Layout) -> Iterator[PartLayout]:
        """Each part's share of a source."""
        first = len(layout.parameters)
        if first != len(self.model.parameters) or len(layout.flux) != len(self.model.flux):
            raise InputError("the prior `parts` suits only the composite that it was made for.")
        for part in self.model.parts:
            defaults = tuple(
                replace(layout.parameters[i], name=own.name, description=own.description)
                for i, own in zip(part.places, part.model.parameters, strict=True)
            )
            bands, mjd, blocks = layout.bands, layout.mjd, np.arange(len(layout.bands))
            if not part.sharing.per_exposure:
                bands, mjd = tuple(dict.fromkeys(bands)), None
                blocks = np.array([*map(bands.index, layout.bands)])
            own = Layout(defaults, layout.flux[part.functions], bands, mjd, part.basis)
            try:
                parameters = part.prior.parameters(own)
            except InputError as error:
                raise InputError(f"parts.{part.name}: {error}") from None
            added = len(parameters) - len(defaults)
            places, first = np.r_[part.places, first : first + added], first + added
            yield PartLayout(part, own, parameters, places, blocks)

    def parameters(self, layout: Layout) -> tuple[Parameter, ...]:
        found, positions = dict[int, Parameter](), set()
        for own in self.split(layout):
            positions.add(own.parameters[:2])
            found |= zip(own.places[2:], map(own.part.in_whole, own.parameters[2:]), strict=True)
        positions.discard(layout.parameters[:2])
        if len(positions) > 1:
            raise InputError("the parts share a position, so set its prior in only one of them.")
        return (*next(iter(positions), layout.parameters[:2]), *(found[i] for i in sorted(found)))

    def start(self, layout: Layout, flux: Array) -> Array:
        guesses = []
        for own in self.split(layout):
            mean = np.bincount(own.blocks, flux) / np.bincount(own.blocks)
            guesses.append(own.part.prior.start(own.layout, mean))
        return np.array([np.concatenate(rows) for rows in product(*guesses)])

    def log_density(self, layout: Layout, values: Array, coefficients: Array) -> Array:
        total = np.zeros(len(values))
        for own in self.split(layout):
            drawn = coefficients[:, own.first_blocks, own.part.functions]
            total += own.part.prior.log_density(own.layout, values[:, own.places], drawn)
        return total

    def stand_in(self, layout: Layout, values: Array, flux: Array) -> StandIn:
        """Each part's, were it to have all the flux. A fit draws each from its own instead."""
        arrays = np.empty((4, len(values), *layout.shape))
        for own in self.split(layout):
            given = own.part.prior.stand_in(
                own.layout, values[:, own.places], flux[:, own.first_blocks]
            )
            shape = len(values), *own.layout.shape
            weight = np.broadcast_to(given.sigma, shape) ** -2.0
            if given.precision is not None:
                weight = weight + np.einsum("dii->di", given.precision).reshape(shape)
            each = given.mean, weight**-0.5, given.lower, given.upper
            for whole, array in zip(arrays, each, strict=True):
                whole[..., own.part.functions] = np.broadcast_to(array, shape)[:, own.blocks]
        return StandIn(arrays[0], arrays[1], arrays[2], arrays[3])
