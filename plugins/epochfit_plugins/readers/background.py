"""The blank sky in a sample of an image: its level, and whether its noise matches the map."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from epochfit.plugin import Array, InputError
from epochfit_plugins.readers.blocks import Window
from epochfit_plugins.readers.mapping import monomials
from epochfit_plugins.readers.pixels import Pixels
from epochfit_plugins.readers.planes import Plane

CELL = 64  # pixels: the side of a sampled patch, whose mean is good to 0.016 of the noise
SKY_CELLS = 8  # patches along an axis, to estimate the sky
GIVEN_SKY_CELLS = 4  # to check a sky that was given
CHECK_CELLS = 2  # and only to check the stored values
MIN_BLANK = 30  # pixels
_MANY_TIES = 0.05  # of neighbouring pixels: so it is for Poisson noise on 30 counts
_MAD_TO_SIGMA = 1.4826
# Sources are sought in boxes of these sides, and their masks are grown by as much again.
_SCALES = (3, 9)
_DETECTION = 3.5  # sigma
# Counts by which Poisson noise's tail outreaches a normal one's there: (3.5² − 1) / 6 by the
# Cornish-Fisher expansion, and one more as its mode is below its mean.
_SKEW = 3.0


@dataclass(frozen=True)
class Sample:
    """Evenly spread patches of an image, side by side. A small image is there whole."""

    values: Array
    weights: Array
    x: Array
    """The image's column for each of the sample's."""
    y: Array
    shape: tuple[int, int]
    """The image's."""
    area: float = 1.0
    """The factor by which correlated noise raises the variance of a wide sum."""

    @classmethod
    def of(cls, pixels: Pixels, cells: int) -> "Sample":
        y, x = (np.r_[tuple(_spans(length, cells))] for length in pixels.image.shape)
        values, weights = side_by_side(pixels.read, pixels.image.shape, cells)
        return cls(values, weights, x, y, pixels.image.shape)


def patches(
    read: Callable[[list[Window]], Sequence[Array]], shape: tuple[int, int], cells: int
) -> list[Array]:
    """As `side_by_side`, but each plane is (patch, y, x)."""
    rows, columns = (_spans(length, cells) for length in shape)
    height = rows[0].stop - rows[0].start
    windows = [(row, column) for row in rows for column in columns]
    return [flat.reshape(len(windows), height, -1) for flat in read(windows)]


def side_by_side(
    read: Callable[[list[Window]], Sequence[Array]], shape: tuple[int, int], cells: int
) -> list[Array]:
    """Each plane that `read` gives, in up to `cells` evenly spread patches along each axis."""
    rows = len(_spans(shape[0], cells))
    return [
        each.reshape(rows, -1, *each.shape[1:]).swapaxes(1, 2).reshape(rows * each.shape[1], -1)
        for each in patches(read, shape, cells)
    ]


def typical_noise(weights: Array) -> float:
    """The usual sigma of a pixel, by the map; NaN if all are bad."""
    weights = weights[weights > 0]
    return _median(weights) ** -0.5 if weights.size else np.nan


def _spans(length: int, cells: int) -> list[slice]:
    if length <= cells * CELL:
        return [slice(0, length)]
    starts = ((np.arange(cells) + 0.5) * length / cells - CELL / 2).astype(int)
    return [slice(start, start + CELL) for start in starts.tolist()]


def _median(values: Array) -> float:
    """Of at most some thousands of the values, which is enough to set a threshold."""
    return float(np.median(values[:: len(values) // 5000 | 1]))


def _spread(values: Array) -> float:
    """The rms about zero, robustly."""
    return _MAD_TO_SIGMA * _median(np.abs(values)) or float(np.sqrt(np.mean(values**2)))


def blank_pixels(
    residuals: Array, good: Array, step: float = 0.0, area: float = 1.0
) -> tuple[Array, Array]:
    """Where no source is detected, and where none is even near.

    Dips are masked just as peaks are, so that noise alone leaves the mean unbiased. Thresholds
    come from the pixels and not from the map, which may be wrong. `step` is the value of one
    count, if the image has few, and `area` is the `Sample`'s.
    """
    pairs = good[:, 1:] & good[:, :-1]
    if pairs.sum() < MIN_BLANK:
        return good, good
    sigma = _spread((residuals[:, 1:] - residuals[:, :-1])[pairs]) / np.sqrt(2)
    blank, clear = good, good
    level = _median(residuals[good])
    for side in _SCALES:
        # A bright source, already masked, must not spread into the wider box.
        smooth = ndimage.uniform_filter(np.where(blank, residuals - level, 0), side)
        shift = _mode(smooth[blank])
        # Correlated noise is larger in a box than white noise, and smaller in a difference.
        # Sources leave the dips alone.
        dips = smooth[blank & (smooth <= shift)] - shift
        rms = (
            np.clip(_spread(dips), sigma / side, 3 * area**0.75 * sigma / side) if dips.size else 0
        )
        found = np.abs(smooth - shift) > _DETECTION * rms + _SKEW * step / side**2
        level += shift
        if (narrow := blank & ~ndimage.maximum_filter(found, 3)).sum() < MIN_BLANK:
            break
        blank, wide = narrow, clear & ~ndimage.maximum_filter(found, 2 * side + 1)
        clear = wide if wide.sum() > max(MIN_BLANK, blank.sum() / 5) else clear & blank
    return blank, clear if clear.sum() >= MIN_BLANK else blank


def _mode(values: Array) -> float:
    """The median of the tightest half, which sources move far less than the median."""
    ordered = np.sort(values[:: len(values) // 5000 | 1])
    half = len(ordered) // 2
    start = int(np.argmin(ordered[half:] - ordered[: len(ordered) - half]))
    return float(ordered[start + half // 2])


class SkySurface(Plane):
    """A polynomial over the image."""

    def __init__(self, coefficients: Array, degree: int, shape: tuple[int, int]) -> None:
        self.shape, self.degree = shape, degree
        self._matrix = np.zeros((degree + 1, degree + 1))
        self._matrix[np.add.outer(*[np.arange(degree + 1)] * 2) <= degree] = coefficients

    def on(self, y: Array, x: Array) -> Array:
        """The values on a grid of rows `y` and columns `x`."""
        rows, columns = self._factors(y, x)
        return rows @ columns

    def _factors(self, y: Array, x: Array) -> tuple[Array, Array]:
        rows, columns = (
            np.vander(2 * (axis + 0.5) / length - 1, self.degree + 1, increasing=True)
            for axis, length in zip((y, x), self.shape, strict=True)
        )
        return rows @ self._matrix, columns.T

    def gather(self, windows: Sequence[Window]) -> Array:
        rows, columns = self._factors(*map(np.arange, self.shape))
        return np.concatenate([(rows[y] @ columns[:, x]).ravel() for y, x in windows])


@dataclass(frozen=True)
class SkyEstimate:
    """In the image's units."""

    sky: SkySurface | float
    level: float
    """At the image's middle."""
    error: float
    """The rms error under a source, with any structure that the surface does not follow."""
    residuals: Array
    """The sample less the sky."""
    blank: Array
    """Where the sample shows no source."""
    clear: Array
    """Where none is even near."""


def estimate_sky(sample: Sample) -> SkyEstimate:
    """The mean of the pixels that are far from any source: a level, or a smooth surface."""
    good = sample.weights > 0
    if good.sum() < MIN_BLANK:
        raise InputError("too few good pixels to estimate the sky. Add a sky column.")
    # A gradient would be taken for a source, so a first surface goes through the cells' medians.
    dithered, step = _dithered(sample)
    surface, _ = _fit_surface(dithered, good, robust=True)
    blank, clear = blank_pixels(
        dithered.values - surface.on(sample.y, sample.x), good, step, sample.area
    )
    surface, error = _fit_surface(sample, clear, robust=False)
    residuals = sample.values - surface.on(sample.y, sample.x)
    # What light lies between the two masks is a measure of what lies beyond the wider.
    wings = max(float(residuals[blank].mean()), 0.0)
    level = float(surface.on(*(np.array([(n - 1) / 2]) for n in sample.shape))[0, 0])
    sky = surface if surface.degree else level
    return SkyEstimate(sky, level, float(np.hypot(error, wings)), residuals, blank, clear)


def _dithered(sample: Sample) -> tuple[Sample, float]:
    """The sample with few counts spread over their steps, so that medians mean something.

    Also the step, which is 0 unless neighbours are often equal.
    """
    values = sample.values[sample.weights > 0]
    ties = values[1:] == values[:-1]
    if not _MANY_TIES < np.mean(ties) < 1:
        return sample, 0.0
    # Counts that were divided by a response tie only at zero, and are a step from that.
    distances = np.abs(values - np.quantile(values[1:][ties], 0.5, method="lower"))
    step = float(np.quantile(distances[distances > 0], _MANY_TIES, method="lower"))
    spread = np.random.default_rng(0).uniform(-step / 2, step / 2, sample.values.shape)
    return replace(sample, values=sample.values + spread), step


def _fit_surface(sample: Sample, used: Array, *, robust: bool) -> tuple[SkySurface, float]:
    """The simplest polynomial that the cells' levels ask for, and its rms error."""
    places, levels, counts, scatters = [], [], [], []
    rows, columns = (np.array_split(np.arange(n), max(n // CELL, 1)) for n in used.shape)
    for row in rows:
        for column in columns:
            cell = slice(row[0], row[-1] + 1), slice(column[0], column[-1] + 1)
            values = sample.values[cell][used[cell]]
            if len(values):
                x = np.average(sample.x[column], weights=used[cell].sum(axis=0))
                y = np.average(sample.y[row], weights=used[cell].sum(axis=1))
                places.append((x, y))
                levels.append(_median(values[::5]) if robust else values.mean())
                counts.append(len(values) / (8 if robust else 1))
                scatters.append(values.std())
    points = 2 * (np.array(places) + 0.5) / sample.shape[::-1] - 1
    variances = sample.area * np.median(scatters) ** 2 / np.array(counts)
    unit = np.sqrt(variances.min()) or 1.0
    variances = np.maximum(variances / unit**2, 1e-20)
    fits = []
    for degree in range(4):
        design = monomials(points, degree)
        if not degree or (
            len(levels) >= 3 * design.shape[1] and degree < min(len(rows), len(columns))
        ):
            fits.append((*_robust_fit(design, np.array(levels) / unit, variances), degree))
    _, coefficients, error, degree = min(fits, key=lambda fit: fit[0])
    return SkySurface(coefficients * unit, degree, sample.shape), error * unit


def _robust_fit(design: Array, levels: Array, variances: Array) -> tuple[float, Array, float]:
    """A score (lower is better), the coefficients, and the rms error of the sky at one place."""
    count, terms = design.shape
    weights, excess = 1 / variances, 0.0
    for _ in range(6):
        root = np.sqrt(weights)
        coefficients = np.linalg.lstsq(design * root[:, None], levels * root, rcond=None)[0]
        residuals = levels - design @ coefficients
        # Scatter between the cells that is clearly beyond their noise is real structure.
        ratio = _spread(residuals / np.sqrt(variances)) ** 2 * count / max(count - terms, 1)
        excess = (ratio - 1) * np.median(variances) if ratio > 1 + 6 / np.sqrt(count) else 0.0
        deviations = residuals**2 / (variances + excess)
        # A cell that a large galaxy fills counts for little.
        weights = 1 / (variances + excess) / np.maximum(deviations / 6, 1) ** 2
    # Each term must earn three sigma.
    score = np.minimum(deviations, 16).sum() + np.log(variances + excess).sum() + 9 * terms
    return float(score), coefficients, float(np.sqrt(terms / weights.sum() + excess))
