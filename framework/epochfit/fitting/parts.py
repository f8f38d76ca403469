"""Splits a blend into the parts that must be sampled together.

Most members of a blend hardly depend on one another. Each part is then sampled with the others
held as linear modes, so that the cost grows with the number of members and no faster.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import pdist, squareform

from epochfit.arrays import Array
from epochfit.core.holding import LinearBlend
from epochfit.core.misfit import ModelError
from epochfit.fitting.best_fit import Fit
from epochfit.fitting.scene import Scene
from epochfit.fitting.search import Search, present_in, slot_of, with_label
from epochfit.fitting.thresholds import THRESHOLDS
from epochfit.interfaces.stack import Stack
from epochfit.interfaces.wrappers import Hypothesis


@dataclass(frozen=True, eq=False)
class Part:
    """Members that are sampled together."""

    members: tuple[int, ...]
    search: Search

    def own(self, hypothesis: Hypothesis) -> Hypothesis:
        """What a hypothesis about the group says of these members."""
        return tuple(label if i in self.members else None for i, label in enumerate(hypothesis))


@dataclass(frozen=True, eq=False)
class Parts:
    """A group's parts, whose log evidences add."""

    each: list[Part]
    stack: Stack
    """The whole group's pixels."""
    offset: float = 0.0
    """What their sum lacks of the group's log evidence."""
    split_from: tuple[Search, Hypothesis] | None = None
    """The whole group's search, and the hypothesis under which it was split."""

    def of(self, member: int) -> Part:
        return next(part for part in self.each if member in part.members)

    def score(self, hypothesis: Hypothesis) -> float:
        """Laplace's estimate of the log evidence."""
        return self.offset + sum(part.search.score(part.own(hypothesis)) for part in self.each)

    def error_from_others(self, own: Hypothesis, fit: Fit) -> ModelError | None:
        """How far the misfit of a galaxy in another part could move the `fit` of one part."""
        if not self.split_from:
            return None
        search, lead = self.split_from
        error, whole = search.residuals(lead).model_error, search.fits(lead)[0].unknowns
        slots = [
            (slot_of(whole, lead, i), slot_of(fit.unknowns, own, i)) for i, _ in present_in(own)
        ]
        return error.carried(slots, fit.coefficients) if error else None

    def chi2_gain(self, old: Hypothesis, new: Hypothesis) -> float:
        chi2 = [sum(part.search.chi2(part.own(h)) for part in self.each) for h in (old, new)]
        return chi2[0] - chi2[1]


def split(search: Search, lead: Hypothesis) -> Parts:
    """The parts, from how the members depend on one another under the `lead` hypothesis."""
    members = [member for member, _ in present_in(lead)]
    whole = Parts([Part(tuple(members), search)], search.scene.stack)
    # One normal cannot stand for a member that has several peaks.
    if len(members) == 1 or len(fits := search.fits(lead)) > 1:
        return whole
    assert fits[0].optimum is not None
    blend = LinearBlend(fits[0].unknowns, fits[0].optimum.tangent, fits[0].optimum.point)
    correlation, seeing = blend.dependence(), np.median(search.scene.stack.seeing)
    places = np.array([member.placement.offset for member in fits[0].about.members])
    links = squareform(pdist(places)) < THRESHOLDS.joint_distance * seeing
    links |= correlation > THRESHOLDS.joint_correlation
    while True:
        count, numbers = connected_components(links)
        if count == 1:
            return whole
        each = [_part(search, blend, members, numbers == number) for number in range(count)]
        offset = whole.score(lead) - Parts(each, whole.stack).score(lead)
        parts = Parts(each, whole.stack, offset, (search, lead))
        covered = (i for i, member in enumerate(members) if _is_covered(parts, whole, lead, member))
        if (index := next(covered, None)) is None:
            return parts
        links[index, np.where(numbers == numbers[index], -1, correlation[index]).argmax()] = True


def _is_covered(parts: Parts, whole: Parts, lead: Hypothesis, member: int) -> bool:
    """Whether a faint member's evidence needs the others to be free: in its absence one of them
    can grow over its light, as a linear model cannot."""
    without = with_label(lead, member, None)
    if parts.score(lead) - parts.score(without) > max(THRESHOLDS.hopeless):
        return False
    return whole.score(without) - parts.score(without) > THRESHOLDS.joint_evidence


def _part(search: Search, blend: LinearBlend, members: Sequence[int], chosen: Array) -> Part:
    whole, own = search.scene, np.array(members)[chosen].tolist()
    scene = Scene(whole.setup, whole.cutout, *blend.holding(np.flatnonzero(~chosen).tolist()), own)
    return Part(tuple(own), Search(scene, search.known))
