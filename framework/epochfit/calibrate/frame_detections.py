"""The bright spots on one frame, their sizes, and which of them could be stars."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.spatial import KDTree

from epochfit.arrays import Array
from epochfit.estimation.filters import local_maxima
from epochfit.render.moments import adaptive_moments

MAX_DETECTIONS = 20_000
# Pixels. A cosmic ray is no wider than this across its track, and no recorded PSF is narrower.
SHARPEST = 0.45
# How far a star's ln size, or either ellipticity, strays from the others' across a frame.
STAR_SPREAD = 0.04
LEAST_STAR_SNR = 12.0


@dataclass(frozen=True, eq=False)
class FrameDetections:
    """Peaks, from the brightest down."""

    pixels: Array
    """(n, 2): 0-based x and y."""
    snr: Array
    moments: Array
    """(n, 3): xx, xy and yy of the best Gaussian; NaN where none fits."""
    whole: Array
    """(n,): whether the core is clear of masked pixels and of the edge."""
    fluxes: Array
    """(n,): that Gaussian's, which is a rough flux for stars and galaxies alike."""

    def __len__(self) -> int:
        return len(self.snr)

    def __getitem__(self, which: Array | slice) -> Self:
        return type(self)(*(values[which] for values in vars(self).values()))

    @property
    def shapes(self) -> Array:
        """(n, 3): ln σ, and the two shears."""
        return shapes_of(self.moments)

    @property
    def sharp(self) -> Array:
        """Which are too narrow to be light from the sky."""
        xx, xy, yy = self.moments.T
        return (xx + yy) / 2 - np.hypot((xx - yy) / 2, xy) < SHARPEST**2


def shapes_of(moments: Array) -> Array:
    """(..., 3): ln σ and the two shears, for second moments (..., 3)."""
    xx, xy, yy = np.moveaxis(moments, -1, 0)
    root = np.sqrt(xx * yy - xy**2)
    trace = xx + yy + 2 * root
    return np.stack([np.log(root) / 2, (xx - yy) / trace, 2 * xy / trace], axis=-1)


def find_detections(
    values: Array, significance: Array, width: float, threshold: float, most: int = MAX_DETECTIONS
) -> FrameDetections:
    """The peaks of a `significance` image that was smoothed over `width` pixels."""
    y, x = local_maxima(significance, threshold)
    order = np.argsort(-significance[y, x], kind="stable")[:most]
    y, x = y[order], x[order]
    pixels, moments = np.c_[x, y].astype(float), np.full((len(x), 3), np.nan)
    complete, fluxes, half = np.zeros(len(x), bool), np.full(len(x), np.nan), int(6 * width + 6)
    for i, (column, row) in enumerate(zip(x.tolist(), y.tolist(), strict=True)):
        left, top = max(column - half, 0), max(row - half, 0)
        stamp = values[top : row + half + 1, left : column + half + 1].astype(float)
        bad = np.isnan(stamp)
        stamp[bad] = 0
        guess = np.array([column - left, row - top, width**2, 0, width**2])
        cx, cy, xx, xy, yy = adaptive_moments(stamp, guess)
        size = np.sqrt(max(xx, yy))
        # A fit that has slid onto a neighbour says nothing of this peak.
        if np.hypot(cx - guess[0], cy - guess[1]) < 0.7 + 0.6 * size and size < half / 2:
            pixels[i], moments[i] = (cx + left, cy + top), (xx, xy, yy)
            r, i0, j0 = int(1.5 * size + 1), round(cx), round(cy)
            core = bad[max(j0 - r, 0) : j0 + r + 1, max(i0 - r, 0) : i0 + r + 1]
            complete[i] = core.size == (2 * r + 1) ** 2 and not core.any()
            dx, dy = np.arange(stamp.shape[1]) - cx, np.arange(len(stamp))[:, None] - cy
            squares = (yy * dx**2 - 2 * xy * dx * dy + xx * dy**2) / (xx * yy - xy**2)
            fluxes[i] = 2 * np.vdot(stamp, np.exp(-squares / 2))
    detections = FrameDetections(
        pixels, significance[y, x].astype(float), moments, complete, fluxes
    )
    twins = KDTree(pixels).query_pairs(max(width, 1.0), output_type="ndarray")
    return detections[~np.isin(np.arange(len(detections)), twins[:, 1])]


def shape_errors(snr: Array) -> Array:
    """How far a star's ln size or shear may be from the frame's usual one, as an rms."""
    return np.hypot(1.5 / snr, STAR_SPREAD)


def stellar_locus(detections: FrameDetections) -> Array | None:
    """The ln size and shears that several detections share, and that few are smaller than."""
    detections = detections[
        detections.whole & ~detections.sharp & (detections.snr > LEAST_STAR_SNR)
    ][:400]
    if not len(detections):
        return None
    shapes, errors = detections.shapes, shape_errors(detections.snr)
    votes = np.minimum(detections.snr / 40, 1) ** 2
    apart = (shapes[None] - shapes[:, None]) / np.hypot(errors, STAR_SPREAD)[:, None]
    alike = votes * np.exp(-0.5 * (apart**2).sum(axis=2))
    # Nothing on the sky is smaller than a star.
    best = np.argmax(alike.sum(axis=1) - 2 * (apart[..., 0] < -3) @ votes)
    return np.average(shapes, axis=0, weights=alike[best])
