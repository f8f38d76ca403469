"""Samples one hypothesis on the cheapest likelihood whose error is small enough."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from functools import partial

import numpy as np

from epochfit.arrays import Array
from epochfit.flags import Flag
from epochfit.inference.best_fit import Fit, Precision, on_pixels
from epochfit.inference.problem import Problem
from epochfit.inference.thresholds import THRESHOLDS
from epochfit.interfaces.laplace import laplace
from epochfit.interfaces.sampler import Draws, Sampled, Sampler, Target
from epochfit.interfaces.weights import resample
from epochfit.likelihood.budget import Budget, BudgetSpentError
from epochfit.likelihood.coadd import CoaddLikelihood
from epochfit.likelihood.expansion import MAX_IMAGES, expand, image_count
from epochfit.likelihood.exposures import ExposureLikelihood, valley_bends
from epochfit.likelihood.linearization import Linearization, converge_offsets
from epochfit.likelihood.member import ParameterValues
from epochfit.likelihood.misfit import ModelError
from epochfit.likelihood.posterior import Patchwork, Posterior

# As many as the `optimizer` sampler stores.
LAPLACE_DRAWS = 200
# A fast likelihood is made to hold at this many points. Without a guide they are drawn this
# much too widely.
POINTS, WIDENING = 150, 1.3
# How often an expansion whose peak lies beyond its reach is made again there.
RECENTRINGS = 3
# A likelihood's error is found on this many of the draws.
CHECKED = 12


class Regime(Enum):
    """How well a hypothesis fits, and so what its posterior is worth."""

    GOOD = "good"
    """It gets the sampler, on a likelihood that the exposures confirm."""
    MISFIT = "misfit"
    """Its model's error outweighs that of any likelihood. It gets the sampler, on a fast one."""
    POOR = "poor"
    """Its residuals flag it whatever is found. It gets a hurried sampler, and no second try."""
    HOPELESS = "hopeless"
    """Another is far better. It gets Laplace's approximation."""


@dataclass(frozen=True, eq=False)
class Outcome:
    """A sampled hypothesis."""

    fit: Fit
    """Its highest peak, on the likelihood that weighted the draws."""
    sampled: Sampled
    regime: Regime
    unwidened: Draws | None = None
    """Its draws as they were before a model's error was added, if one was."""

    def widened(self, error: ModelError | None, rng: np.random.Generator) -> "Outcome":
        """With the error of a wrong model added to its draws. The evidence is the model's own."""
        if error is None:
            return self
        draws = error.added_to(self.fit.unknowns, self.sampled.draws, rng)
        return replace(
            self, sampled=replace(self.sampled, draws=draws), unwidened=self.sampled.draws
        )


@dataclass(frozen=True, eq=False)
class _Metered:
    """A `Target` that stops its sampler once the budget is spent."""

    target: Target
    budget: Budget

    def evaluate(self, points: Array, rng: np.random.Generator) -> Draws:
        if self.budget.is_spent:
            raise BudgetSpentError
        return self.target.evaluate(points, rng)


Step = Callable[[Problem, Fit, Sampled | None, np.random.Generator], Fit]
"""Puts a fit on some likelihood, given any draws from the one before."""


def sample(
    problem: Problem, fits: list[Fit], regime: Regime, sampler: Sampler, rng: np.random.Generator
) -> Outcome:
    """Draw from the posterior whose peaks are the `fits`."""
    if regime is Regime.HOPELESS or problem.setup.quick:
        return _as_normal(fits, regime, rng)
    try:
        return _sampled(problem, fits, regime, sampler, rng)
    except BudgetSpentError:
        outcome = _as_normal(fits, regime, rng)
        flags = outcome.sampled.flags | {Flag.BUDGET_SPENT}
        return replace(outcome, sampled=replace(outcome.sampled, flags=flags))


def _as_normal(fits: list[Fit], regime: Regime, rng: np.random.Generator) -> Outcome:
    """Laplace's approximation."""
    peaks = [fit.peak for fit in fits]
    return Outcome(fits[0], laplace(_target(fits), peaks, LAPLACE_DRAWS, rng), regime)


def _sampled(
    problem: Problem, fits: list[Fit], regime: Regime, sampler: Sampler, rng: np.random.Generator
) -> Outcome:
    sampler, sampled = sampler.hurried() if regime is Regime.POOR else sampler, None
    allowed = _allowed_error(fits[0], regime)
    for step in _likelihoods(problem, fits[0].linearization, regime):
        if problem.budget.is_spent:
            raise BudgetSpentError
        fits = [step(problem, fit, sampled if len(fits) == 1 else None, rng) for fit in fits]
        target = _Metered(_target(fits), problem.budget)
        sampled = sampler.sample(target, [fit.peak for fit in fits], rng, sampled)
        checked = sampled.draws[rng.permutation(resample(sampled.weights, CHECKED, rng))]
        offset, error = _target(fits).error(checked.points, checked.coefficients[:, :1])
        if error <= allowed:
            break
    assert sampled is not None
    evidence_err = float(np.hypot(sampled.log_evidence_err, min(error, 1.0) / 2))
    sampled = replace(
        sampled, log_evidence=sampled.log_evidence + offset, log_evidence_err=evidence_err
    )
    return Outcome(fits[0], sampled, regime)


def _likelihoods(problem: Problem, linearization: Linearization, regime: Regime) -> Iterator[Step]:
    """From the cheapest to the exact one. Each learns from the draws of the one before."""
    settings, members = problem.setup.config.fit, linearization.members
    can_expand = settings.likelihood == "auto" and image_count(members) <= MAX_IMAGES
    if settings.exact_calibration and regime is Regime.GOOD and settings.likelihood != "coadd":
        yield _on_exact_calibrations
    elif problem.can_coadd(members) and not (can_expand and valley_bends(linearization)):
        yield from (_on_coadd, _on_larger_coadd, _on_larger_coadd)
        if settings.likelihood == "coadd" or regime is not Regime.GOOD:
            return
    elif can_expand:
        yield from (_on_expansion, _on_expansion)
        if regime is not Regime.GOOD:
            return
    yield _on_exposures


def _allowed_error(fit: Fit, regime: Regime) -> float:
    """The rms error of ln L that does not matter beside the noise, or beside the model's own."""
    if regime is Regime.POOR:
        return np.inf
    noise = THRESHOLDS.likelihood_error * max(1.0, np.sqrt(fit.unknowns.dimension / 5))
    is_rich = not all(member.model.flux.all() for member in fit.linearization.members)
    share = THRESHOLDS.finest_detail if is_rich or regime is Regime.MISFIT else 0.0
    return float(np.hypot(noise, share * fit.linearization.signal_to_noise))


def _on_exposures(problem: Problem, fit: Fit, guide: Sampled | None, _: np.random.Generator) -> Fit:
    likelihood = ExposureLikelihood(fit.linearization, fit.linearization.members, problem.band)
    return (
        replace(fit, posterior=Posterior(fit.unknowns, likelihood)) if guide else fit.on(likelihood)
    )


def _on_exact_calibrations(
    problem: Problem, fit: Fit, guide: Sampled | None, rng: np.random.Generator
) -> Fit:
    fit = _on_exposures(problem, fit, guide, rng)
    return replace(fit, posterior=replace(fit.posterior, exact=partial(_exact, fit.linearization)))


def _on_coadd(problem: Problem, fit: Fit, guide: Sampled | None, rng: np.random.Generator) -> Fit:
    """The coadd that the fit was found on; or else its own, which holds across its posterior."""
    if isinstance(fit.posterior.likelihood, CoaddLikelihood):
        return fit
    likelihood = CoaddLikelihood(problem.coadd(fit.linearization), fit.linearization.members)
    return _on_larger_coadd(
        problem, replace(fit, posterior=Posterior(fit.unknowns, likelihood)), guide, rng
    )


def _on_larger_coadd(
    problem: Problem, fit: Fit, guide: Sampled | None, rng: np.random.Generator
) -> Fit:
    unknowns, likelihood = fit.unknowns, fit.posterior.likelihood
    assert isinstance(likelihood, CoaddLikelihood)
    values = unknowns.model_values(unknowns.values(_spread_like_posterior(fit, guide, rng)))
    error = _allowed_error(fit, Regime.GOOD) / (fit.linearization.signal_to_noise + 3)
    larger = replace(fit, posterior=Posterior(unknowns, likelihood.enlarged(values, error)))
    return larger if guide else fit.on(larger.posterior.likelihood)


def _on_expansion(
    problem: Problem, fit: Fit, guide: Sampled | None, rng: np.random.Generator
) -> Fit:
    """The expansion has the true curvature, which Gauss and Newton's lacks. So it may show that
    the peak is further on, or that the fit is on a saddle. The search then goes on from there."""
    for _ in range(RECENTRINGS):
        unknowns, points = fit.unknowns, _spread_like_posterior(fit, guide, rng)
        exact = ExposureLikelihood(fit.linearization, fit.linearization.members, problem.band)
        expanded = fit.on(expand(exact, unknowns.model_values(unknowns.values(points))))
        moved = abs(expanded.gain - fit.gain)
        if guide or moved < THRESHOLDS.expansion_reach:
            return expanded
        fit = expanded
        # A model that fits badly is not found more closely than that by going on.
        if moved > Precision().tolerance(fit.linearization):
            further = on_pixels(unknowns, fit.relinearized(), fit.peak, Precision())
            fit = min(fit, further, key=lambda own: own.chi2)
    return replace(expanded, converged=False)


def _spread_like_posterior(fit: Fit, guide: Sampled | None, rng: np.random.Generator) -> Array:
    """Points (draw, dimension) that cover the posterior and its flanks."""
    peak = fit.peak
    deviates = WIDENING * rng.standard_normal((POINTS, len(peak.point)))
    points = peak.point + deviates @ np.linalg.cholesky(peak.covariance).T
    if guide:
        return np.vstack([peak.point, rng.permutation(guide.draws.points), points])[:POINTS]
    heights = fit.posterior.heights(points := np.vstack([peak.point, points]))
    fall = heights[0] - heights - THRESHOLDS.expansion_reach - len(peak.point)
    return points[np.argsort(fall.clip(0), kind="stable")[: max((fall < 0).sum(), POINTS // 2)]]


def _target(fits: Sequence[Fit]) -> Posterior | Patchwork:
    if len(fits) == 1:
        return fits[0].posterior
    return Patchwork([fit.peak for fit in fits], [fit.posterior for fit in fits])


def _exact(linearization: Linearization, poses: Sequence[ParameterValues]) -> float:
    return converge_offsets(linearization.at(poses, linearization.next_expansion)).log_likelihood
