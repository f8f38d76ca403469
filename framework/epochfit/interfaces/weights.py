"""Importance weights: what they say about themselves, and the random numbers behind them."""

import numpy as np

from epochfit.arrays import Array
from epochfit.render.amplitudes import latin_hypercube


def normalized(log_weights: Array) -> tuple[Array, float]:
    """Weights that sum to 1, and the log of their former sum."""
    top = float(log_weights.max())
    if not np.isfinite(top):
        raise FloatingPointError("no draw has any posterior weight")
    weights = np.exp(log_weights - top)
    return weights / weights.sum(), top + float(np.log(weights.sum()))


def effective_size(weights: Array) -> float:
    """Kish's effective sample size."""
    return float(weights.sum() ** 2 / np.square(weights).sum())


def resample(weights: Array, count: int, rng: np.random.Generator) -> Array:
    """The indices of `count` equally weighted draws, by systematic resampling."""
    marks = (np.arange(count) + rng.random()) / count * weights.sum()
    return np.searchsorted(np.cumsum(weights)[:-1], marks, side="right")


def uniforms(rng: np.random.Generator | None, shape: tuple[int, ...], stratified: int = 0) -> Array:
    """Numbers (batch, row, draw) in (0, 1), or ½ without `rng`. The first `stratified` rows form
    a Latin hypercube."""
    if rng is None:
        return np.full(shape, 0.5)
    numbers = rng.random(shape)
    if stratified:
        latin_hypercube(numbers, rng.random((shape[0], stratified, shape[2])))
    return numbers.clip(1e-15, 1 - 1e-15)


def pareto_k(weights: Array) -> float:
    """The shape of the generalised Pareto distribution that fits the largest weights.

    Above 0.5 their variance is infinite, and above 0.7 means converge too slowly to trust
    (Vehtari et al. 2024, with the estimator of Zhang and Stephens 2009).
    """
    count = int(min(len(weights) / 5, 3 * np.sqrt(len(weights))))
    largest = np.sort(weights)[-count - 1 :]
    excess = largest[1:] - largest[0]
    if count < 5 or excess[count // 4] <= 1e-12 * excess[-1]:
        return np.nan if count < 5 or excess[-1] == 0 else np.inf
    size = 30 + int(np.sqrt(count))
    spread = 1 - np.sqrt(size / (np.arange(size) + 0.5))
    theta = 1 / excess[-1] + spread / (3 * excess[count // 4])
    shapes = np.log1p(-theta[:, None] * excess).mean(axis=1)
    profile, _ = normalized(count * (np.log(-theta / shapes) - shapes - 1))
    shape = np.log1p(-(profile @ theta) * excess).mean()
    # A weak prior, worth ten draws, at 0.5.
    return float((count * shape + 5) / (count + 10))
