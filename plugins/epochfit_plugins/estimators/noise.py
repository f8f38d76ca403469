"""The noise, from differences between blank pixels."""

import numpy as np
from pydantic import Field

from epochfit.estimation import FWHM_PER_SIGMA, MIN_BLANK, cell_means, corner_differences
from epochfit.plugin import (
    Array,
    BlankSky,
    InputError,
    NoiseEstimate,
    NoiseEstimator,
    PsfImage,
    Surface,
)
from epochfit_plugins.estimators.correlation import looks_white, measure_covariance
from epochfit_plugins.estimators.patches import PATCHES, patches_of
from epochfit_plugins.estimators.smoothing import smooth_mesh

CELL, LEAST_CELL = 10.0, 32  # FWHM; pixels
FLAT_NOISE = 0.03  # an rms change of the variance across a frame that is not worth a map
CORRELATED_LAG = 3  # pixels, beyond which resampling leaves little correlation


class NoiseMesh(NoiseEstimator):
    """The variance of differences between blank pixels, on a mesh that is smoothed.

    The correlation between pixels, as in a resampled image, comes from the sky's power spectrum.
    """

    name = "noise_mesh"

    size: int | None = Field(None, ge=4)
    """The side of the mesh's cells, in pixels. By default 10 FWHM, and at least 32."""

    def estimate(self, image: BlankSky) -> NoiseEstimate:
        correlation = _correlation(image)
        lag = CORRELATED_LAG if correlation.size > 1 else 1
        differences = corner_differences(np.where(image.blank, image.values, np.nan), lag)
        squares = np.pad(differences**2, (0, lag), constant_values=np.nan)
        squares /= _share_in_differences(correlation, lag)
        cell = self.size or max(round(CELL * image.fwhm), LEAST_CELL)
        return NoiseEstimate(_mean_squares(squares, cell), float(correlation.sum()))


def _correlation(image: BlankSky) -> Array:
    """By lag, with 1 at its middle."""
    values, blank = (patches_of(plane, PATCHES) for plane in (image.values, image.blank))
    if looks_white(values, blank):
        return np.ones((1, 1))
    width = image.fwhm / FWHM_PER_SIGMA
    profile = np.exp(-0.5 * (np.arange(-round(4 * width), round(4 * width) + 1) / width) ** 2)
    psf, good = PsfImage(np.outer(profile, profile)), np.isfinite(values)
    measured = measure_covariance(np.where(good, values, 0), good, psf, image.fwhm, None)
    return measured.correlation if measured else np.ones((1, 1))


def _share_in_differences(correlation: Array, lag: int) -> float:
    """The variance of `corner_differences` over that of a pixel."""
    padded, middle = np.pad(correlation, lag), len(correlation) // 2 + lag
    lags, signs = middle + lag * np.arange(-1, 2), np.array([-0.5, 1, -0.5])
    return float(signs @ padded[np.ix_(lags, lags)] @ signs)


def _mean_squares(squares: Array, cell: int) -> Surface:
    """A smooth mean of `squares`, which are NaN where the sky is not blank."""
    sample = squares.ravel()[:: squares.size // 2**18 + 1]
    sample = sample[np.isfinite(sample)]
    if len(sample) < MIN_BLANK or not sample.any():
        raise InputError("it has too few blank pixels")
    # Hot pixels aside. The cut is wide, as parts of the frame may be much noisier.
    typical = np.mean(sample[sample <= 25 * sample.mean()])
    means, counts = cell_means(squares, squares < 50 * typical, cell)
    # Neighbouring squares share corners, so a mean of them is as noisy as one of 4/9 as many.
    nodes = smooth_mesh(means / typical, counts / 4.5)[0] * typical
    if nodes.std() < FLAT_NOISE * typical:
        return Surface(np.full((1, 1), np.average(means, weights=counts)), cell)
    return Surface(np.maximum(nodes, 0.1 * typical), cell)
