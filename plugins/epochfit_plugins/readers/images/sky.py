"""An exposure's sky, by the estimator that `prepare` uses, on a sample of its pixels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from astropy.stats import mad_std
from scipy import ndimage

from epochfit.estimation import (
    MIN_BLANK,
    SourceMask,
    cell_means,
    estimate_sky,
    mask_sources,
    rough_noise,
)
from epochfit.plugin import Array, InputError, Surface
from epochfit_plugins.estimators.patches import PATCH
from epochfit_plugins.estimators.sky import SkyMesh
from epochfit_plugins.readers.fits.blocks import Window
from epochfit_plugins.readers.fits.planes import Plane
from epochfit_plugins.readers.images.sampling import typical_noise

USUAL_WIDTH = 1.5  # pixels: the σ of a star, where there is no PSF to tell
# A mesh that follows structure has cells of about twice the usual seeing, and so many at most.
FINE_CELL, MOST_CELLS = 8, 256


@dataclass(frozen=True)
class SkyPlane(Plane):
    """A surface that was fitted to a sample, stretched over the whole image."""

    surface: Surface
    sampled: tuple[int, ...]
    """The sample's shape."""
    shape: tuple[int, int]

    def on(self, y: Array, x: Array) -> Array:
        """The values on a grid of the image's rows `y` and columns `x`."""
        stretch = np.divide(self.sampled, self.shape)
        return self.surface.on((y + 0.5) * stretch[0] - 0.5, (x + 0.5) * stretch[1] - 0.5)

    def gather(self, windows: Sequence[Window]) -> Array:
        return np.concatenate([self.on(np.r_[y], np.r_[x]).ravel() for y, x in windows])


@dataclass(frozen=True)
class Structure:
    """A random field whose covariance at a distance r is rms² exp(−r² / 2 scale²)."""

    rms: float = 0.0
    scale: float = math.inf
    """In pixels."""


class MaskedImage:
    """Pixels with their sources masked. `width` is a star's σ, and `area` the factor by which
    correlated noise raises the variance of a wide sum."""

    def __init__(
        self, values: Array, weights: Array, width: float = USUAL_WIDTH, area: float = 1.0
    ) -> None:
        good = weights > 0
        if good.sum() < MIN_BLANK:
            raise InputError("too few good pixels to estimate the sky. Add a sky column.")
        # About zero and in units of the noise, any image fits in single precision.
        self._unit, self._zero = typical_noise(weights), float(np.median(values[good][::7]))
        scaled = (values.astype(float) - self._zero) / self._unit
        self._values = np.where(good, scaled, np.nan).astype(np.float32)
        with np.errstate(divide="ignore"):
            variances = (self._unit**-2 / weights.astype(float)).astype(np.float32)
        # The map may be wrong, unless it has been scaled to fit the correlated noise.
        factor = (area == 1 and rough_noise(self._values, np.sqrt(variances))) or 1.0
        self._variances, self._noise = variances * factor**2, factor * math.sqrt(area)
        self._width = width
        self.mask: SourceMask = mask_sources(self._values, self._variances, width)

    def sky(self, cell: int = PATCH) -> tuple[Surface, float]:
        """The sky on a mesh, and its rms error."""
        # Where no error shows, it is for the `sky` calibration to assume one.
        estimator = SkyMesh(size=cell, noise_fraction=0.0)
        estimate, blank = estimate_sky(
            estimator, self._values, self._variances, self.mask, self._noise, self._width
        )
        # The light just outside the masks is a measure of the wings that were taken for sky.
        sources = np.isfinite(self._values) & ~blank
        far = blank & ~ndimage.maximum_filter(sources, 2 * round(3 * self._width) + 1)
        residuals = self._values - estimate.sky.image(*(slice(0, side) for side in blank.shape))
        wings = max(-float(residuals[far].mean()), 0.0) if far.any() else self._noise
        sky = Surface(self._zero + self._unit * estimate.sky.nodes, cell)
        return sky, self._unit * math.hypot(estimate.error, wings)

    def fine_sky(self) -> Surface:
        """A sky that follows cirrus, fringes and scattered light."""
        return self.sky(max(FINE_CELL, max(self._values.shape) // MOST_CELLS))[0]

    def structure(self) -> Structure:
        """Of an image that is less its sky. It has no rms unless it is sure."""
        if not self.mask.structured:
            return Structure()
        # Unlike cirrus, the halo of a bright star or a galaxy has no dips to match its peak.
        means, counts = cell_means(self._values, np.isfinite(self._values), FINE_CELL)
        low, middle, high = np.quantile(means[counts > 0], [0.16, 0.5, 0.84])
        if self._zero + self._unit * low > 0 or middle - low < (high - middle) / 2:
            return Structure()
        sky = self.fine_sky()
        # For this covariance, the slope along either axis has the rms of the field over its scale.
        steps = np.append(np.diff(sky.nodes, axis=0), np.diff(sky.nodes, axis=1))
        rms, step = float(mad_std(sky.nodes)), float(mad_std(steps))
        return Structure(rms, sky.cell * rms / step) if step else Structure()


def blank_pixels(values: Array, weights: Array, width: float = USUAL_WIDTH) -> Array:
    """The good pixels that are far from any source."""
    good = weights > 0
    return MaskedImage(values, weights, width).mask.blank if good.sum() >= MIN_BLANK else good
