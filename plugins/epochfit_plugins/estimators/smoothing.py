"""The smoothest surface that a mesh of noisy cells asks for."""

import numpy as np
from scipy import ndimage

from epochfit.estimation import monomials, to_unit
from epochfit.plugin import Array

SMOOTHING = (8.0, 4.0, 2.0, 1.2, 0.8, 0.5)  # cells; tried in turn, after the polynomials
# A rougher surface must lower the held-out χ² by this, and by this share, to be preferred.
LEAST_GAIN, LEAST_SHARE = 8.0, 0.02


def smooth_mesh(means: Array, weights: Array) -> tuple[Array, Array, Array, float]:
    """The smoothest surface that predicts held-out cells as well as any.

    Returns it, the held-out residuals, their formal variances, and its own mean variance.
    """
    used = weights > 0.1 * weights.max()
    weights = np.where(used, weights, 0.0)
    y, x = np.indices(means.shape)
    points = to_unit(np.c_[x.ravel(), y.ravel()], (len(means), len(means[0])))
    trials: list[tuple[Array, ...]] = []
    for degree in range(3):
        design = monomials(points, degree)
        if degree and (used.sum() < 3 * design.shape[1] or min(means.shape) <= degree):
            break
        covariance = np.linalg.pinv(design.T * weights.ravel() @ design)
        trend = (design @ (covariance @ (design.T @ (weights * means).ravel()))).reshape(x.shape)
        spread = np.einsum("ij,jk,ik->i", design, covariance, design).reshape(x.shape)
        kept = np.maximum(1 - weights * spread, 1e-6)
        trials.append((trend, (means - trend) / kept, spread / kept, spread))
    for scale in SMOOTHING if used.sum() >= 9 else ():
        trials.append(_local_means(means, weights, trend, scale))
    scores = [_score(trial[1][used] ** 2 * weights[used]) for trial in trials]
    best = 0
    for number, score in enumerate(scores):
        if score < scores[best] - LEAST_GAIN - LEAST_SHARE * used.sum():
            best = number
    nodes, residuals, held_out, spread = trials[best]
    formal = 1 / weights[used] + held_out[used]
    return nodes, residuals[used], formal, float(spread[used].mean())


def _score(chi2: Array) -> float:
    """−2 ln L of held-out cells, whose scale is free and whose wings are Student's."""
    scale = max(float(np.median(chi2)) / 0.455, 1.0)
    return float((9 * np.log1p(chi2 / scale / 8) + np.log(scale)).sum())


def _local_means(means: Array, weights: Array, trend: Array, scale: float) -> tuple[Array, ...]:
    """As a trial in `smooth_mesh`. A faint, wide kernel carries the surface across masked areas."""
    reach = np.arange(-int(12 * scale), int(12 * scale) + 1)
    narrow, wide = (np.exp(-0.5 * (reach / width) ** 2) for width in (scale, 3 * scale))

    def blur(image: Array, kernel: Array) -> Array:
        along = ndimage.correlate1d(image, kernel, 0, mode="constant")
        return ndimage.correlate1d(along, kernel, 1, mode="constant")

    own = weights * (means - trend)
    sums, total = (blur(image, narrow) + 1e-4 * blur(image, wide) for image in (own, weights))
    total += 1e-6 * weights.max()
    others, squares = total - 1.0001 * weights, blur(weights, narrow**2)
    residuals = means - trend - (sums - 1.0001 * own) / others
    held_out = np.maximum(squares - weights, 0) / others**2
    return trend + sums / total, residuals, held_out, squares / total**2
