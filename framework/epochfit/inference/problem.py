"""The problem of some sources that are sampled together, which all their hypotheses share."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from epochfit.arrays import Array
from epochfit.config import Config
from epochfit.inference.thresholds import THRESHOLDS
from epochfit.interfaces.model import PointModel
from epochfit.interfaces.wrappers import Hypothesis
from epochfit.likelihood.budget import Budget
from epochfit.likelihood.coadd import Coadd, SkyBasis
from epochfit.likelihood.linearization import Linearization, linearize
from epochfit.likelihood.member import Member
from epochfit.likelihood.unknowns import Unknowns
from epochfit.scene.best_fits import BestFits
from epochfit.scene.cutting import Cutout
from epochfit.scene.job import Job, layout_of
from epochfit.scene.neighbours import KnownSources, conditional
from epochfit.scene.positions import position_limit

Labels = list[list[str]]
"""The models to fit to each member of a group."""


@dataclass(frozen=True, eq=False)
class Setup:
    """What all the fits of a batch have in common."""

    config: Config
    angular_scale: float
    scene: KnownSources
    """The batch's sources and their neighbours."""
    quick: bool = False
    """Whether each posterior is taken as the normal at its best fit."""

    @classmethod
    def of(cls, job: Job, scene: BestFits, quick: bool = False) -> Self:
        return cls(job.config, job.angular_scale, KnownSources.of(job, scene), quick)


class Problem:
    """Their pixels less the rest of the scene; and the unknowns of any hypothesis about them."""

    def __init__(self, setup: Setup, cutout: Cutout, labels: Labels) -> None:
        """The members that have no `labels` are neighbours, like any other source."""
        self.setup, self.cutout, self.labels = setup, cutout, labels
        self.members = [member for member, own in enumerate(labels) if own]
        self.budget, calibrations = Budget(setup.config.fit.budget), setup.config.calibrations
        self.stack, self.nuisance = conditional(cutout, self.members, setup.scene, calibrations)
        names = self.stack.bands.tolist()
        self.bands = [band for band in setup.scene.bands if band in names]
        self.band = np.array([self.bands.index(name) for name in names])
        """(exposure,): indexes `bands`."""
        self.places = setup.scene.fits.places(cutout.group.rows)
        """By member: where it is in the scene."""

    def unknowns(self, hypothesis: Hypothesis) -> Unknowns:
        """The unknowns of the members that are present, in order."""
        members, priors, layouts, stack = [], [], [], self.stack
        group, scale = self.cutout.group, self.setup.angular_scale
        present = [i for i, label in enumerate(hypothesis) if label is not None]
        for i, label in zip(present, filter(None, hypothesis), strict=True):
            recipe = self.setup.config.recipes[label]
            varies = recipe.sharing.per_exposure
            covered = sorted(set(self.band[self.cutout.covers[:, i]].tolist()))
            bands = stack.bands.tolist() if varies else [self.bands[band] for band in covered]
            placement, (reach, radius, _) = self.cutout.placements[i], group.footprints[i]
            drawing = self._tolerance, radius, reach, self.budget
            members.append(Member(recipe.model, placement, varies, *drawing))
            priors.append(recipe.prior)
            layouts.append(layout_of(recipe, bands, stack.mjd, scale))

        def limit(index: int, sigma: float) -> float:
            separation = group.separation[present[index]]
            return position_limit(sigma, separation, members[index].radius, scale)

        return Unknowns(members, priors, layouts, self.bands, self.band, limit)

    @cached_property
    def empty(self) -> Linearization:
        """The likelihood about an empty sky."""
        return linearize(self.stack, self.nuisance)

    def can_coadd(self, members: Sequence[Member]) -> bool:
        """Whether a coadd can stand for the exposures, under these members' models."""
        allowed = self.setup.config.fit.likelihood != "exposures"
        return allowed and all(member.has_transform for member in members)

    def coadd(self, linearization: Linearization) -> Coadd:
        """That about a fiducial model, which also serves the other models of its members."""
        bases, recipes, varies = {}, self.setup.config.recipes, False
        for number, member in enumerate(linearization.members):
            index = self.cutout.placements.index(member.centre)
            own = [recipes[label] for label in self.labels[index]]
            varies |= any(recipe.sharing.per_exposure for recipe in own)
            ellipse: Array | None = self.setup.scene.fits.values[self.places[index], 2:5]
            if all(isinstance(recipe.model, PointModel) for recipe in own):
                ellipse = None
            bases[member.centre] = SkyBasis.around(linearization, number, ellipse)
        return Coadd(linearization, self.band, bases, varies)

    @cached_property
    def _tolerance(self) -> float:
        """The error of drawing, over an image's norm, that these pixels cannot show."""
        pixels, weights = self.stack.pixels, self.stack.weights
        count, (unseen, largest) = np.count_nonzero(weights), THRESHOLDS.drawing_error
        signal = max(float(np.vdot(pixels * weights, pixels)) - count, 0.0) + 3 * np.sqrt(2 * count)
        # The error multiplies the residuals, of which a bright source's misfit is the larger part.
        return min(largest, unseen / (np.sqrt(signal) + THRESHOLDS.typical_misfit * signal + 1))
