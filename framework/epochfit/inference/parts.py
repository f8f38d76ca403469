"""Splits a blend into the parts that must be sampled together.

Most members of a blend hardly depend on one another. To each part the others are then neighbours,
so the cost grows with the number of members and no faster.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse.csgraph import connected_components

from epochfit.inference.problem import Labels, Problem, Setup
from epochfit.inference.search import Search
from epochfit.inference.thresholds import THRESHOLDS
from epochfit.interfaces.wrappers import Hypothesis
from epochfit.scene.cutting import Cutout
from epochfit.scene.neighbours import correlations
from epochfit.scene.profiles import is_in_the_scene


@dataclass(frozen=True, eq=False)
class Part:
    """Members that are sampled together."""

    search: Search

    @property
    def members(self) -> list[int]:
        return self.search.problem.members

    def own(self, hypothesis: Hypothesis) -> Hypothesis:
        """What a hypothesis about the group says of these members."""
        return tuple(label if i in self.members else None for i, label in enumerate(hypothesis))


@dataclass(frozen=True, eq=False)
class Parts:
    """A group's parts, whose log evidences add."""

    setup: Setup
    cutout: Cutout
    labels: Labels
    each: list[Part]

    def of(self, member: int) -> Part:
        return next(part for part in self.each if member in part.members)

    def score(self, hypothesis: Hypothesis) -> float:
        """Laplace's estimate of the log evidence."""
        return sum(part.search.score(part.own(hypothesis)) for part in self.each)

    def reference(self) -> Hypothesis:
        """A hypothesis that fits every part well."""
        each = zip(*(part.search.reference for part in self.each), strict=True)
        return tuple(next(filter(None, own), None) for own in each)

    @cached_property
    def whole(self) -> Search:
        """Of all the members at once, from where the parts found them."""
        known = {key: own for part in self.each for key, own in part.search.known.items()}
        return Search(Problem(self.setup, self.cutout, self.labels), known, coadds=False)


def split(setup: Setup, cutout: Cutout, labels: Labels) -> Parts:
    """The parts, from how the members depend on one another in the scene. A member that the scene
    cannot draw would be a poor neighbour, so its group stays whole."""
    members, recipes = np.flatnonzero([*map(bool, labels)]), setup.config.recipes
    numbers = np.zeros(len(members), int)
    models = [recipes[label].model for own in labels for label in own]
    if len(members) > 1 and all(map(is_in_the_scene, models)):
        assert cutout.stack is not None
        places = np.array([cutout.placements[member].offset for member in members])
        apart = np.linalg.norm(places[:, None] - places, axis=2) / np.median(cutout.stack.seeing)
        tied = correlations(cutout, members, setup.scene) > THRESHOLDS.joint_correlation
        # A faint source's light is far from linear across its posterior, and across its absence.
        snr = setup.scene.fits.snr[setup.scene.fits.places(cutout.group.rows[members])]
        faint = np.maximum.outer(snr, snr) < THRESHOLDS.linear_snr
        tied |= apart < THRESHOLDS.joint_distance * (1 + faint)
        numbers = connected_components(tied)[1]
    chosen = [members[numbers == number] for number in range(numbers.max() + 1)]
    each = [[own if i in part else [] for i, own in enumerate(labels)] for part in chosen]
    return Parts(setup, cutout, labels, [Part(Search(Problem(setup, cutout, own))) for own in each])
