"""Cosmic rays, hot pixels and satellites' trails.

Anything that looks like a star is left alone, even if no other frame shows it.
"""

import numpy as np
from scipy import ndimage

from epochfit.arrays import Array
from epochfit.calibrate.extraction import Extraction
from epochfit.calibrate.frame_detections import shape_errors
from epochfit.calibrate.selection import Selection
from epochfit.estimation.drawing import draw_points
from epochfit.estimation.filters import smoothed
from epochfit.interfaces.reader import PsfImage

SIGNIFICANCE, EDGE = 5.0, 2.5  # σ: of a cosmic ray, and of the pixels about it
DIRECTIONS = ((0, 1), (1, 0), (1, 1), (1, -1))
# A trail has so many peaks, and is this many PSF σ long.
TRAIL_PEAKS, TRAIL_LENGTH = 6, 40.0
TRAIL_CONTRAST = 4.0  # its ridge over its flanks, which no galaxy has along such a length
MAX_TRAILS = 5


def find_artefacts(
    values: Array,
    variances: Array,
    photons: float,
    psf: PsfImage,
    extraction: Extraction,
    selection: Selection,
    listed: Array,
) -> Array:
    """(n, 2): the (row, column) of each bad pixel. A unit of light has the variance `photons`."""
    scaled = values / np.sqrt(variances)
    mask = _sharp_pixels(values, variances, scaled, photons, psf)
    x, y = np.rint(extraction.detections.pixels[selection.stars]).astype(int).T
    if mask[y, x].sum() > max(0.1 * len(x), 1):
        mask[:] = False  # The PSF is sharper than it was said to be, so this test is void.
    significance = smoothed(scaled, extraction.width) / np.float32(np.sqrt(extraction.correlation))
    _mask_strays(mask, significance, extraction, selection, listed)
    lone = extraction.detections.pixels[~selection.shared][:300]
    _mask_trails(mask, significance, lone, extraction.width, listed)
    return np.argwhere(mask)


def _sharp_pixels(
    values: Array, variances: Array, scaled: Array, photons: float, psf: PsfImage
) -> Array:
    """Pixels that stand higher above those on either side than any light through this PSF can."""
    offsets = np.array([[0, 0], [0.5, 0], [0, 0.5], [0.35, 0.35], [0.35, -0.35]])
    cores = draw_points(psf.samples, psf.oversampling, 1, offsets)[:, 0]
    y, x = np.nonzero(scaled[1:-1, 1:-1] > SIGNIFICANCE)
    y, x = y + 1, x + 1
    heights, sharp = values[y, x], np.zeros(len(y), bool)
    noise = np.sqrt(variances[y, x] + photons * heights)
    for dy, dx in DIRECTIONS:
        ratios = (cores[:, 1 + dy, 1 + dx] + cores[:, 1 - dy, 1 - dx]) / (2 * cores[:, 1, 1])
        # The margin allows for stars that are a fifth narrower than the frame's middle has them.
        least = 0.9 * np.clip(ratios.min(), 0, 1) ** 1.5
        sides = np.maximum([values[y + dy, x + dx], values[y - dy, x - dx]], -noise).mean(axis=0)
        sharp |= least * heights - sides > SIGNIFICANCE * noise * np.sqrt(least**2 + 0.5)
    mask = np.zeros(values.shape, bool)
    y, x = y[sharp], x[sharp]
    for dy in (-1, 0, 1):
        for dx in (-1, 0, 1):
            mask[y + dy, x + dx] |= scaled[y + dy, x + dx] > EDGE
    return mask


def _mask_strays(
    mask: Array, significance: Array, extraction: Extraction, selection: Selection, listed: Array
) -> None:
    """Patches of light that are not starlike, and of which the other frames show no part."""
    detections = extraction.detections
    assert selection.locus is not None
    unlike = ~(
        np.abs(detections.shapes - selection.locus).max(axis=1) < 4 * shape_errors(detections.snr)
    )
    strays = selection.denied & unlike & detections.whole
    if not strays.any():
        return
    labels = ndimage.label(significance > EDGE)[0]
    size = np.array(mask.shape[::-1])

    def labels_at(pixels: Array) -> Array:
        x, y = np.rint(pixels).astype(int).clip(0, size - 1).T
        return labels[y, x]

    real = [0, *labels_at(detections.pixels[selection.shared]), *labels_at(listed)]
    mask |= np.isin(labels, np.setdiff1d(labels_at(detections.pixels[strays]), real))


def _mask_trails(
    mask: Array, significance: Array, peaks: Array, width: float, listed: Array
) -> None:
    """Straight, narrow ridges through `peaks` that no other frame shows."""
    angles = np.linspace(
        0, np.pi, min(int(np.hypot(*mask.shape) / width) + 90, 1500), endpoint=False
    )
    for _ in range(MAX_TRAILS):
        if len(peaks) < TRAIL_PEAKS:
            return
        normals = np.c_[np.cos(angles), np.sin(angles)]
        distances = np.sort(normals @ peaks.T, axis=1)
        # The most peaks that any strip holds; the rows are set apart so as to search them at once.
        flat = (distances + 4 * sum(mask.shape) * np.arange(len(angles))[:, None]).ravel()
        counts = np.searchsorted(flat, flat + 1.5 * width) - np.arange(len(flat))
        if counts.max() < TRAIL_PEAKS:
            return
        angle, start = divmod(int(counts.argmax()), len(peaks))
        on = np.abs(peaks @ normals[angle] - distances[angle, start] - 0.75 * width) <= width
        origin = peaks[on].mean(axis=0)
        along, across = np.linalg.svd(peaks[on] - origin, full_matrices=False)[2]
        _mask_ridge(mask, significance, origin, along, across, width, listed)
        peaks = peaks[np.abs((peaks - origin) @ across) > 2 * width]


def _mask_ridge(
    mask: Array,
    significance: Array,
    origin: Array,
    along: Array,
    across: Array,
    width: float,
    listed: Array,
) -> None:
    reach, length = int(np.hypot(*mask.shape)), int(TRAIL_LENGTH * width)
    steps, sides = np.arange(-reach, reach), np.arange(-int(20 * width), int(20 * width) + 1)
    points = origin + steps[:, None, None] * along + sides[:, None] * across
    strip = ndimage.map_coordinates(significance, points.T[::-1], order=0, cval=np.nan).T
    middle, flank = len(sides) // 2, int(7 * width)
    excess = strip[:, middle] - TRAIL_CONTRAST * np.fmin(
        *strip[:, [middle - flank, middle + flank]].T
    ).clip(0)
    lit = ndimage.uniform_filter1d((excess > EDGE).astype(float), length) > 0.75
    if lit.sum() < length / 2:
        return
    # A chance line of stars is uneven.
    low, high = np.quantile(np.nan_to_num(strip[lit, middle]), [0.2, 0.7])
    profile = np.median(np.nan_to_num(strip[lit]), axis=0)
    if (
        low < 0.5 * high - 1
        or profile[middle] < TRAIL_CONTRAST * profile[[middle - flank, middle + flank]].max()
    ):
        return
    extent = ndimage.binary_dilation(lit, iterations=length // 4) & np.isfinite(strip[:, middle])
    dark = np.abs(sides[profile < 1])
    half = max(dark.min(initial=sides[-1]), 2 * width)
    ends = steps[extent][[0, -1]]
    # A short trail with a listed source at its middle is that source's own.
    distances = np.linalg.norm(listed - origin - ends.mean() * along, axis=1)
    if distances.min(initial=np.inf) < 0.2 * np.ptp(ends) < 0.05 * min(mask.shape):
        return
    fine = np.arange(-half, half + 0.1, 0.5)
    for shift in (0, 0.5):
        points = origin + (steps[extent, None, None] + shift) * along + fine[:, None] * across
        x, y = np.rint(points).astype(int).clip(0, np.array(mask.shape[::-1]) - 1).reshape(-1, 2).T
        mask[y, x] = True
