"""The first look at a frame: its sky, noise, saturation level and bright sources."""

from dataclasses import dataclass, replace

import numpy as np

from epochfit.arrays import Array
from epochfit.calibrate.frame_detections import FrameDetections, find_detections, stellar_locus
from epochfit.calibrate.pixels import Levels, Unusable, cut_stamps, read_pixels, whole
from epochfit.estimation.blank import (
    MIN_BLANK,
    THRESHOLD,
    estimate_sky,
    mask_sources,
    rough_noise,
    rough_sky,
    significance,
)
from epochfit.estimation.filters import cell_means, local_maxima
from epochfit.interfaces.estimators import BlankSky, NoiseEstimator, SkyEstimator
from epochfit.interfaces.psf import FWHM_PER_SIGMA
from epochfit.interfaces.reader import Frame
from epochfit.interfaces.surface import Surface
from epochfit_registry import InputError

FIRST_WIDTH = 1.5  # pixels: the filter's σ, until the stars have been seen
# A frame's depth is kept in up to this many cells a side, where this share of a cell is good.
LIMIT_CELLS, LEAST_COVER = 64, 0.8
# Of a peak's height. The top of a Gaussian within 3% of its peak is 4% of its half-maximum area.
PLATEAU, FLAT_TOPPED = 0.03, 0.2


@dataclass(frozen=True, eq=False)
class Extraction:
    """What one frame shows by itself, in its own pixels and units."""

    levels: Levels
    detections: FrameDetections
    width: float
    """The σ of its stars, roughly."""
    noise: float
    """A typical pixel's."""
    correlation: float
    """The factor by which correlated noise raises the variance of a star's flux."""
    sky_error: float
    sky: float
    """Its level in the image as that is stored, whether it was given or measured."""
    limits: Surface
    """The flux of a star of S/N 1; infinite where the frame is masked."""


def extract(
    frame: Frame, sky_estimator: SkyEstimator, noise_estimator: NoiseEstimator
) -> Extraction:
    """Measure whichever of the sky, the noise and the saturation level the frame lacks."""
    values, variances = read_pixels(frame, Levels())
    good = np.isfinite(values)
    if good.sum() < MIN_BLANK or min(frame.shape) < 5:
        raise Unusable("it has almost no usable pixels")
    if "noise" in frame.gaps:
        if not (first_noise := rough_noise(values)):
            raise Unusable("its pixels are all alike, so show no noise", "sigma")
        variances[good] = first_noise**2
    width, levels = _star_width(values - rough_sky(values), variances), Levels()
    mask = mask_sources(values, variances, width)
    scaled = BlankSky(mask.residuals / np.sqrt(variances), mask.blank, 1.0, FWHM_PER_SIGMA * width)
    correlation = 1.0
    try:
        measured = noise_estimator.estimate(scaled)
        correlation = max(measured.correlation, 1.0)
    except InputError as error:
        if "noise" in frame.gaps:
            raise Unusable(f"its noise cannot be measured ({error})", "sigma") from None
    if "noise" in frame.gaps:
        variance = replace(measured.variance, nodes=measured.variance.nodes * first_noise**2)
        np.copyto(variances, variance.image(*whole(frame)), where=good)
        levels = replace(levels, variance=variance)
    noise = float(np.sqrt(np.median(variances[good][:: good.size // 2**16 + 1])))
    try:
        estimate, _ = estimate_sky(
            sky_estimator, values, variances, mask, noise * np.sqrt(correlation), width
        )
    except InputError as error:
        raise Unusable(f"its sky cannot be measured ({error})") from None
    sky = estimate.sky
    residuals = values - sky.image(*whole(frame))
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
    snr, excess = significance(residuals, variances, width)
    residuals[values >= (np.inf if frame.saturation else level)] = np.nan
    detections = find_detections(residuals, snr, width, THRESHOLD)
    limits = _limits(variances, np.isfinite(residuals), excess * np.sqrt(4 * np.pi) * width)
    level = float(sky.level + given)
    return Extraction(levels, detections, width, noise, correlation, estimate.error, level, limits)


def _star_width(residuals: Array, variances: Array) -> float:
    """The σ that the brightest compact sources share."""
    snr = significance(residuals, variances, FIRST_WIDTH)[0]
    locus = stellar_locus(find_detections(residuals, snr, FIRST_WIDTH, 3 * THRESHOLD, 400))
    return FIRST_WIDTH if locus is None else float(np.exp(locus[0]))


def _limits(variances: Array, good: Array, factor: float) -> Surface:
    """A pixel's noise times a `factor`, in cells."""
    cell = max(max(good.shape) // LIMIT_CELLS, 8)
    means, counts = cell_means(variances, good, cell)
    areas = cell_means(variances, np.ones_like(good), cell)[1]
    return Surface(np.where(counts > LEAST_COVER * areas, factor * np.sqrt(means), np.inf), cell)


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
