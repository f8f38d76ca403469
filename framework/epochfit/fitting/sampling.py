"""Samples one hypothesis on the cheapest likelihood that the exposures confirm."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from enum import Enum
from functools import cache, partial

import numpy as np

from epochfit.arrays import Array
from epochfit.core.coadd import CoaddLikelihood
from epochfit.core.correction import corrected
from epochfit.core.expansion import expand, image_count
from epochfit.core.exposures import ExposureLikelihood
from epochfit.core.linearization import Linearization, settle
from epochfit.core.member import Pose
from epochfit.core.misfit import ModelError
from epochfit.core.posterior import Patchwork, Posterior
from epochfit.fitting.best_fit import Fit, Precision, is_faint, optimise
from epochfit.fitting.scene import Scene
from epochfit.fitting.thresholds import THRESHOLDS
from epochfit.interfaces.laplace import laplace
from epochfit.interfaces.sampler import Draws, Sampled, Sampler
from epochfit.interfaces.weights import resample

# As many as the `optimizer` sampler stores.
LAPLACE_DRAWS = 200
# An expansion covers this many points. Without a guide they are drawn this much too widely.
POINTS, WIDENING = 150, 1.3
# How often an expansion whose peak lies beyond its reach is made again there.
RECENTRINGS = 3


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


def sample(
    scene: Scene, fits: list[Fit], regime: Regime, sampler: Sampler, rng: np.random.Generator
) -> Outcome:
    """Draw from the posterior whose peaks are the `fits`."""
    if regime is Regime.HOPELESS:
        peaks = [fit.peak for fit in fits]
        return Outcome(fits[0], laplace(_target(fits), peaks, LAPLACE_DRAWS, rng), regime)
    sampler = sampler.hurried() if regime is Regime.POOR else sampler
    settings, tried, guide = scene.setup.config.fit, None, None
    on_exposures = cache(lambda about: ExposureLikelihood(about, about.members, scene.band))
    allowed = THRESHOLDS.agreement * max(1.0, np.sqrt(fits[0].unknowns.dimension / 5))
    allowed = allowed if regime is Regime.GOOD else max(allowed, THRESHOLDS.correcting)
    makers = _fast_likelihoods(scene, fits[0].about)
    for attempt, make in enumerate(makers, 1):
        fits = [make(scene, f, on_exposures, tried if len(fits) == 1 else None, rng) for f in fits]
        tried = sampler.sample(_target(fits), [fit.peak for fit in fits], rng, tried)
        if settings.likelihood == "coadd":
            return Outcome(fits[0], tried, regime)
        exact = [replace(f, posterior=Posterior(f.unknowns, on_exposures(f.about))) for f in fits]
        rigid = make is _on_expansion and any(m.has_rigid_frame for m in fits[0].about.members)
        if rigid:
            least, share = THRESHOLDS.rigid_agreement
            allowed = max(least, (share * fits[0].about.signal_to_noise) ** 2)
        offset, scatter, count = _compare(_target(fits), _target(exact), tried, allowed, rng)
        if {
            Regime.GOOD: scatter < allowed and not settings.exact_calibration,
            Regime.MISFIT: scatter < allowed or attempt == len(makers),
            Regime.POOR: True,
        }[regime]:
            # A rigid expansion lacks the bend of the posterior's ridge, but not its volume.
            offset, error = (0.0, min(scatter, 1.0)) if rigid else (offset, scatter / count**0.5)
            error = float(np.hypot(tried.log_evidence_err, error))
            sampled = replace(
                tried, log_evidence=tried.log_evidence + offset, log_evidence_err=error
            )
            return Outcome(fits[0], sampled, regime)
        guide = tried if scatter < THRESHOLDS.guiding else None
        if scatter < allowed:
            break
    if guide and not sampler.best_fit_only:
        if scatter < THRESHOLDS.correcting and not settings.exact_calibration:
            again = partial(sampler.sample, _target(fits), [f.peak for f in fits], rng, guide)
            return Outcome(
                exact[0], corrected(_target(fits), _target(exact), guide, again, rng), regime
            )
        fits = exact
    else:
        fits = [fit.on(on_exposures(fit.about)) for fit in fits]
    if tried and len(fits[0].unknowns.slots) > 1:
        # A blend that defeats the fast likelihoods could take a minute on the pixels.
        sampler = sampler.hurried()
    if settings.exact_calibration and regime is Regime.GOOD:
        fits = [
            replace(f, posterior=replace(f.posterior, exact=partial(_exact, f.about))) for f in fits
        ]
    return Outcome(
        fits[0], sampler.sample(_target(fits), [f.peak for f in fits], rng, guide), regime
    )


OnExposures = Callable[[Linearization], ExposureLikelihood]
Maker = Callable[[Scene, Fit, OnExposures, Sampled | None, np.random.Generator], Fit]


def _fast_likelihoods(scene: Scene, about: Linearization) -> list[Maker]:
    """The ways to put a fit on a likelihood that touches no pixel, in the order to try them."""
    wanted, members = scene.setup.config.fit.likelihood, about.members
    if wanted != "auto":
        return [_on_coadd] if scene.can_coadd(members) else []
    if image_count(members) > THRESHOLDS.max_expansion:
        return [_on_coadd] if scene.can_coadd(members) else []
    first = _on_coadd if is_faint(scene, about) else _on_expansion
    # The second try has the first one's draws to go by, of which a rigid expansion makes no use.
    rigid = first is _on_expansion and any(member.has_rigid_frame for member in members)
    return [first] if rigid else [first, _on_expansion]


def _on_coadd(
    scene: Scene,
    fit: Fit,
    on_exposures: OnExposures,
    guide: Sampled | None,
    rng: np.random.Generator,
) -> Fit:
    if isinstance(fit.posterior.likelihood, CoaddLikelihood):
        return fit
    return fit.on(scene.coadd(fit.about))


def _on_expansion(
    scene: Scene,
    fit: Fit,
    on_exposures: OnExposures,
    guide: Sampled | None,
    rng: np.random.Generator,
) -> Fit:
    """The expansion has the true curvature, which Gauss and Newton's lacks. So it may show that
    the peak is further on, or that the fit is on a saddle. The search then goes on from there."""
    for _ in range(RECENTRINGS):
        unknowns, points = fit.unknowns, _spread_like_posterior(fit, guide, rng)
        values = unknowns.model_values(unknowns.values(points))
        expanded = fit.on(expand(on_exposures(fit.about), values, narrow=guide is None))
        moved = abs(expanded.gain - fit.gain)
        if guide or moved < THRESHOLDS.expansion_reach:
            return expanded
        fit = expanded
        # A model that fits badly is not found more closely than that by going on.
        if moved > Precision().tolerance(fit.about):
            further = optimise(scene, unknowns, fit.relinearized(), fit.peak, Precision())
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


def _exact(about: Linearization, poses: Sequence[Pose]) -> float:
    return settle(about.at(poses, about.next_expansion)).log_likelihood


def _compare(
    fast: Posterior | Patchwork,
    exact: Posterior | Patchwork,
    sampled: Sampled,
    allowed: float,
    rng: np.random.Generator,
) -> tuple[float, float, int]:
    """The mean and scatter of the `exact` ln L less the `fast` one, and how many random draws
    the mean rests on. The first look is at three of those, the most distant and the brightest."""
    count, near_miss = THRESHOLDS.retrial
    draws = sampled.draws[rng.permutation(resample(sampled.weights, count, rng))]

    def differences(chosen: Draws) -> Array:
        at = chosen.points, chosen.coefficients[:, :1]
        return (exact.log_likelihood(*at) - fast.log_likelihood(*at))[:, 0]

    square = np.square(draws.points - draws.points.mean(axis=0))
    distance = square @ (1 / (square.sum(axis=0) + 1e-60))
    # The brightest draws are the largest, whose wings the coadd gets wrong first.
    flux = np.concatenate([np.tile(s.layout.flux, s.layout.shape[0]) for s in fast.unknowns.slots])
    extremes = [distance.argmax(), (draws.coefficients[:, 0] @ flux).argmax()]
    found = differences(draws[np.array([0, 1, 2, *extremes])])
    scatter, found = found.std(ddof=1), found[:3]
    if allowed <= scatter < near_miss * allowed:
        found = np.append(found, differences(draws[len(found) :]))
        scatter = found.std(ddof=1)
    return float(found.mean()), float(scatter), len(found)
