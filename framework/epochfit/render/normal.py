"""Draws from batches of multivariate normals, with or without bounds."""

import math

import numpy as np

from epochfit.arrays import Array
from epochfit.render.fastmath import clear, normal_quantile
from epochfit.render.jit import kernel, part

LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)


@part
def cholesky(matrix: Array, root: Array) -> None:
    """Fill the lower triangle of `root`. A pivot lost to rounding is raised to its level."""
    for i in range(len(matrix)):
        row = root[i]
        for j in range(i + 1):
            other, total = root[j], 0.0
            for k in range(j):
                total += row[k] * other[k]
            if j < i:
                row[j] = (matrix[i, j] - total) / other[j]
            else:
                row[i] = math.sqrt(max(matrix[i, i] - total, 1e-14 * matrix[i, i]))


@part
def _solve_lower(root: Array, vector: Array, first: int) -> None:
    """Overwrite vector[first:] with L⁻¹ of it, for the trailing block of L."""
    for i in range(first, len(vector)):
        total = 0.0
        for k in range(first, i):
            total += root[i, k] * vector[k]
        vector[i] = (vector[i] - total) / root[i, i]


@kernel
def inverse_roots(matrices: Array) -> Array:
    """L⁻¹ for each of the `matrices` L Lᵀ (batch, n, n)."""
    n = matrices.shape[1]
    out, root, column = np.empty(matrices.shape), np.zeros((n, n)), np.zeros(n)
    for b in range(len(matrices)):
        cholesky(matrices[b], root)
        for j in range(n):
            clear(column)
            column[j] = 1.0
            _solve_lower(root, column, j)
            for i in range(n):
                out[b, i, j] = column[i]
    return out


@kernel
def marginal_moments(precision: Array, information: Array, count: int) -> tuple[Array, Array]:
    """Mean (batch, count) and covariance of the last `count` variables of each normal."""
    batch, n = information.shape
    first = n - count
    mean, covariance = np.zeros((batch, count)), np.zeros((batch, count, count))
    root, whitened, inverse = np.zeros((n, n)), np.zeros(n), np.zeros((count, n))
    for b in range(batch):
        cholesky(precision[b], root)
        for i in range(n):
            whitened[i] = information[b, i]
        _solve_lower(root, whitened, 0)
        for i in range(count):
            clear(inverse[i])
            inverse[i, first + i] = 1.0
            _solve_lower(root, inverse[i], first + i)
            for k in range(first + i, n):
                mean[b, i] += inverse[i, k] * whitened[k]
            for j in range(i + 1):
                total = 0.0
                for k in range(first + i, n):
                    total += inverse[i, k] * inverse[j, k]
                covariance[b, i, j] = covariance[b, j, i] = total
    return mean, covariance


@kernel
def draw_normal(precision: Array, information: Array, deviates: Array) -> tuple[Array, Array]:
    """One draw (batch, n) from each normal, given standard `deviates`, and its log density."""
    batch, n = information.shape
    draws, log_density, root = information.copy(), np.zeros(batch), np.zeros((n, n))
    for b in range(batch):
        cholesky(precision[b], root)
        x = draws[b]
        _solve_lower(root, x, 0)
        for i in range(n):
            x[i] += deviates[b, i]
        for i in range(n - 1, -1, -1):
            x[i] /= root[i, i]
            for k in range(i):
                x[k] -= root[i, k] * x[i]
            log_density[b] += math.log(root[i, i]) - 0.5 * deviates[b, i] ** 2 - LOG_ROOT_2PI
    return draws, log_density


@part
def log_tail(x: float) -> float:
    """ln P(Z > x) for a standard normal Z."""
    if x < 25:
        return math.log(0.5 * math.erfc(x / math.sqrt(2.0)))
    return -0.5 * x * x - math.log(x) - LOG_ROOT_2PI + math.log1p((3 / x**2 - 1) / x**2)


@part
def _tail_quantile(log_p: float) -> float:
    """The inverse of `log_tail`: Abramowitz and Stegun's 26.2.23, then a step of Halley's."""
    sign = 1.0
    if log_p > -math.log(2.0):
        sign, log_p = -1.0, math.log(max(-math.expm1(log_p), 1e-300))
    t = math.sqrt(-2 * log_p)
    x = t - (2.515517 + t * (0.802853 + t * 0.010328)) / (
        1 + t * (1.432788 + t * (0.189269 + t * 0.001308))
    )
    tail = log_tail(x)
    hazard = math.exp(-0.5 * x * x - LOG_ROOT_2PI - tail) if x < 1e3 else x
    step = (tail - log_p) / hazard
    return sign * (x + step / (1 + 0.5 * step * (hazard - x)))


@kernel
def truncated_normal(low: float, high: float, uniform: float) -> tuple[float, float]:
    """The `uniform` quantile of a standard normal within bounds, and the log of its mass."""
    sign = 1.0
    if high < -low:
        sign, low, high, uniform = -1.0, -high, -low, 1 - uniform
    if low < 3 and high > max(low, 0.0) + 8:
        # The usual case needs no logs of tails.
        mass = 1.0 if low < -8 else 0.5 * math.erfc(low * math.sqrt(0.5))
        tail = mass * (1 - uniform)
        if 1e-6 < tail < 1 - 1e-6:
            return sign * max(normal_quantile(1 - tail), low), math.log(mass)
    above = 0.0 if low < -8 else log_tail(low)
    share = 1.0 if high > max(low, 0.0) + 8 else -math.expm1(log_tail(high) - above)
    x = _tail_quantile(above + math.log1p(-uniform * share))
    return sign * min(max(x, low), high), above + math.log(share)


@kernel
def draw_bounded(
    mean: Array,
    covariance: Array,
    lower: Array,
    upper: Array,
    ceiling: Array,
    sets: Array,
    powers: Array,
    uniforms: Array,
    one_order: bool,
) -> tuple[Array, Array]:
    """Particles (batch, particle, n) within bounds, and the log density that each stands for.

    The mean of f(x) / density over the particles is unbiased for ∫ f dx. Variables are drawn
    one after another from truncated normals, the most tightly bounded first; with `one_order`,
    the whole batch keeps the order of its first member, so that the result is smooth.

    `sets` (n,) numbers the sets of amplitudes whose sum is one flux, at most `ceiling` (n,).
    Particles are resampled
    after each set, so that the variance of many sets adds instead of multiplying. A set of k
    positive amplitudes is steered by flux^(1 − k), as any smooth prior on the flux is.
    `uniforms` (batch, 2 n, particle), in (0, 1), are raised to `powers` (batch, n): a power
    above 1 crowds the lower bound, where that factor is large.
    """
    batch, n = mean.shape
    count = uniforms.shape[2]
    draws, log_density = np.empty((batch, count, n)), np.empty((batch, count))
    order, permuted, root = np.zeros(n, np.int64), np.empty((n, n)), np.zeros((n, n))
    # Each particle is its deviates, then its log density; `spare` receives a resampling.
    particles, spare = np.empty((count, n + 1)), np.empty((count, n + 1))
    log_weight, flux = np.empty(count), np.empty(count)
    for b in range(batch):
        if n > 1 and (b == 0 or not one_order):
            _tightest_first(mean[b], covariance[b], lower[b], upper[b], sets, order)
        for i in range(n):
            for j in range(i + 1):
                permuted[i, j] = covariance[b, order[i], order[j]]
        cholesky(permuted, root)
        for p in range(count):
            particles[p, n] = log_weight[p] = flux[p] = 0.0
        positives = 0
        for i in range(n):
            v, sigma = order[i], root[i, i]
            positives += lower[b, v] >= 0
            log_norm = math.log(sigma) + LOG_ROOT_2PI
            for p in range(count):
                centre = mean[b, v]
                for k in range(i):
                    centre += root[i, k] * particles[p, k]
                low = (lower[b, v] - centre) / sigma
                high = (min(upper[b, v], ceiling[v] - flux[p]) - centre) / sigma
                high = max(high, low + 1e-9 * (1 + abs(low))) if low > -np.inf else high
                uniform, stretch = uniforms[b, i, p], 0.0
                if powers[b, v] != 1:
                    stretch = (powers[b, v] - 1) * math.log(uniform)
                    uniform *= math.exp(stretch)
                    stretch += math.log(powers[b, v])
                z, log_mass = truncated_normal(low, high, uniform)
                log_mass += stretch
                particles[p, i] = z
                particles[p, n] -= 0.5 * z * z + log_norm + log_mass
                log_weight[p] += log_mass
                flux[p] += max(centre + sigma * z, 1e-300)
            if i + 1 < n and sets[order[i + 1]] != sets[v]:
                if count > 1:
                    for p in range(count if positives > 1 else 0):
                        log_weight[p] -= (positives - 1) * math.log(flux[p])
                    _resample(particles, log_weight, uniforms[b, n + i, 0], spare)
                clear(log_weight)
                clear(flux)
                positives = 0
        for p in range(count):
            log_density[b, p] = particles[p, n]
            for i in range(n):
                value = mean[b, order[i]]
                for k in range(i + 1):
                    value += root[i, k] * particles[p, k]
                draws[b, p, order[i]] = min(max(value, lower[b, order[i]]), upper[b, order[i]])
    return draws, log_density


@kernel
def _tightest_first(
    mean: Array, covariance: Array, lower: Array, upper: Array, sets: Array, order: Array
) -> None:
    """Sort the sets by their tightest bound, and the variables within each likewise."""
    n = len(mean)
    room, tightest = np.empty(n), np.empty(n)
    for i in range(n):
        tightest[i] = np.inf
    for i in range(n):
        room[i] = min(mean[i] - lower[i], upper[i] - mean[i]) / math.sqrt(covariance[i, i])
        tightest[sets[i]] = min(tightest[sets[i]], room[i])
    for i in range(n):
        j = i
        while j > 0:
            k = order[j - 1]
            gap = room[i] - room[k] if sets[k] == sets[i] else tightest[sets[i]] - tightest[sets[k]]
            if gap > 0 or (not gap < 0 and sets[k] <= sets[i]):
                break
            order[j] = k
            j -= 1
        order[j] = i


@kernel
def _resample(particles: Array, log_weight: Array, uniform: float, spare: Array) -> None:
    """Systematic resampling. A particle's density grows by its expected number of copies."""
    count = len(particles)
    copies, top, total = np.empty(count), -np.inf, 0.0
    for p in range(count):
        top = max(top, log_weight[p])
    for p in range(count):
        copies[p] = math.exp(log_weight[p] - top)
        total += copies[p]
    for p in range(count):
        copies[p] *= count / total
    parent, reached = 0, copies[0]
    for p in range(count):
        while reached < p + uniform and parent < count - 1:
            parent += 1
            reached += copies[parent]
        for i in range(particles.shape[1]):
            spare[p, i] = particles[parent, i]
        spare[p, -1] += math.log(copies[parent])
    for p in range(count):
        for i in range(particles.shape[1]):
            particles[p, i] = spare[p, i]
