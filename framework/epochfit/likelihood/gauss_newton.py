"""Finds the best fit from the derivatives of the model's images.

Each step draws every member and its slopes once. The posterior of that linear model touches no
pixel, and has the coefficients, their bounds and priors, and the calibrations in one system. The
step goes to its peak, with Levenberg's damping wherever the pixels do not keep its promise.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from epochfit.arrays import Array
from epochfit.interfaces.sampler import Peak
from epochfit.likelihood.linearization import Linearization
from epochfit.likelihood.linearized_model import LinearizedModel
from epochfit.likelihood.peaks import newton_peak
from epochfit.likelihood.posterior import Posterior
from epochfit.likelihood.unknowns import Unknowns

MAX_STEPS = 40
# Newton's steps on each linear model, whose posterior is close to a normal.
NEWTON_ITERATIONS = 5
# No step changes a member's image by more than this share of its norm.
LONGEST_STEP = 0.7
# A step is taken if it keeps the first share of its promise. With the second, damping falls.
FAIR, GOOD, RELAXATION = 0.1, 0.5, 6.0


@dataclass(frozen=True, eq=False)
class Optimum:
    """The last linear model, and its peak."""

    linearized: LinearizedModel
    point: Array
    """That of its fiducial model."""
    peak: Peak


@dataclass(frozen=True, eq=False)
class _Stop:
    """One of the models on the way."""

    unknowns: Unknowns
    point: Array
    linearized: LinearizedModel

    def predict(self, posterior: Posterior, point: Array) -> tuple[Array, float]:
        """The coefficients at a point of this stop's linear model, and its χ² there."""
        coefficients, log_likelihood = posterior.median(point)
        return coefficients, 2 * (
            self.linearized.linearization.schur_complement.log_determinant - log_likelihood
        )

    @cached_property
    def solved(self) -> tuple[Array, float]:
        """The same at its own point, where only the coefficients and offsets are solved for."""
        return self.predict(Posterior(self.unknowns, self.linearized.likelihood), self.point)

    @property
    def chi2(self) -> float:
        return self.solved[1]


def gauss_newton(
    unknowns: Unknowns,
    linearization: Linearization,
    start: Peak,
    tolerance: Callable[[Linearization], float],
) -> Optimum:
    """Go from the fiducial model of `linearization`, whose point is the `start`, until a step
    promises less χ² than the `tolerance`."""
    here = _rescaled(
        _Stop(unknowns, start.point, LinearizedModel(linearization, unknowns.band)),
        tolerance(linearization),
    )
    peak, damping = start, 0.0
    for _ in range(MAX_STEPS):
        linearized, linearization = here.linearized, here.linearized.linearization
        posterior, enough = (
            Posterior(unknowns, linearized.damped(damping)),
            tolerance(linearization),
        )
        objective = partial(_damped, posterior, here.point, damping)
        peak = newton_peak(
            objective, here.point, peak.covariance, slack=enough / 4, iterations=NEWTON_ITERATIONS
        )
        point = _within_reach(unknowns, here, peak.point)
        coefficients, promised = here.predict(posterior, point)
        if abs(linearization.raw_chi2 - promised) < enough:
            return Optimum(linearized, here.point, replace(peak, point=point, converged=True))
        if unknowns.members[0].budget.is_spent:
            break
        poses = unknowns.poses(point, coefficients)
        step = linearized.offset_step(poses, damping)
        moved = linearization.at(poses, linearization.stepped(step))
        there = _Stop(unknowns, point, LinearizedModel(moved, unknowns.band))
        promise, shortfall = max(here.chi2 - promised, 0.0), there.chi2 - promised - enough / 2
        if shortfall < (1 - GOOD) * promise:
            damping /= RELAXATION
        else:
            # As much again as the curvature along the step, which about halves it.
            length = np.square(point - here.point).sum() + step.square + 1e-9
            damping = 2 * damping + max(promise, enough) / length
        if shortfall < (1 - FAIR) * promise:
            here = there
    return Optimum(here.linearized, here.point, replace(peak, point=here.point, converged=False))


def _rescaled(stop: _Stop, enough: float) -> _Stop:
    """A start's slopes are in proportion to its fluxes, so mislead if those are far too low."""
    unknowns, linearization = stop.unknowns, stop.linearized.linearization
    poses = unknowns.poses(stop.point, stop.solved[0])
    if linearization.chi2 - stop.chi2 < enough or all(
        np.linalg.norm(new.coefficients) < np.linalg.norm(old.coefficients) * (1 + LONGEST_STEP)
        for new, old in zip(poses, linearization.poses, strict=True)
    ):
        return stop
    return replace(
        stop,
        linearized=LinearizedModel(linearization.at(poses, linearization.expansion), unknowns.band),
    )


def _damped(posterior: Posterior, centre: Array, damping: float, points: Array) -> Array:
    heights = posterior.objective(points)
    return heights - 0.5 * damping * np.square(points - centre).sum(axis=1) if damping else heights


def _within_reach(unknowns: Unknowns, here: _Stop, point: Array) -> Array:
    """The `point`, or one on the way to it that a linear model can speak for."""
    for _ in range(4):
        change = here.linearized.largest_change(unknowns.model_values(unknowns.values(point[None])))
        if change <= LONGEST_STEP:
            break
        point = here.point + (point - here.point) * 0.9 * LONGEST_STEP / change
    return point
