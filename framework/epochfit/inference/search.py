"""The best fits of a problem's hypotheses, each found once."""

from functools import cached_property

import numpy as np

from epochfit.inference.best_fit import Fit, Precision, optimise, with_secondary_modes
from epochfit.inference.problem import Problem
from epochfit.inference.residuals import Residuals
from epochfit.inference.starting import Found, Start, find_start
from epochfit.inference.thresholds import THRESHOLDS
from epochfit.interfaces.model import PointModel
from epochfit.interfaces.wrappers import Hypothesis
from epochfit.likelihood.coadd import Coadd, CoaddLikelihood
from epochfit.likelihood.unknowns import ParameterBlock, Unknowns

Known = dict[tuple[int, str], Found]
"""By member and label: that member's part of a peak that was found."""


def with_label(hypothesis: Hypothesis, member: int, label: str | None) -> Hypothesis:
    return (*hypothesis[:member], label, *hypothesis[member + 1 :])


def present_in(hypothesis: Hypothesis) -> list[tuple[int, str]]:
    """The members that are present, in the order of their slots, with their labels."""
    return [(member, label) for member, label in enumerate(hypothesis) if label is not None]


def index_in(hypothesis: Hypothesis, member: int) -> int:
    """A member's place among those that are present."""
    return len(present_in(hypothesis[:member]))


def slot_of(unknowns: Unknowns, hypothesis: Hypothesis, member: int) -> ParameterBlock:
    return unknowns.slots[index_in(hypothesis, member)]


class Search:
    """Optimises hypotheses as they are asked for."""

    def __init__(
        self, problem: Problem, known: Known | None = None, *, coadds: bool = True
    ) -> None:
        """Without `coadds`, every fit is made on the pixels, and so has its linear model."""
        self.problem, self.known, self._coadds = problem, dict(known or {}), coadds
        self._fits: dict[Hypothesis, list[Fit]] = {}
        self._residuals: dict[Hypothesis, Residuals] = {}
        self._coadd: Coadd | None = None
        self._best_chi2 = np.inf

    def start(self, hypothesis: Hypothesis) -> Start:
        known = [self.known.get(key) for key in present_in(hypothesis)]
        return find_start(self.problem, self.problem.unknowns(hypothesis), known)

    def fits(self, hypothesis: Hypothesis) -> list[Fit]:
        """One for each peak, the highest first."""
        if hypothesis not in self._fits:
            start, precision = (
                self.start(hypothesis),
                self._precision(hypothesis),
            )
            fit = optimise(self.problem, start, precision, self._coadd, self._coadds)
            self._fits[hypothesis] = fits = with_secondary_modes(
                self.problem, fit, start, precision
            )
            self._remember(hypothesis, fits[0])
        return self._fits[hypothesis]

    def adopt(self, hypothesis: Hypothesis, fit: Fit) -> None:
        """Judge a hypothesis by this fit, if sampling has gone on to it from the one found here."""
        if fit.linearization is not self.fits(hypothesis)[0].linearization:
            self._residuals[hypothesis] = Residuals(fit)

    def residuals(self, hypothesis: Hypothesis) -> Residuals:
        if hypothesis not in self._residuals:
            self._residuals[hypothesis] = Residuals(self.fits(hypothesis)[0])
        return self._residuals[hypothesis]

    def score(self, hypothesis: Hypothesis) -> float:
        """Laplace's estimate of the log evidence."""
        if not any(hypothesis):
            return self.problem.empty.log_likelihood
        return self.fits(hypothesis)[0].peak.log_evidence

    def chi2(self, hypothesis: Hypothesis) -> float:
        return self.fits(hypothesis)[0].chi2 if any(hypothesis) else self.problem.empty.chi2

    @property
    def like_the_scene(self) -> Hypothesis:
        """Each member as a point if the scene has it so, and otherwise as its richest model."""
        problem, recipes = self.problem, self.problem.setup.config.recipes
        is_point = problem.setup.scene.fits.is_point[problem.places].tolist()

        def likeness(member: int, label: str) -> tuple[bool, bool, int]:
            model, varies = recipes[label].model, recipes[label].sharing.per_exposure
            return isinstance(model, PointModel) == is_point[member], varies, len(model.parameters)

        return tuple(
            max(own, key=lambda label: likeness(member, label), default=None)
            for member, own in enumerate(problem.labels)
        )

    @cached_property
    def reference(self) -> Hypothesis:
        """A hypothesis that fits well: the scene's, with each member's best label in turn."""
        best = self.like_the_scene
        self.fits(best)
        for member in self.problem.members:
            rivals = [with_label(best, member, label) for label in self.problem.labels[member]]
            best = max(rivals, key=self.score)
        return best

    @property
    def hopeless(self) -> float:
        """The log evidence by which a hopeless hypothesis trails the best."""
        return THRESHOLDS.hopeless if len(self.problem.members) == 1 else THRESHOLDS.hopeless_blend

    def _precision(self, hypothesis: Hypothesis) -> Precision:
        recipes = [self.problem.setup.config.recipes[label] for _, label in present_in(hypothesis)]
        # A sampler needs only a rough curvature.
        slack = 0.0 if all(own.sampler.best_fit_only for own in recipes) else THRESHOLDS.rough_peak
        return Precision(self._best_chi2 + 2 * self.hopeless, slack)

    def _remember(self, hypothesis: Hypothesis, fit: Fit) -> None:
        """Keep each member's part for the other hypotheses, and any coadd that has them all."""
        likelihood, is_best = fit.posterior.likelihood, fit.chi2 <= self._best_chi2
        self._best_chi2, present = min(self._best_chi2, fit.chi2), present_in(hypothesis)
        is_whole = len(present) == len(self.problem.members)
        if isinstance(likelihood, CoaddLikelihood) and is_whole and not self._coadd:
            self._coadd = likelihood.coadd
        if len(hypothesis) == 1:
            return
        precision = np.linalg.inv(fit.peak.covariance)
        for key, slot in zip(present, fit.unknowns.slots, strict=True):
            if key not in self.known or is_best:
                own, coefficients = slot.dimensions, fit.coefficients[slot.coefficients]
                covariance = np.linalg.inv(precision[own, own])
                self.known[key] = Found(fit.peak.point[own], covariance, coefficients)
