"""The best fit of one hypothesis and its secondary modes, each with the pixels linearised there."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from epochfit.arrays import Array
from epochfit.inference.problem import Problem
from epochfit.inference.starting import Start, own_guesses, uncrossed
from epochfit.inference.thresholds import THRESHOLDS
from epochfit.interfaces.sampler import Peak
from epochfit.likelihood.coadd import Coadd, CoaddLikelihood
from epochfit.likelihood.exposures import valley_bends
from epochfit.likelihood.gauss_newton import Optimum, gauss_newton
from epochfit.likelihood.linearization import Linearization, converge_offsets, linearize
from epochfit.likelihood.linearized_model import LinearizedModel
from epochfit.likelihood.peaks import (
    NEGLIGIBLE,
    is_new,
    newton_peak,
    secondary_mode_guesses,
    worth_sampling,
)
from epochfit.likelihood.posterior import Posterior
from epochfit.likelihood.quadratic import Likelihood
from epochfit.likelihood.unknowns import Unknowns
from epochfit.scene.profiles import is_in_the_scene


@dataclass(frozen=True, eq=False)
class Fit:
    """One peak of a hypothesis's posterior."""

    posterior: Posterior
    """On a likelihood that holds near the peak."""
    peak: Peak
    coefficients: Array
    """Those at the peak."""
    linearization: Linearization
    """The fiducial model, which is close to the peak."""
    gain: float
    """ln L at the peak, less that at the fiducial model."""
    converged: bool
    optimum: Optimum | None = None
    """What Gauss and Newton's method found, if it was needed."""

    @classmethod
    def at(cls, posterior: Posterior, peak: Peak, linearization: Linearization) -> "Fit":
        coefficients, log_likelihood = posterior.median(peak.point)
        return cls(
            posterior,
            peak,
            coefficients,
            linearization,
            log_likelihood - linearization.log_likelihood,
            True,
        )

    @property
    def unknowns(self) -> Unknowns:
        return self.posterior.unknowns

    @property
    def chi2(self) -> float:
        return self.linearization.chi2 - 2 * self.gain

    def on(self, likelihood: Likelihood) -> "Fit":
        """The same peak, as another likelihood about the same fiducial model has it."""
        posterior = Posterior(self.unknowns, likelihood)
        peak = newton_peak(posterior.objective, self.peak.point, self.peak.covariance)
        return replace(Fit.at(posterior, peak, self.linearization), converged=self.converged)

    def relinearized(self) -> Linearization:
        """The pixels about the peak itself."""
        poses = self.unknowns.poses(self.peak.point, self.coefficients)
        return self.linearization.at(poses, self.linearization.next_expansion)

    def linear_model(self) -> tuple[LinearizedModel, Array]:
        """One that holds near the peak, and the point that it is about."""
        if self.optimum:
            return self.optimum.linearized, self.optimum.point
        return LinearizedModel(self.relinearized(), self.unknowns.band), self.peak.point


@dataclass(frozen=True)
class Precision:
    """How closely a best fit is wanted."""

    hopeless_chi2: float = np.inf
    """That beyond which the hypothesis is hopeless, given its rivals so far."""
    slack: float = 0.0
    """How far below the peak, in ln posterior, its curvature may be taken."""

    def tolerance(self, linearization: Linearization) -> float:
        """The χ² that may be left to gain."""
        trails = max(linearization.chi2 - self.hopeless_chi2, 0.0)
        unreachable = THRESHOLDS.typical_misfit**2 * linearization.misfit
        return THRESHOLDS.settled_chi2 + unreachable + THRESHOLDS.trailing_share * trails


def optimise(
    problem: Problem,
    start: Start,
    precision: Precision,
    coadd: Coadd | None,
    may_coadd: bool = True,
) -> Fit:
    """The peak above the `start`.

    Models that are like the scene's start close to it, and climb on a coadd: that of another
    hypothesis, if one is given. Any other model takes its steps on the pixels; as does one whose
    peak lies beyond what the coadd holds.
    """
    unknowns, members, peak = start.unknowns, start.unknowns.members, start.peak
    poses = unknowns.poses(peak.point, start.coefficients)
    near = may_coadd and all(is_in_the_scene(member.model) for member in members)
    if near and coadd and problem.can_coadd(members):
        fit = _on_coadd(unknowns, peak, coadd, precision)
    else:
        linearization = linearize(problem.stack, problem.nuisance, members, poses)
        if (
            near
            and problem.can_coadd(members)
            and not valley_bends(linearization := converge_offsets(linearization))
        ):
            fit = _on_coadd(unknowns, peak, problem.coadd(linearization), precision)
        else:
            fit = on_pixels(unknowns, linearization, peak, precision)
    if not (exchanged := uncrossed(unknowns, fit.peak.point, fit.coefficients)):
        return fit
    linearization = fit.linearization.at(unknowns.poses(*exchanged), fit.linearization.expansion)
    return on_pixels(unknowns, linearization, replace(fit.peak, point=exchanged[0]), precision)


def on_pixels(
    unknowns: Unknowns, linearization: Linearization, start: Peak, precision: Precision
) -> Fit:
    """The peak above `start`, whose model is the fiducial one of `linearization`."""
    optimum = gauss_newton(unknowns, linearization, start, precision.tolerance)
    posterior = Posterior(unknowns, optimum.linearized.likelihood)
    fit = Fit.at(posterior, optimum.peak, optimum.linearized.linearization)
    return replace(fit, converged=optimum.peak.converged, optimum=optimum)


def _on_coadd(unknowns: Unknowns, start: Peak, coadd: Coadd, precision: Precision) -> Fit:
    likelihood = CoaddLikelihood(coadd, unknowns.members)
    posterior = Posterior(unknowns, likelihood)
    peak = newton_peak(posterior.objective, start.point, start.covariance, slack=precision.slack)
    fit = Fit.at(posterior, peak, coadd.linearization)
    if (
        coadd.linearization.members is unknowns.members
        and 2 * abs(fit.gain) < THRESHOLDS.settled_chi2
    ):
        return fit
    poses, first = unknowns.poses(peak.point, fit.coefficients), coadd.linearization
    linearization = converge_offsets(
        linearize(first.stack, first.nuisance, unknowns.members, poses, first.offsets)
    )
    # The calibrations' effects are those of the coadd's fiducial model, and are a few per cent.
    error = posterior.error(peak.point[None], fit.coefficients[None, None])[1]
    square = error**2 + THRESHOLDS.typical_misfit**2 * 2 * abs(fit.gain)
    if square > precision.tolerance(linearization) / THRESHOLDS.settled_chi2 or not peak.converged:
        return on_pixels(unknowns, linearization, peak, precision)
    # At its own peak, a hypothesis has the likelihood that the exposures give it.
    offset = linearization.log_likelihood - first.log_likelihood - fit.gain
    peak = replace(peak, log_posterior=peak.log_posterior + offset)
    posterior = Posterior(unknowns, likelihood.raised(offset))
    return Fit(posterior, peak, fit.coefficients, linearization, 0.0, True)


def with_secondary_modes(
    problem: Problem, fit: Fit, start: Start, precision: Precision
) -> list[Fit]:
    """`fit` and whatever other peaks hold any weight, the highest first.

    They are sought under a lone member's guesses, and in each prior's own parameters.
    """
    fits, explore = [fit], partial(_explore, problem, precision)
    if start.guesses:
        fits += explore(start.guesses.posterior, fits, *start.guesses.beside(fit.peak))
    for slot in (slot for slot in fit.unknowns.slots if slot.has_own):
        for known in fits[:]:
            guesses = own_guesses(known.posterior, slot, known.peak.point, known.coefficients)
            if len(guesses) > 1:
                heights = known.posterior.heights(guesses)
                fits += explore(known.posterior, fits, known.peak, guesses, heights)
        fits = [fits[i] for i in worth_sampling([f.peak for f in fits])][: THRESHOLDS.max_peaks]
    return [fits[i] for i in worth_sampling([f.peak for f in fits])] if len(fits) > 1 else fits


def _explore(
    problem: Problem,
    precision: Precision,
    posterior: Posterior,
    known: list[Fit],
    top: Peak,
    guesses: Array,
    heights: Array,
) -> list[Fit]:
    """The peaks above those `guesses` that a valley of `posterior` parts from its peak `top`."""
    peaks, found, unknowns = [top], list[Fit](), posterior.unknowns
    floor, offsets = posterior.likelihood.empty_sky, known[0].linearization.expansion
    for guess in secondary_mode_guesses(posterior.heights, peaks, guesses, heights, floor):
        peak = Peak(guess, top.covariance, np.nan, converged=False)
        if isinstance(posterior.likelihood, CoaddLikelihood):
            peak = newton_peak(posterior.objective, guess, top.covariance)
            if not is_new(peak, peaks) or 1 not in worth_sampling([top, peak]):
                peaks.append(peak)
                continue
        poses = unknowns.poses(peak.point, posterior.median(peak.point)[0])
        linearization = linearize(problem.stack, problem.nuisance, unknowns.members, poses, offsets)
        best = min(precision.hopeless_chi2, known[0].chi2 + 2 * NEGLIGIBLE)
        fit = on_pixels(unknowns, linearization, peak, Precision(best))
        peaks.append(fit.peak)
        if is_new(fit.peak, [other.peak for other in known + found]):
            found.append(fit)
    return found
