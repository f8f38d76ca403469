"""The first look at a frame: its sky, noise, saturation level and bright sources."""

from dataclasses import dataclass, replace

import numpy as np
import sep
from scipy import ndimage, signal

from epochfit.arrays import Array
from epochfit.interfaces.psf import FWHM_PER_SIGMA
from epochfit.interfaces.reader import Frame
from epochfit.preparation import background
from epochfit.preparation.blobs import Blobs, find_blobs, local_maxima, smoothed, stellar_locus
from epochfit.preparation.pixels import Levels, Unusable, cut_stamps, read_pixels, whole
from epochfit.preparation.scatter import robust_sigma

FIRST_WIDTH = 1.5  # pixels: the filter's σ, until the stars have been seen
THRESHOLD = 5.0  # σ
ISOPHOTE = 2.0  # σ of the filtered image, to which a source is traced
# A source is masked to this many times its isophotal radius, for its wings.
MASK_GROWTH = 1.6
LEAST_BLANK = 0.3  # In a crowded field, this share of the pixels is taken as the sky.
SKY_CELL = 5.0  # FWHM
# A frame's depth is kept in up to this many cells a side, where this share of a cell is good.
LIMIT_CELLS, LEAST_COVER = 64, 0.8
STRUCTURE = 0.2  # of the noise: a sky as uneven as this would pass for sources
# Of a peak's height. The top of a Gaussian within 3% of its peak is 4% of its half-maximum area.
PLATEAU, FLAT_TOPPED = 0.03, 0.2


@dataclass(frozen=True, eq=False)
class Extraction:
    """What one frame shows by itself, in its own pixels and units."""

    levels: Levels
    blobs: Blobs
    width: float
    """The σ of its stars, roughly."""
    noise: float
    """A typical pixel's."""
    correlation: float
    """The factor by which correlated noise raises the variance of a star's flux."""
    sky_error: float
    sky: float
    """Its level in the image as that is stored, whether it was given or measured."""
    limits: background.Surface
    """The flux of a star of S/N 1; infinite where the frame is masked."""


def extract(frame: Frame) -> Extraction:
    """Measure whichever of the sky, the noise and the saturation level the frame lacks."""
    values, variances = read_pixels(frame, Levels())
    good = np.isfinite(values)
    if good.sum() < background.MIN_BLANK or min(frame.shape) < 5:
        raise Unusable("it has almost no usable pixels")
    residuals = values - _rough_sky(values, int(np.clip(min(frame.shape) // 2, 8, 64)), 3)
    if "noise" in frame.gaps:
        variances[good] = _first_noise(residuals) ** 2
    significance = _significance(residuals, variances, FIRST_WIDTH)[0]
    bright = find_blobs(residuals, significance, FIRST_WIDTH, 3 * THRESHOLD, 400)
    locus = stellar_locus(bright)
    width = FIRST_WIDTH if locus is None else float(np.exp(locus[0]))
    cell, levels = max(round(SKY_CELL * FWHM_PER_SIGMA * width), 16), Levels()
    fine = _rough_sky(values, cell, 1)
    if _has_structure(fine, variances, cell):
        np.subtract(values, fine, out=residuals)
    del fine
    blank = blank_pixels(residuals, variances, width)
    lag, correlation = background.noise_correlation(
        np.where(blank, residuals / np.sqrt(variances), np.nan)
    )
    if "noise" in frame.gaps:
        variance = background.measure_noise(np.where(blank, residuals, np.nan), lag, 2 * cell)
        if variance is None:
            raise Unusable("it has too few blank pixels to show its noise", "sigma")
        np.copyto(variances, variance.image(*whole(frame)), where=good)
        levels = replace(levels, variance=variance)
    noise = float(np.sqrt(np.median(variances[good][:: good.size // 2**16 + 1])))
    # The second round masks the sources that stand above a sky which follows the structure.
    for again in (True, False):
        sky, error = background.measure_sky(values, blank, noise * np.sqrt(correlation), cell)
        np.subtract(values, sky.image(*whole(frame)), out=residuals)
        if again:
            blank = blank_pixels(residuals, variances, width)
    given = 0.0
    if "sky" in frame.cells:
        middle = frame.shape[0] // 2
        given = np.nanmedian(frame.read(slice(middle, middle + 1), whole(frame)[1])[2])
        residuals = values
    else:
        levels = replace(levels, sky=sky)
    if frame.saturation is None:
        level = _saturation(values, sky.level, noise, width)
        levels = replace(levels, saturation=level + given)
    significance, excess = _significance(residuals, variances, width)
    residuals[values >= (np.inf if frame.saturation else level)] = np.nan
    blobs = find_blobs(residuals, significance, width, THRESHOLD)
    limits = _limits(variances, np.isfinite(residuals), excess * np.sqrt(4 * np.pi) * width)
    level = float(sky.level + given)
    return Extraction(levels, blobs, width, noise, correlation, error, level, limits)


def _limits(variances: Array, good: Array, factor: float) -> background.Surface:
    """A pixel's noise times a `factor`, in cells."""
    cell = max(max(good.shape) // LIMIT_CELLS, 8)
    counts, areas = (background.cell_sums(image, cell) for image in (good, np.ones_like(good)))
    means = background.cell_sums(np.where(good, variances, 0), cell) / np.maximum(counts, 1)
    nodes = np.where(counts > LEAST_COVER * areas, factor * np.sqrt(means), np.inf)
    return background.Surface(nodes, cell)


def blank_pixels(residuals: Array, variances: Array, width: float) -> Array:
    """The good pixels that are far from any source, of an image that is less a rough sky."""
    good, significance = np.isfinite(residuals), _significance(residuals, variances, width)[0]
    labels, count = ndimage.label(significance > ISOPHOTE)
    real = np.zeros(count + 1, bool)
    real[labels[significance > THRESHOLD]] = True
    covered = real[labels]
    y, x = np.nonzero(covered)
    labels = labels[y, x]
    area = np.bincount(labels)[labels]
    dx, dy = (v - np.bincount(labels, v)[labels] / area for v in (x, y))
    _, first = np.unique(labels, return_index=True)
    xx, xy, yy = (
        np.bincount(labels, v)[labels[first]] / area[first] for v in (dx**2, dx * dy, dy**2)
    )
    mean, split = (xx + yy) / 2 + 0.1, np.hypot((xx - yy) / 2, xy)
    # A filled ellipse reaches to twice its rms. A straggling chain of sources does not fill one.
    axes = 2 * np.sqrt([mean + split, mean - split])
    axes *= np.minimum(np.sqrt(area[first] / (np.pi * axes.prod(axis=0))), 1)
    angles = np.arctan2(2 * xy, xx - yy).clip(-3.14159, 3.14159) / 2
    sep.mask_ellipse(covered, (x - dx)[first], (y - dy)[first], *axes, angles, r=MASK_GROWTH)
    # Wild pixels that are too few, or too negative, to count as sources.
    usable = good & (residuals**2 < 36 * variances + (significance > ISOPHOTE) * np.float32(1e30))
    blank = usable & ~covered
    if blank.sum() < LEAST_BLANK * good.sum():
        light = _spread_light(significance, width)
        sample = light[good][:: good.size // 2**18 + 1]
        return usable & (light <= np.quantile(sample, LEAST_BLANK))
    return blank


def _spread_light(significance: Array, width: float) -> Array:
    """The light that the detected sources put on each pixel, in arbitrary units.

    It owes nothing to a faint pixel's own noise, by which the faintest would be below the sky.
    """
    reach = np.arange(-int(20 * width), int(20 * width) + 1, dtype=np.float32) / width
    wings = (1 + (reach**2 + reach[:, None] ** 2) / 4) ** -3
    return signal.oaconvolve((significance - THRESHOLD).clip(0), wings, "same")


def _significance(residuals: Array, variances: Array, width: float) -> tuple[Array, float]:
    """The filtered image over its own scatter on the faint side, and that scatter."""
    image = smoothed(residuals / np.sqrt(variances), width)
    sample = image[np.isfinite(residuals)][:: image.size // 2**18 + 1]
    low, middle = np.quantile(sample, [0.0228, 0.1587])
    # Correlated noise and unresolved sources raise it; a noise map is never taken as too high.
    scatter = max(float(middle - low), 1.0)
    return image / np.float32(scatter), scatter


def _rough_sky(values: Array, box: int, median_boxes: int) -> Array:
    bad = np.isnan(values)
    level = np.float32(np.median(values[~bad][:: values.size // 2**16 + 1]))
    values, side = np.where(bad, 0, values - level), median_boxes
    return level + sep.Background(values, bad, bw=box, bh=box, fw=side, fh=side).back()


def _has_structure(sky: Array, variances: Array, cell: int) -> bool:
    """Whether a `sky` dips below a plane. What only rises may be a galaxy, and is to be masked."""
    sky, variances = (image[cell // 2 :: cell, cell // 2 :: cell] for image in (sky, variances))
    y, x = np.nonzero(np.isfinite(variances))
    if len(x) < 16:
        return False
    design, levels = np.c_[np.ones(len(x)), x, y], sky[y, x]
    residuals = levels - design @ np.linalg.lstsq(design, levels, rcond=None)[0]
    depth = np.ptp(np.quantile(residuals, [0.1, 0.5]))
    return bool(depth > max(STRUCTURE, 5 / cell) * np.sqrt(np.median(variances[y, x])))


def _first_noise(residuals: Array) -> float:
    sample = background.corner_differences(residuals[:: residuals.size // 2**20 + 1], 2)
    sample = sample[np.isfinite(sample)]
    noise = len(sample) and (robust_sigma(sample) or float(sample.std()))
    if not noise:
        raise Unusable("its pixels are all alike, so show no noise", "sigma")
    return noise


def _saturation(values: Array, sky: float, noise: float, width: float) -> float:
    """A level below the flat tops of the brightest stars; infinite if they have none."""
    top = np.nanmax(values) - sky
    if top < 100 * noise:
        return np.inf
    y, x = local_maxima(np.nan_to_num(values, nan=-np.inf), sky + max(0.1 * top, 50 * noise))
    order = np.argsort(-values[y, x])
    order = order[:: len(order) // 2000 + 1]
    heights = values[y, x][order] - sky
    stamps = cut_stamps(values, np.c_[x, y][order], int(5 * width + 2)) - sky
    stamps /= heights[:, None, None]
    plateau = (np.abs(stamps - 1) < PLATEAU).sum(axis=(1, 2))
    flat = (plateau >= 4) & (plateau > FLAT_TOPPED * (stamps > 0.5).sum(axis=(1, 2)))
    bright = heights > 0.7 * top
    # A trailed or defocused PSF is as flat at any brightness.
    if not flat[bright].any() or (flat[~bright].sum() > 0.5 * (~bright).sum()):
        return np.inf
    return float(sky + 0.9 * heights[bright & flat].min())
