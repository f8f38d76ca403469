"""A frame's sky and noise, from its blank pixels."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.interpolate import make_interp_spline

from epochfit.arrays import Array
from epochfit.preparation.placement import monomials, to_unit
from epochfit.preparation.scatter import measure_scatter

DEFAULT_SKY_ERROR = 0.02  # of the pixel noise, as in the `sky` calibration
SMOOTHING = (8.0, 4.0, 2.0, 1.2, 0.8, 0.5)  # cells; tried in turn, after the polynomials
# A rougher surface must lower the held-out χ² by this, and by this share, to be preferred.
LEAST_GAIN, LEAST_SHARE = 8.0, 0.02
FLAT_NOISE = 0.03  # an rms change of the variance across a frame that is not worth a map
MIN_BLANK = 30  # pixels


@dataclass(frozen=True, eq=False)
class Surface:
    """A smooth image, kept as its values at the middles of square cells."""

    nodes: Array
    cell: int

    @property
    def level(self) -> float:
        return float(np.median(self.nodes))

    @property
    def is_flat(self) -> bool:
        return bool(np.ptp(self.nodes) == 0)

    def at(self, pixels: Array) -> Array:
        """The nodes nearest to `pixels` (n, 2)."""
        x, y = (
            ((pixels + 0.5) // self.cell).astype(int).clip(0, np.subtract(self.nodes.T.shape, 1)).T
        )
        return self.nodes[y, x]

    def image(self, rows: slice, columns: slice) -> Array:
        """A window of it, which is read-only where the surface is flat."""
        if self.is_flat:
            shape = (rows.stop - rows.start, columns.stop - columns.start)
            return np.broadcast_to(np.float32(self.level), shape)
        down, across = map(self._interpolator, self.nodes.shape, (rows, columns))
        return (down @ self.nodes).astype(np.float32) @ across.T.astype(np.float32)

    def _interpolator(self, count: int, span: slice) -> Array:
        places = (np.arange(span.start, span.stop) + 0.5) / self.cell - 0.5
        if count == 1:
            return np.ones((len(places), 1))
        return make_interp_spline(np.arange(count), np.eye(count), bc_type="natural")(places)


def cell_sums(image: Array, cell: int) -> Array:
    """Over square cells, of which the last along each axis may be cut short."""
    rows, columns = (np.arange(0, side, cell) for side in image.shape)
    return np.add.reduceat(np.add.reduceat(image, columns, 1, np.float64), rows, 0)


def measure_sky(
    values: Array, blank: Array, noise: float, cell: int, first: Surface | None = None
) -> tuple[Surface, float]:
    """The sky and its rms error, from `values` whose `blank` pixels have this effective `noise`.

    It is a mean, so that it holds the light of sources too faint to list, as every stamp does.
    If `values` are less a `first` sky, that is put back.
    """
    counts = cell_sums(blank, cell)
    means = cell_sums(np.where(blank, values, 0), cell) / np.maximum(counts, 1)
    if first is not None:
        means += first.nodes
    weights = counts / noise**2
    nodes, residuals, formal, variance = _smooth(means, weights)
    floor = measure_scatter(residuals, formal, DEFAULT_SKY_ERROR * noise).floor
    # With a factor, rough cells would pass for noisy ones, and their structure be left out.
    rough = np.median(residuals**2 - 0.455 * formal) / 0.455 if len(residuals) > 20 else 0.0
    excess = max(floor**2, rough if rough > 0.5 * np.median(formal) else 0.0)
    # Structure this faint may as well be the halo of a giant galaxy, which no held-out cell shows.
    halo = min(float(nodes.std()), DEFAULT_SKY_ERROR * noise)
    return Surface(nodes, cell), float(np.sqrt(variance + max(excess, halo**2)))


def _smooth(means: Array, weights: Array) -> tuple[Array, Array, Array, float]:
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
    """As a trial in `_smooth`. A faint, wide kernel carries the surface across masked areas."""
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


def corner_differences(values: Array, lag: int) -> Array:
    """Half the alternating sum of the corners of each square of side `lag`, on the last two axes.

    White noise keeps its variance, and smooth light all but vanishes.
    """
    across = values[..., lag:] - values[..., :-lag]
    return (across[..., lag:, :] - across[..., :-lag, :]) / 2


def noise_correlation(values: Array) -> tuple[int, float]:
    """The lag beyond which noise is independent, and the factor by which its correlation raises
    the variance of a wide sum. `values` are NaN where they are not blank."""
    step = max(values.size // 2**20, 1)
    strips = [values[top : top + 64] for top in range(0, len(values), 64 * step)]
    variances = []
    for lag in (1, 2, 3):
        found = np.concatenate([corner_differences(strip, lag).ravel() for strip in strips])
        found = found[np.isfinite(found)]
        if len(found) < 10 * MIN_BLANK or not found.any():
            return 1, 1.0
        variances.append(np.mean(found[np.abs(found) < 5 * found.std()] ** 2))
    one, two, three = variances
    # Correlated noise levels off with the lag; the light of a crowded field rises ever faster.
    slack = 0.03 + 8 / np.sqrt(len(found))
    if two < one * (1 + slack) or three - two > two - one:
        return 1, 1.0
    lag = 3 if three > two * (1 + slack) else 2
    correlations = 1 - np.sqrt(np.array(variances[: lag - 1]) / variances[lag - 1])
    return lag, float((1 + 2 * correlations.sum()) ** 2)


def measure_noise(values: Array, lag: int, cell: int) -> Surface | None:
    """A pixel's variance, from `values` that are NaN where they are not blank."""
    squares = np.pad(corner_differences(values, lag) ** 2, (0, lag), constant_values=np.nan)
    sample = squares.ravel()[:: squares.size // 2**18 + 1]
    sample = sample[np.isfinite(sample)]
    if len(sample) < MIN_BLANK or not sample.any():
        return None
    # Hot pixels aside. The cut is wide, as parts of the frame may be much noisier.
    typical = np.mean(sample[sample <= 25 * sample.mean()])
    good = squares < 50 * typical
    counts = cell_sums(good, cell)
    means = cell_sums(np.where(good, squares, 0), cell) / np.maximum(counts, 1)
    # Neighbouring squares share corners, so a mean of them is as noisy as one of 4/9 as many.
    nodes = _smooth(means / typical, counts / 4.5)[0] * typical
    if nodes.std() < FLAT_NOISE * typical:
        return Surface(np.full((1, 1), np.average(means, weights=counts)), cell)
    return Surface(np.maximum(nodes, 0.1 * typical), cell)
