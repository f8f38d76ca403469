"""The importance sampler's proposal: a mixture of Student distributions, and how it is fitted."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from math import ceil, lgamma
from typing import Self

import numpy as np

from epochfit.plugin import Array, Peak, effective_size, kernel, normalized

# Degrees of freedom: tails that cover a skewed peak, for a few per cent of the efficiency.
FREEDOM = 8.0
# The shares of a widened copy of each component, and of the prior, which bound the weights.
WIDE_SHARE, WIDENING, PRIOR_SHARE = 0.1, 2.0, 0.03
HALO_SHARE = 0.3
MAX_COMPONENTS = 12


@dataclass(frozen=True, eq=False)
class Mixture:
    """Student distributions, in coordinates where the prior is a unit normal."""

    shares: Array
    means: Array
    """(component, dimension)."""
    scales: Array
    """(component, dimension, dimension): each one's scale matrix."""

    @classmethod
    def at(cls, peaks: Sequence[Peak]) -> Self:
        """One component a peak. Laplace's evidences are rough, so none is left without draws."""
        shares = 0.7 * normalized(np.array([p.log_evidence for p in peaks]))[0] + 0.3 / len(peaks)
        return cls(
            shares, np.array([p.point for p in peaks]), np.array([p.covariance for p in peaks])
        )

    def defended(self, halo: "Mixture | None" = None) -> Self:
        """This mixture with a `halo` that covers its tails, a wider copy of that, and the prior."""
        n, share = self.means.shape[1], HALO_SHARE if halo else 0.0
        outer = halo or self
        parts = [
            ((1 - share - WIDE_SHARE - PRIOR_SHARE) * self.shares, self.means, self.scales),
            *([(share * outer.shares, outer.means, outer.scales)] if halo else []),
            (WIDE_SHARE * outer.shares, outer.means, WIDENING**2 * outer.scales),
            (np.array([PRIOR_SHARE]), np.zeros((1, n)), np.eye(n)[None]),
        ]
        return type(self)(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))

    def draw(self, count: int, rng: np.random.Generator) -> Array:
        """(count, dimension)."""
        which = np.searchsorted(np.cumsum(self.shares)[:-1], rng.random(count))
        deviates = rng.standard_normal((count, self.means.shape[1]))
        deviates *= np.sqrt(self._freedom / rng.chisquare(self._freedom, count))[:, None]
        points = self.means[which] + np.einsum("dij,dj->di", self._roots[which], deviates)
        return points

    def log_density(self, points: Array) -> Array:
        """(point,)."""
        return np.log(self._densities(np.ascontiguousarray(points.T)).sum(axis=0) + 1e-300)

    def refitted(self, points: Array, weights: Array, rng: np.random.Generator) -> "Mixture":
        """A mixture fitted to weighted points by expectation and maximisation.

        It has as many components as the points can support, starting from these.
        """
        keep = weights > 1e-4 * weights.max()
        # With the points along the last axis, each step is one long loop.
        points, weights = np.ascontiguousarray(points[keep].T), weights[keep] / weights[keep].sum()
        size, n = effective_size(weights), len(points)
        mixture = self._step(points, weights, size)
        wanted = int(np.clip(size / (5 * n + 5), 1, MAX_COMPONENTS))
        for _ in range(min(wanted - len(mixture.shares), 3)):
            mixture = mixture._split(points, weights, rng)
        for _ in range(6 if len(mixture.shares) > 1 else 2):
            mixture = mixture._step(points, weights, size)
        return mixture

    @property
    def _freedom(self) -> float:
        # One radial factor scales every dimension, so its tails cost more in many.
        n = self.means.shape[1]
        # The density's power is then a whole number, which needs no logarithm.
        return 2 * ceil((max(FREEDOM, 1.5 * n) + n) / 2) - n

    @cached_property
    def _roots(self) -> Array:
        return np.linalg.cholesky(self.scales)

    @cached_property
    def _whiteners(self) -> Array:
        return np.linalg.inv(self._roots)

    def _densities(self, points: Array) -> Array:
        """(component, point): each one's share of the density at `points` (dimension, point)."""
        n, freedom = len(points), self._freedom
        norm = lgamma((freedom + n) / 2) - lgamma(freedom / 2) - n / 2 * np.log(freedom * np.pi)
        heights = self.shares * np.exp(norm) * np.diagonal(self._whiteners, 0, 1, 2).prod(axis=1)
        return _student_densities(points, self.means, self._whiteners, heights, int(freedom))

    def _owned(self, points: Array, weights: Array) -> Array:
        """(component, point): each point's weight, shared out among the components."""
        densities = self._densities(points)
        return densities * (weights / (densities.sum(axis=0) + 1e-300))

    def _step(self, points: Array, weights: Array, size: float) -> "Mixture":
        n, owned = len(points), self._owned(points, weights)
        alive = owned.sum(axis=1) > 2e-3
        owned, old = owned[alive], self.scales[alive]
        shares = owned.sum(axis=1)
        means = owned @ points.T / shares[:, None]
        offsets = points - means[..., None]
        # The scale is set to the points' covariance, so the Student is a little wider than they.
        scatter = offsets * owned[:, None] @ offsets.mT / shares[:, None, None]
        # Few points underestimate a width, so the old one counts for as many as the dimension.
        support = np.minimum(shares**2 / np.square(owned).sum(axis=1), size)[:, None, None]
        scales = (support * scatter + n * old) / (support + n)
        return Mixture(shares / shares.sum(), means, scales)

    def _split(self, points: Array, weights: Array, rng: np.random.Generator) -> "Mixture":
        """Split the largest component along the direction in which its points are most skewed."""
        k = int(self.shares.argmax())
        whitened = self._whiteners[k] @ (points - self.means[k, :, None])
        skew = whitened @ (self._owned(points, weights)[k] * np.square(whitened).sum(axis=0))
        skew += 1e-9 * rng.standard_normal(len(whitened))
        step = 0.7 * self._roots[k] @ skew / np.linalg.norm(skew)
        shares = np.append(self.shares, self.shares[k] / 2)
        means = np.vstack([self.means, self.means[k] + step])
        scales = np.concatenate([self.scales, self.scales[k, None] - np.outer(step, step)])
        shares[k], means[k], scales[k] = shares[-1], means[k] - step, scales[-1]
        return Mixture(shares, means, scales)


@kernel
def _student_densities(
    points: Array, means: Array, whiteners: Array, heights: Array, freedom: int
) -> Array:
    """(component, point), for `points` (dimension, point) and lower triangular `whiteners`."""
    n, count = points.shape
    out, whitened, base = np.empty((len(means), count)), np.empty(count), np.empty(count)
    for k in range(len(means)):
        density = out[k]
        for p in range(count):
            density[p], base[p] = heights[k], freedom
        for i in range(n):
            for p in range(count):
                whitened[p] = 0.0
            for j in range(i + 1):
                along, factor, mean = points[j], whiteners[k, i, j], means[k, j]
                for p in range(count):
                    whitened[p] += factor * (along[p] - mean)
            for p in range(count):
                base[p] += whitened[p] * whitened[p]
        for p in range(count):
            base[p] = freedom / base[p]
        for _ in range((freedom + n) // 2):
            for p in range(count):
                density[p] *= base[p]
    return out


def log_sum(terms: Array) -> Array:
    """ln Σ exp of finite `terms` over their first axis."""
    top = terms.max(axis=0)
    return top + np.log(np.exp(terms - top).sum(axis=0))
