"""Finds the posterior's peaks, by damped Newton steps on batches of finite differences.

A batch costs little more than one point, and differences a fraction of a deviation wide give
the curvature that a proposal needs, of the posterior itself: prior, volume terms and all.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache

import numpy as np
from scipy.linalg import lapack

from epochfit.arrays import Array
from epochfit.interfaces.sampler import Peak

Objective = Callable[[Array], Array]
"""The log posterior at points (point, dimension), in the prior's standard coordinates."""

MAX_ITERATIONS = 60
# The step of the differences, in deviations of the posterior.
STEP = 0.4
# The model is drawn in single precision, so at an S/N of thousands the objective has a jitter.
# A second difference over this share of the step shows it. If it is more than `JITTER` of those
# over a whole step, the step grows, to at most `WIDEST_STEP`.
PROBE, JITTER, WIDEST_STEP = 0.03, 0.15, 8.0
# A peak is reached when Newton's method promises less than this gain: about 0.4σ. The step that
# is then taken leaves far less.
TOLERANCE = 0.08
# A first guess at the posterior's width, and the longest step, in deviations of the prior.
FIRST_WIDTH = 0.05
MAX_STEP = 1.5
# Where the slope vanishes but the objective curves upwards by this much, there is no peak. The
# climb tries these steps, in deviations, to get off that saddle.
SADDLE, ESCAPES = 1e-3, np.outer([1, -1], 3.0 ** np.arange(-1, 4)).ravel()
# A peak this far below the highest holds no weight that a few hundred draws could show.
NEGLIGIBLE = 12.0
MAX_SECONDARY_MODES = 3


def newton_peak(
    objective: Objective,
    point: Array,
    covariance: Array | None = None,
    *,
    slack: float = 0.0,
    iterations: int = MAX_ITERATIONS,
) -> Peak:
    """The peak above `point`. `covariance` is a guess at its shape.

    With `slack`, stop once about that little is left to gain, the curvature still rough.
    """
    n = len(point)
    # The columns of `axes` span one deviation of the posterior, as far as it is known.
    axes = FIRST_WIDTH * np.eye(n) if covariance is None else np.linalg.cholesky(covariance)
    value, highest, stalls, step = -np.inf, -np.inf, 0, STEP
    for _ in range(iterations):
        values = objective(point + step * _stencil(n) @ axes.T)
        value = float(values[0])
        if not np.isfinite(values).all():
            if not np.isfinite(value):
                break
            axes = axes / 4
            continue
        gradient, curvature = _derivatives(values[:-2], n, step)
        jitter = abs(values[-1] + values[-2] - 2 * value)
        if jitter > JITTER * step**2 * max(1.0, abs(curvature[0, 0])) and step < WIDEST_STEP:
            step = min(2 * float(np.sqrt(jitter / JITTER)), 4 * step, WIDEST_STEP)
            continue
        tolerance = TOLERANCE * max(1.0, step**2 / 2)
        # These matrices are so small that NumPy's wrappers would cost five times what LAPACK does.
        strength, directions, _ = lapack.dsyev(curvature)
        weakest = axes @ directions[:, 0]
        # On a slope that curves upwards, the size of the curvature still gives a scale.
        new_axes = _within_prior(axes @ directions / np.sqrt(np.maximum(np.abs(strength), 1e-2)))
        change = lapack.dgesv(axes, new_axes)[2]
        slope, axes = gradient @ change, new_axes
        stretch = lapack.dgesdd(change, compute_uv=0)[1]
        steady = stretch[0] < 4 and stretch[-1] > 0.25
        promise = 0.5 * float(slope @ slope)
        arrived = promise < tolerance or (promise < min(slack, 1.5) and steady)
        if arrived and strength[0] < -SADDLE:
            trials = point + np.outer(ESCAPES, weakest)
            heights = objective(trials)
            if heights.max() > value + promise + max(tolerance, slack):
                point = trials[heights.argmax()]
                continue
        if arrived:
            point, value = point + axes @ slope, value + promise
            if steady or slack:
                return Peak(point, axes @ axes.T, value)
            continue
        trials = point + _trial_steps(axes, slope)
        heights = objective(trials)
        # The objective may jump a little from batch to batch, so only a new height is progress.
        highest = max(highest, float(heights[0]))
        gain = heights.max() - highest
        highest = max(highest, float(heights.max()))
        point, value = trials[heights.argmax()], float(heights.max())
        stalls = stalls + 1 if gain < tolerance else 0
        stuck = stalls > 1 or (stalls and steady and promise < 1)
        near_enough = 0 < gain < slack and promise < 4 * slack
        if stuck or near_enough:
            return Peak(point, axes @ axes.T, value)
        if gain <= 0:
            axes = axes / 2
    return Peak(point, axes @ axes.T, value, converged=False)


def secondary_mode_guesses(
    objective: Objective, peaks: Sequence[Peak], guesses: Array, heights: Array, floor: float
) -> Iterator[Array]:
    """A few guesses that may lie under another peak than the `peaks`, which may grow meanwhile.

    A guess must gain at least a third as much as the first peak over `floor`, the value for an
    empty sky, and a valley must lie between it and each known peak.
    """
    top = peaks[0].log_posterior
    worthy = (heights > min(floor + (top - floor) / 3, top - 3)) & (peaks[0].distance(guesses) > 3)
    order = np.flatnonzero(worthy)[np.argsort(-heights[worthy])[:24]]
    guesses, heights = guesses[order], heights[order]
    for _ in range(MAX_SECONDARY_MODES):
        if len(guesses):
            apart = objective((guesses + peaks[-1].point) / 2) < heights - 0.5
            guesses, heights = guesses[apart], heights[apart]
        if not len(guesses):
            return
        yield guesses[0]
        guesses, heights = guesses[1:], heights[1:]


def is_new(peak: Peak, known: Sequence[Peak]) -> bool:
    return all(other.distance(peak.point) > 2 for other in known)


def worth_sampling(peaks: Sequence[Peak]) -> list[int]:
    """The places of those that hold any weight, the highest first."""
    order = sorted(range(len(peaks)), key=lambda i: -peaks[i].log_evidence)
    return [i for i in order if peaks[i].log_evidence >= peaks[order[0]].log_evidence - NEGLIGIBLE]


@cache
def _stencil(n: int) -> Array:
    """The centre, a step each way along each axis, one along each pair, and the two probes."""
    unit, (i, j) = np.eye(n), np.triu_indices(n, 1)
    return np.vstack(
        [np.zeros(n), unit, -unit, unit[i] + unit[j], PROBE * unit[0], -PROBE * unit[0]]
    )


def _derivatives(values: Array, n: int, step: float) -> tuple[Array, Array]:
    """The gradient, and minus the Hessian, along the stencil's axes."""
    rise = values[1:] - values[0]
    up, down, pairs = rise[:n], rise[n : 2 * n], rise[2 * n :]
    i, j = _pairs(n)
    hessian = np.diag(up + down)
    hessian[i, j] = hessian[j, i] = pairs - up[i] - up[j]
    return (up - down) / (2 * step), -hessian / step**2


@cache
def _pairs(n: int) -> tuple[Array, ...]:
    return np.triu_indices(n, 1)


def _within_prior(axes: Array) -> Array:
    """Principal axes of the same ellipsoid, none of them longer than the prior's."""
    directions, lengths, *_ = lapack.dgesvd(axes)
    return directions * np.minimum(np.maximum(lengths, 1e-9), 1.0)


def _trial_steps(axes: Array, slope: Array) -> Array:
    """No step; multiples of Newton's; and Levenberg's, which shorten its loosest directions."""
    lengths = np.square(axes).sum(axis=0)
    damped = [slope / (1 + lengths / limit) for limit in lengths.max() * np.array([0.1, 1e-3])]
    steps = np.vstack([np.outer([0, 1, 0.5, 0.15, 1.7, 3], slope), *damped]) @ axes.T
    return steps / np.maximum(np.abs(steps).max(axis=1, keepdims=True) / MAX_STEP, 1)
