"""A nonlinear parameter, with its prior."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtr, ndtri

from epochfit.arrays import Array


@dataclass(frozen=True)
class Parameter:
    """One of the nonlinear parameters φ: normal a priori, or uniform if it has `bounds`."""

    name: str
    mean: float = 0.0
    sigma: float = 1.0
    unit: str = ""
    description: str = ""
    bounds: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        width = self.bounds[1] - self.bounds[0] if self.bounds else self.sigma
        if not 0 < width < np.inf:
            raise ValueError(f"parameter '{self.name}' needs a prior of positive, finite width")

    def log_prior(self, values: Array) -> Array:
        """The log of the prior density."""
        if self.bounds:
            low, high = self.bounds
            return np.where((values >= low) & (values <= high), -np.log(high - low), -np.inf)
        return -0.5 * (((values - self.mean) / self.sigma) ** 2 + np.log(2 * np.pi * self.sigma**2))


# Half an arcsecond covers the errors of a detection list, and keeps blended sources apart.
POSITION = (
    Parameter("dx", 0.0, 0.5, "arcsec", "offset to the west of the listed position"),
    Parameter("dy", 0.0, 0.5, "arcsec", "offset to the north of the listed position"),
)


class StandardSpace:
    """Coordinates in which the prior of some parameters is a unit normal. Samplers work there."""

    def __init__(
        self, parameters: Sequence[Parameter], leashes: Sequence[tuple[int, float]] = ()
    ) -> None:
        """Each leash cuts off the normal prior of two adjacent parameters, from the given index,
        at a radius in deviations."""
        self._leashes = [(np.s_[..., i : i + 2], np.exp(-0.5 * r**2)) for i, r in leashes]
        self._mean = np.array([p.mean for p in parameters])
        self._sigma = np.array([p.sigma for p in parameters])
        self._bounded = [(i, *p.bounds) for i, p in enumerate(parameters) if p.bounds]

    def to_values(self, points: Array) -> Array:
        """Parameter values at `points` (..., parameter)."""
        if self._leashes:
            points = points.copy()
        for pair, beyond in self._leashes:
            # A radius keeps its quantile: exp(−r²/2) goes from (0, 1] to (beyond, 1].
            square = np.square(points[pair]).sum(axis=-1, keepdims=True) + 1e-9
            outside = beyond + (1 - beyond) * np.exp(-0.5 * square)
            points[pair] *= np.sqrt(-2 * np.log(outside + 1e-300) / square)
        values = self._mean + self._sigma * points
        for i, low, high in self._bounded:
            values[..., i] = low + (high - low) * ndtr(points[..., i])
        return values

    def to_points(self, values: Array) -> Array:
        """The inverse of `to_values`."""
        points = (values - self._mean) / self._sigma
        for pair, beyond in self._leashes:
            square = np.square(points[pair]).sum(axis=-1, keepdims=True) + 1e-9
            outside = (np.exp(-0.5 * square) - beyond) / (1 - beyond)
            points[pair] *= np.sqrt(-2 * np.log(np.maximum(outside, beyond / 20 + 1e-300)) / square)
        for i, low, high in self._bounded:
            points[..., i] = ndtri(np.clip((values[..., i] - low) / (high - low), 1e-9, 1 - 1e-9))
        return points
