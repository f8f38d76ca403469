"""The error of a galaxy's misfit, which two runs share however many exposures each has.

Each run's draws were widened by it, so the product of their likelihoods averages it down as if it
were noise. That product's mean is K₁ m₁ + K₂ m₂, where each run's gain K is its share of the
precision. If the runs put the misfit's covariance at M₁ and M₂, the product holds only
K₁ M₁ K₁ᵀ + K₂ M₂ K₂ᵀ of it. But the same bias in both means is that bias in the product's, since
K₁ + K₂ = 1. So the combined draws are widened until they hold the mean of M₁ and M₂.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from epochfit.arrays import Array
from epochfit.flags import Flag
from epochfit.interfaces.shared_errors import MISFIT_COLUMNS
from epochfit.results.analysis.draws import SourceDraws


@dataclass(frozen=True, eq=False)
class SharedMisfit:
    """Independent errors (mode, x), each at 1σ. x is all the parameters, and then the coefficients
    of the bands that are present."""

    whole: Array
    """The misfit's error in the combined posterior."""
    lacking: Array
    """What the product of the likelihoods lacks of that."""

    @classmethod
    def of(
        cls, sources: Sequence[SourceDraws], precisions: Sequence[Array], present: Array
    ) -> Self | None:
        """From each run's source, and its posterior's precision in x. None if neither misfits."""
        stated = [_covariance(*pair, present) for pair in zip(sources, precisions, strict=True)]
        if not np.any(stated):
            return None
        # The deeper run knows the misfit better.
        depths = [np.nansum(np.array(s.fit["noise"] or [1.0], float) ** -2) for s in sources]
        total = np.sum(precisions, axis=0)
        # Square roots are taken in the coordinates in which the product's covariance is 1.
        root = np.linalg.cholesky(total)
        whole, counted = np.zeros((2, *root.shape))
        for own, other, precision, depth in zip(
            stated, stated[::-1], precisions, depths, strict=True
        ):
            completed = _completed(own, other, precision.diagonal() == 0, total)
            whole += depth / sum(depths) * root.T @ completed @ root
            gain = np.linalg.solve(root, precision)
            counted += gain @ own @ gain.T
        back = np.linalg.inv(root)
        return cls(_square_root(whole) @ back, _square_root(whole - counted) @ back)

    def cells(self, n_model: int, n_values: int, present: Array) -> dict[str, list[float]]:
        """Those of the combined fit, in which the model has `n_model` of `n_values` parameters."""
        coefficients = self.whole[:, n_values:].reshape(len(self.whole), present.sum(), -1)
        blocks = np.zeros((len(self.whole), len(present), coefficients.shape[2]))
        blocks[:, present] = coefficients
        parts = self.whole[:, :n_model].ravel().tolist(), blocks.ravel().tolist()
        return dict(zip(MISFIT_COLUMNS, parts, strict=True))


def _covariance(source: SourceDraws, precision: Array, present: Array) -> Array:
    """(x, x): that of the misfit which one run allowed for."""
    parameters, coefficients = (source.fit[name] for name in MISFIT_COLUMNS)
    if coefficients:
        blocks = np.reshape(coefficients, (-1, *source.coefficients.shape[2:]))[:, present]
        modes = np.zeros((len(blocks), len(precision)))
        modes[:, : len(parameters) // len(blocks)] = np.reshape(parameters, (len(blocks), -1))
        modes[:, source.values.shape[1] :] = blocks.reshape(len(blocks), -1)
        return modes.T @ modes
    covariance, own = np.zeros(precision.shape), np.ix_(*[precision.diagonal() > 0] * 2)
    if source.fit[Flag.MISFIT.column]:
        # A run that did not store it is taken to owe all of its error to the misfit.
        covariance[own] = np.linalg.inv(precision[own])
    return covariance


def _completed(own: Array, other: Array, missing: Array, precision: Array) -> Array:
    """One run's covariance, extended to the bands that are `missing` from it. Their coefficients
    follow the rest as they do in the other run, and keep whatever else that run gives them."""
    free = np.zeros(own.shape)
    free[missing] = np.linalg.solve(precision[np.ix_(missing, missing)], precision[missing])
    follow = np.eye(len(own)) - free
    return follow @ own @ follow.T + free @ other @ free.T


def _square_root(matrix: Array) -> Array:
    """The symmetric one, of a symmetric matrix's positive part."""
    values, axes = np.linalg.eigh(matrix)
    return axes * np.sqrt(values.clip(0)) @ axes.T
