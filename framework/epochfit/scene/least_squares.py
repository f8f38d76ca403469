"""The best fit of one source, as a point or as a galaxy, with all the others held still."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import lapack

from epochfit.arrays import Array
from epochfit.interfaces.model import ELLIPSE
from epochfit.scene.profiles import POSITION, SHAPE, SHEAR, SIZE, Profile

# An axis ratio of 1 in 20 is thinner than any galaxy.
MAX_SHEAR = 3.0
# A fit is found to half a deviation. The posterior of its group goes on from there.
CONVERGED = 0.25
MAX_STEPS = 8


@dataclass(frozen=True, eq=False)
class ValuePrior:
    """A normal prior on a source's six values, within bounds."""

    mean: Array
    precision: Array
    """(6,): the diagonal."""
    furthest: float
    """Arcsec from the listed position."""
    largest: float
    """The log of the half-light radius."""
    profile: Profile

    @classmethod
    def of(
        cls, profile: Profile, position_sigma: float, furthest: float, largest: float, scale: float
    ) -> Self:
        """The default prior of shapes, at an `angular_scale`. Lengths are in arcsec."""
        mean = [0.0, 0.0, 0.0, 0.0, ELLIPSE[2].mean + math.log(scale), profile.mean]
        sigma = [position_sigma, position_sigma, *(p.sigma for p in ELLIPSE), profile.sigma]
        return cls(np.array(mean), np.array(sigma) ** -2.0, furthest, math.log(largest), profile)

    def within_bounds(self, values: Array) -> Array:
        bounded = values.copy()
        bounded[POSITION] /= max(math.hypot(*values[POSITION]) / self.furthest, 1.0)
        bounded[SHEAR] /= max(math.hypot(*values[SHEAR]) / MAX_SHEAR, 1.0)
        bounded[SIZE] = min(values[SIZE], self.largest)
        bounded[SHAPE] = min(max(values[SHAPE], self.profile.bounds[0]), self.profile.bounds[1])
        return bounded


@dataclass(frozen=True, eq=False)
class Estimate:
    """A source at some values, with the fluxes that suit those. A *block* is a band or, for a
    variable, an exposure."""

    values: Array
    is_point: bool
    prior: ValuePrior
    image: Array
    """Float32 (exposure, pixel), of unit flux."""
    chi2: float
    flux: Array
    """(block,)."""
    flux_precision: Array
    """(block,), at these values."""
    value_precision: Array
    """(6, 6), at these fluxes."""
    cross: Array
    """(block, 6): the precision between the two."""
    gradient: Array
    """(6,): that of −χ² / 2."""

    @property
    def free(self) -> int:
        """How many of the values are fitted."""
        return 2 if self.is_point else 6

    @property
    def snr(self) -> float:
        return math.sqrt(self.flux**2 @ self.flux_precision)

    @cached_property
    def cost(self) -> float:
        """χ², with the prior's."""
        offset = (self.values - self.prior.mean)[: self.free]
        return self.chi2 + float(offset**2 @ self.prior.precision[: self.free])

    @cached_property
    def precision(self) -> Array:
        """(6, 6): the data's on the values, with the fluxes marginalised."""
        return self.value_precision - self.cross.T / (self.flux_precision + 1e-200) @ self.cross

    @cached_property
    def posterior_precision(self) -> Array:
        """That on the free values, with the prior's."""
        return (self.precision + np.diag(self.prior.precision))[: self.free, : self.free]

    @property
    def log_evidence(self) -> float:
        """Laplace's, less the terms that a point and a galaxy share."""
        narrowing = np.linalg.slogdet(self.posterior_precision / self.prior.precision[: self.free])
        return -0.5 * (self.cost + narrowing[1] + np.log(self.flux_precision + 1e-200).sum())

    @property
    def blur(self) -> tuple[float, float]:
        """For a point: the variance in arcsec² of the round blur that it seems to have, and that
        variance's error. This is the score test for its being extended."""
        precision = self.precision[SIZE, SIZE] + 1e-30
        return self.gradient[SIZE] / precision, abs(precision) ** -0.5

    def step(self, damping: float, width: float) -> tuple[Array, float]:
        """Levenberg and Marquardt's next values, and the χ² that they promise. No step is longer
        than the image's `width` in arcsec, or than one unit of shape."""
        free, prior, precision = self.free, self.prior, self.posterior_precision
        pull = (self.gradient - prior.precision * (self.values - prior.mean))[:free]
        stiffness = damping * precision.diagonal()
        if not self.is_point:
            # A value that presses against its bound stays there, and the others step without it.
            beyond = self.values + 1e-6 * np.sign(pull)
            stiffness[SIZE:] += 1e30 * (prior.within_bounds(beyond) != beyond)[SIZE:]
        step = lapack.dgesv(precision + np.diag(stiffness), pull)[2]
        step /= max(math.hypot(*step[POSITION]) / width, np.abs(step[2:]).max(initial=1.0))
        values = self.values.copy()
        values[:free] += step
        values = prior.within_bounds(values)
        step = (values - self.values)[:free]
        return values, float(step @ (2 * pull - precision @ step))


def best_estimate(
    estimate: Callable[[Array, Array], Estimate], start: Estimate, width: float
) -> Estimate:
    """Go down from the `start`. `estimate` takes values, and fluxes that are roughly right."""
    best, damping = start, 0.0
    for _ in range(MAX_STEPS):
        values, promise = best.step(damping, width)
        if not promise > CONVERGED:
            break
        trial = estimate(values, best.flux)
        gain = best.cost - trial.cost
        damping = damping / 4 if gain > promise / 3 else max(5 * damping, 0.02)
        best = trial if gain > 0 else best
    return best
