"""Which pixels of an image are blank sky. They are never chosen by their own values."""

from dataclasses import dataclass

import numpy as np
import sep
from scipy import ndimage

from epochfit.arrays import Array
from epochfit.estimation.filters import corner_differences, smoothed
from epochfit.estimation.scatter import robust_sigma
from epochfit.interfaces.estimators import BlankSky, SkyEstimate, SkyEstimator
from epochfit.interfaces.psf import FWHM_PER_SIGMA

MIN_BLANK = 30  # pixels
THRESHOLD = 5.0  # σ
ISOPHOTE = 2.0  # σ of the filtered image, to which a source is traced
# A source is masked to this many times its isophotal radius, for its wings.
MASK_GROWTH = 1.6
LEAST_BLANK = 0.3  # In a crowded field, this share of the pixels is taken as the sky.
STRUCTURE = 0.2  # of the noise: a sky as uneven as this would pass for sources
STRUCTURE_CELL = 5.0  # FWHM
MANY_TIES = 0.05  # of neighbouring pixels: so it is for Poisson noise on 30 counts
SAMPLE = 2**17  # pixels, which give a quantile to 0.01σ


@dataclass(frozen=True, eq=False)
class SourceMask:
    """An image's sources, as they are found above a rough sky."""

    residuals: Array
    """The image less that sky."""
    blank: Array
    structured: bool
    """Whether the sky is uneven on the scale of a stamp."""
    count_variance: float
    """Added to the noise's where counts are few, so that a photon or two is no source."""


def mask_sources(values: Array, variances: Array, width: float) -> SourceMask:
    """For `values` that are NaN where bad, with stars of sigma `width`."""
    step, spread = _count_step(values), values
    if step:
        # Few counts are spread over their steps, so that medians mean something.
        dither = np.random.default_rng(0).uniform(-step / 2, step / 2, values.shape)
        spread, variances = values + dither.astype(values.dtype), variances + (step / 2) ** 2
    cell = max(round(STRUCTURE_CELL * FWHM_PER_SIGMA * width), 16)
    fine = _box_sky(spread, cell, 1)
    structured = _has_structure(fine, variances, cell)
    residuals = values - (fine if structured else rough_sky(spread))
    blank = blank_pixels(residuals, variances, width)
    return SourceMask(residuals, blank, structured, (step / 2) ** 2)


def estimate_sky(
    estimator: SkyEstimator,
    values: Array,
    variances: Array,
    mask: SourceMask,
    noise: float,
    width: float,
) -> tuple[SkyEstimate, Array]:
    """The sky, and the blank pixels that gave it. `noise` is as in `BlankSky`.

    The sources are masked a second time, above a sky that is no longer rough.
    """
    fwhm, (ny, nx) = FWHM_PER_SIGMA * width, values.shape
    first = estimator.estimate(BlankSky(values, mask.blank, noise, fwhm))
    residuals = values - first.sky.image(slice(0, ny), slice(0, nx))
    blank = blank_pixels(residuals, variances + mask.count_variance, width)
    return estimator.estimate(BlankSky(values, blank, noise, fwhm)), blank


def rough_sky(values: Array) -> Array:
    """An image of the sky that is good enough to find sources on."""
    return _box_sky(values, int(np.clip(min(values.shape) // 2, 8, 64)), 3)


def rough_noise(values: Array, sigmas: Array | float = 1.0) -> float:
    """A pixel's noise in units of `sigmas`, sources or not; 0 if the pixels are all alike."""
    rows = slice(None, None, values.size // 2**18 + 1)
    sample = (
        corner_differences(values[rows], 2) / np.broadcast_to(sigmas, values.shape)[rows][2:, 2:]
    )
    sample = sample[np.isfinite(sample)]
    return len(sample) and (robust_sigma(sample) or float(sample.std()))


def blank_pixels(residuals: Array, variances: Array, width: float) -> Array:
    """The good pixels that are far from any source, of an image that is less a rough sky."""
    good, snr = np.isfinite(residuals), significance(residuals, variances, width)[0]
    labels, count = ndimage.label(snr > ISOPHOTE)
    real = np.zeros(count + 1, bool)
    real[labels[snr > THRESHOLD]] = True
    covered = real[labels]
    y, x = np.divmod(np.flatnonzero(covered), covered.shape[1])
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
    usable = good & (residuals**2 < 36 * variances + (snr > ISOPHOTE) * np.float32(1e30))
    blank = usable & ~covered
    if blank.sum() < LEAST_BLANK * good.sum():
        light = _spread_light(snr, width)
        sample = _sample(light, good)
        return usable & (light <= np.quantile(sample, LEAST_BLANK))
    return blank


def _spread_light(snr: Array, width: float) -> Array:
    """The light that the detected sources put on each pixel, in arbitrary units.

    It owes nothing to a faint pixel's own noise, by which the faintest would be below the sky.
    """
    from scipy import signal  # It is slow to import, and only crowded fields need it.

    reach = np.arange(-int(20 * width), int(20 * width) + 1, dtype=np.float32) / width
    wings = (1 + (reach**2 + reach[:, None] ** 2) / 4) ** -3
    return signal.oaconvolve((snr - THRESHOLD).clip(0), wings, "same")


def significance(residuals: Array, variances: Array, width: float) -> tuple[Array, float]:
    """The filtered image over its own scatter on the faint side, and that scatter."""
    image = smoothed(residuals / np.sqrt(variances), width)
    sample = _sample(image, np.isfinite(residuals))
    low, middle = np.quantile(sample, [0.0228, 0.1587])
    # Correlated noise and unresolved sources raise it; a noise map is never taken as too high.
    scatter = max(float(middle - low), 1.0)
    return image / np.float32(scatter), scatter


def _box_sky(values: Array, box: int, median_boxes: int) -> Array:
    bad = np.isnan(values)
    level = np.median(_sample(values, ~bad))
    values, side = np.where(bad, 0, values - level), median_boxes
    return level + sep.Background(values, bad, bw=box, bh=box, fw=side, fh=side).back()


def _has_structure(sky: Array, variances: Array, cell: int) -> bool:
    """Whether a `sky` dips below a plane. What only rises may be a galaxy, and is to be masked."""
    sky, variances = (image[cell // 2 :: cell, cell // 2 :: cell] for image in (sky, variances))
    y, x = np.nonzero(np.isfinite(variances))
    if len(x) < 16:
        return False
    design, levels = np.c_[np.ones(len(x)), x, y], sky[y, x]
    used = np.ones(len(x), bool)
    # Each fit leaves out more of the cells that bright sources lift, which would tilt the plane.
    for _ in range(3):
        residuals = levels - design @ np.linalg.lstsq(design[used], levels[used], rcond=None)[0]
        used = residuals <= np.median(residuals) + 3 * robust_sigma(residuals)
    depth, height = np.diff(np.quantile(residuals, [0.1, 0.5, 0.9]))
    least = max(STRUCTURE, 5 / cell) * np.sqrt(np.median(variances[y, x]))
    # A galaxy that fills the image dips at the corners, but by far less than it rises.
    return bool(depth > max(least, height / 3))


def _count_step(values: Array) -> float:
    """The value of one count, if neighbours are often equal; otherwise 0."""
    values = values[:: values.size // SAMPLE + 1]
    values = values[np.isfinite(values)]
    ties = values[1:] == values[:-1]
    if not MANY_TIES * len(ties) < ties.sum() < len(ties):
        return 0.0
    # Counts that were divided by a response tie only at zero, and are a step from that.
    distances = np.abs(values - np.quantile(values[1:][ties], 0.5, method="lower"))
    return float(np.quantile(distances[distances > 0], MANY_TIES, method="lower"))


def _sample(image: Array, good: Array) -> Array:
    """About `SAMPLE` of the good pixels, evenly spread."""
    every = slice(None, None, np.count_nonzero(good) // SAMPLE | 1)
    sample = image.ravel()[every][good.ravel()[every]]
    return sample if len(sample) else image[good]
