"""The posterior over the nonlinear parameters, with the coefficients integrated out."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from epochfit.arrays import Array
from epochfit.interfaces.sampler import Draws, Peak
from epochfit.likelihood.inner import integrate, keep
from epochfit.likelihood.member import ParameterValues
from epochfit.likelihood.quadratic import Likelihood
from epochfit.likelihood.unknowns import Unknowns

# Entries of the precision matrices that are held at once.
CHUNK = 1_500_000


@dataclass(frozen=True, eq=False)
class Posterior:
    """A sampler's `Target`."""

    unknowns: Unknowns
    likelihood: Likelihood
    exact: Callable[[Sequence[ParameterValues]], float] | None = None
    """ln L with the calibrations' effects following the draw; less the quadratic, it is −L_c."""

    def evaluate(self, points: Array, rng: np.random.Generator) -> Draws:
        """An unbiased estimate of the posterior at each point, and draws of the coefficients."""
        parts = []
        for chunk in self._chunks(points):
            log_posterior, coefficients = keep(*self._integrate(chunk, rng), rng)
            if self.exact:
                correction = self._correction(chunk, coefficients)
                log_posterior, coefficients = keep(
                    log_posterior[:, None] + correction, coefficients, rng
                )
            parts.append(Draws(chunk, log_posterior, coefficients))
        return parts[0] if len(parts) == 1 else Draws.concatenate(parts)

    def objective(self, points: Array) -> Array:
        """An estimate of the log posterior without noise, which is smooth near the first point."""
        first, *others = self._chunks(points)
        parts = [self._integrate(first, None, True)[0][:, 0]]
        parts += [self._integrate(np.vstack([points[:1], c]), None, True)[0][1:, 0] for c in others]
        return np.concatenate(parts) if others else parts[0]

    def heights(self, points: Array) -> Array:
        """The same estimate, as it is at each point alone. It suits points that are far apart."""
        return np.concatenate([self._integrate(c, None)[0][:, 0] for c in self._chunks(points)])

    def median(self, point: Array) -> tuple[Array, float]:
        """The smooth estimate's coefficients at one point, and ln L there."""
        values = self.unknowns.values(point[None])
        quadratic = self.likelihood.quadratic(self.unknowns.model_values(values))
        coefficients = integrate(self.unknowns, quadratic, values, None)[1]
        return coefficients[0, 0], float(quadratic.at(self.unknowns.blocks_of(coefficients))[0, 0])

    def log_likelihood(self, points: Array, coefficients: Array) -> Array:
        """The quadratic ln L (draw, inner) at `coefficients` (draw, inner, coefficient)."""
        unknowns = self.unknowns
        quadratic = self.likelihood.quadratic(unknowns.model_values(unknowns.values(points)))
        return quadratic.at(unknowns.blocks_of(coefficients))

    def error(self, points: Array, coefficients: Array) -> tuple[float, float]:
        """The mean and the rms of what the likelihood's ln L lacks, over some equally likely draws
        with `coefficients` (draw, 1, coefficient)."""
        values = self.unknowns.model_values(self.unknowns.values(points))
        return self.likelihood.error(values, self.unknowns.blocks_of(coefficients))

    def _integrate(
        self, points: Array, rng: np.random.Generator | None, smooth: bool = False
    ) -> tuple[Array, Array]:
        values = self.unknowns.values(points)
        quadratic = self.likelihood.quadratic(self.unknowns.model_values(values))
        log_weights, coefficients = integrate(self.unknowns, quadratic, values, rng, smooth)
        if math.isnan(log_weights.max()):
            raise FloatingPointError("the model, the prior or a calibration gave NaN")
        square = np.vecdot(points, points) + points.shape[1] * math.log(2 * math.pi)
        log_weights -= 0.5 * square[:, None]
        return log_weights, coefficients

    def _correction(self, points: Array, coefficients: Array) -> Array:
        assert self.exact is not None
        exact = [
            [self.exact(self.unknowns.poses(point, inner)) for inner in drawn]
            for point, drawn in zip(points, coefficients, strict=True)
        ]
        return exact - self.log_likelihood(points, coefficients)

    def _chunks(self, points: Array) -> list[Array]:
        unknowns = self.unknowns
        size = unknowns.size * (unknowns.size + unknowns.particles)
        if unknowns.own_columns:
            columns = unknowns.shared_columns + unknowns.own_columns
            size += len(unknowns.band) * columns * (columns + unknowns.particles)
        step = max(4, CHUNK // size)
        return [points[start : start + step] for start in range(0, len(points), step)]


@dataclass(frozen=True, eq=False)
class Patchwork:
    """A `Target` with several peaks, each with the posterior that holds near it."""

    peaks: Sequence[Peak]
    posteriors: Sequence[Posterior]

    @property
    def unknowns(self) -> Unknowns:
        return self.posteriors[0].unknowns

    def evaluate(self, points: Array, rng: np.random.Generator) -> Draws:
        places = self._places(points)
        parts = [posterior.evaluate(points[own], rng) for posterior, own in places]
        return Draws.concatenate(parts)[np.argsort(np.concatenate([own for _, own in places]))]

    def error(self, points: Array, coefficients: Array) -> tuple[float, float]:
        """As a `Posterior`'s."""
        places = self._places(points)
        errors = [posterior.error(points[own], coefficients[own]) for posterior, own in places]
        offset, error = np.average(errors, axis=0, weights=[len(own) for _, own in places])
        return float(offset), float(error)

    def _places(self, points: Array) -> list[tuple[Posterior, Array]]:
        nearest = np.argmin([peak.distance(points) for peak in self.peaks], axis=0)
        return [(self.posteriors[i], np.flatnonzero(nearest == i)) for i in np.unique(nearest)]
