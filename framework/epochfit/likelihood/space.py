"""The coordinates that samplers work in."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from epochfit.arrays import Array
from epochfit.interfaces.parameter import Parameter
from epochfit.render.jit import kernel


class StandardSpace:
    """Coordinates in which the prior of some parameters is a unit normal."""

    def __init__(
        self, parameters: Sequence[Parameter], limits: Sequence[tuple[int, float]] = ()
    ) -> None:
        """Each limit cuts off the normal prior of two adjacent parameters, from the given index,
        at a radius in deviations."""
        self._limits = [(np.s_[..., i : i + 2], math.exp(-0.5 * r**2)) for i, r in limits]
        self._bounded = [(i, p) for i, p in enumerate(parameters) if p.bounds]
        self._shaped = [(i, p) for i, p in self._bounded if p.within != "uniform"]
        self._priors = np.zeros((4, len(parameters)))
        self._priors[:2] = [p.mean for p in parameters], [p.sigma for p in parameters]
        for i, parameter in self._bounded:
            low, high = (parameter.within == "uniform" and parameter.bounds) or (0.0, 1.0)
            self._priors[:3, i] = low, high - low, 1.0
        for i, radius in limits:
            self._priors[3, i] = math.exp(-0.5 * radius**2)

    def to_values(self, points: Array) -> Array:
        """Parameter values at `points` (..., parameter)."""
        flat = np.ascontiguousarray(points, float).reshape(-1, self._priors.shape[1])
        values = _to_values(flat, self._priors)
        for i, parameter in self._shaped:
            values[:, i] = parameter.quantile(values[:, i])
        return values.reshape(points.shape)

    def to_points(self, values: Array) -> Array:
        """The inverse of `to_values`."""
        points = (values - self._priors[0]) / self._priors[1]
        for pair, beyond in self._limits:
            square = np.square(points[pair]).sum(axis=-1, keepdims=True) + 1e-9
            outside = (np.exp(-0.5 * square) - beyond) / (1 - beyond)
            points[pair] *= np.sqrt(-2 * np.log(np.maximum(outside, beyond / 20 + 1e-300)) / square)
        for i, parameter in self._bounded:
            points[..., i] = ndtri(np.clip(parameter.share_below(values[..., i]), 1e-9, 1 - 1e-9))
        return points


@kernel
def _to_values(points: Array, priors: Array) -> Array:
    """The rows of `priors` are each parameter's offset, its scale, whether it is uniform, and the
    share of the prior that a limit on it and the next cuts off."""
    values = np.empty(points.shape)
    for p in range(len(points)):
        shrink = 1.0
        for i in range(points.shape[1]):
            x, beyond = points[p, i], priors[3, i]
            if beyond:
                # A radius keeps its quantile: exp(−r²/2) goes from (0, 1] to (beyond, 1].
                square = x * x + points[p, i + 1] ** 2 + 1e-9
                outside = beyond + (1 - beyond) * math.exp(-0.5 * square)
                shrink = math.sqrt(-2 * math.log(outside) / square)
            x *= shrink
            shrink = shrink if beyond else 1.0
            x = 0.5 * math.erfc(-x / math.sqrt(2.0)) if priors[2, i] else x
            values[p, i] = priors[0, i] + priors[1, i] * x
    return values
