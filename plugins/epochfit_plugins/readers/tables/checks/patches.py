"""A bounded part of an exposure about its listed sources, and the peaks of light in it."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from epochfit.estimation import FWHM_PER_SIGMA, rough_sky, significance
from epochfit.plugin import Array, DetectionImage
from epochfit_plugins.estimators.peaks import Peaks as PeakDetector
from epochfit_plugins.readers.images.pixels import Pixels

SIDE = 512  # pixels: the patches of one exposure have the area of this square
MAX_PATCHES = 16
MAX_PEAKS = 200
DETECTION = 5.0  # sigma, which noise reaches about once in ten such squares


@dataclass(frozen=True)
class Patch:
    """A box of pixels, less the sky, in nJy."""

    corner: Array
    """The image's (x, y) at the first pixel."""
    values: Array
    weights: Array
    significance: Array
    """The signal-to-noise ratio of a star at each pixel; NaN where there are too few data."""

    def holds(self, places: Array, margin: float = 0.0) -> Array:
        """Which `places` (n, 2) of the image are inside by at least `margin` pixels."""
        inside = places - self.corner + 0.5
        return ((inside >= margin) & (inside < np.array(self.values.shape[::-1]) - margin)).all(1)


@dataclass(frozen=True)
class Peaks:
    """Local maxima of a star's signal-to-noise ratio, the highest first."""

    places: Array
    """(n, 2): the image's (x, y)."""
    heights: Array


def cut_patches(pixels: Pixels, scale: float, listed: Array, fwhm: float) -> list[Patch]:
    """A small image whole, or patches about some of the `listed` pixels (n, 2)."""
    boxes = _boxes(np.array(pixels.image.shape[::-1]), listed)
    return [
        Patch(box[:2], values, weights, _significance(values, weights, fwhm))
        for box, (values, weights) in zip(boxes, pixels.cut(boxes, scale), strict=True)
    ]


def find_peaks(patches: list[Patch], fwhm: float) -> Peaks:
    """The highest peaks. Hot pixels and thin tracks are left out."""
    places, heights = [np.zeros((0, 2))], [np.zeros(0)]
    detector = PeakDetector.model_validate({"threshold": DETECTION})
    for index, patch in enumerate(patches):
        snr = np.nan_to_num(patch.significance)
        found = detector.detect(DetectionImage(("",), snr[None], np.ones_like(snr)[None], fwhm))
        found = found[patch.holds(found + patch.corner, 1)]
        x, y = np.rint(found).astype(int).clip(1, np.subtract(snr.shape[::-1], 2)).T
        found, kept = found + patch.corner, np.ones(len(x), bool)
        for dy, dx in ((0, 1), (1, 0)):
            beside = patch.values[y - dy, x - dx] + patch.values[y + dy, x + dx]
            kept &= beside > 0.15 * patch.values[y, x]
        for earlier in patches[:index]:
            kept &= ~earlier.holds(found, 1)
        places.append(found[kept])
        heights.append(snr[y, x][kept])
    order = np.argsort(-np.concatenate(heights))[:MAX_PEAKS]
    return Peaks(np.concatenate(places)[order], np.concatenate(heights)[order])


def significance_at(patches: list[Patch], places: Array) -> Array:
    """At each of the `places` (n, 2); NaN where there is no patch, or no data."""
    ratios = np.full(len(places), np.nan)
    for patch in patches:
        inside = patch.holds(places)
        x, y = np.floor(places[inside] - patch.corner + 0.5).astype(int).T
        ratios[inside] = patch.significance[y, x]
    return ratios


def _boxes(size: Array, listed: Array) -> Array:
    """Rows of (x0, y0, nx, ny), all on an image of this `size` (nx, ny)."""
    if size.prod() <= SIDE**2:
        return np.array([[0, 0, *size]])
    centres = listed[:: math.ceil(len(listed) / MAX_PATCHES)] if len(listed) else size[None] / 2
    sides = np.minimum(SIDE // math.ceil(math.sqrt(len(centres))), size)
    corners = np.clip(np.rint(centres - sides / 2).astype(int), 0, size - sides)
    return np.c_[corners, np.tile(sides, (len(corners), 1))]


def _significance(values: Array, weights: Array, fwhm: float) -> Array:
    good, width = weights > 0, fwhm / FWHM_PER_SIGMA
    if not good.any():
        return np.full(values.shape, np.nan)
    scaled = np.where(good, values * np.sqrt(weights), np.nan).astype(np.float32)
    snr = significance(scaled - rough_sky(scaled), np.ones_like(scaled), width)[0]
    cover = ndimage.uniform_filter(good.astype(np.float32), 2 * round(width) + 1)
    return np.where(cover > 0.5, snr, np.nan)
