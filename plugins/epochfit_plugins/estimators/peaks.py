"""Peaks of the matched-filtered sum of the frames."""

import numpy as np
from pydantic import Field
from scipy.cluster.hierarchy import DisjointSet
from scipy.spatial import KDTree

from epochfit.plugin import Array, DetectionImage, Detector

# A single band is searched too, at a threshold this much higher, which pays for the extra trials.
BAND_MARGIN = 0.5
STEPS = [(dy, dx) for dy in (-1, 0, 1) for dx in (-1, 0, 1) if dy or dx]


class Peaks(Detector):
    """Significant peaks in the sum of all bands, and in each band alone."""

    name = "peaks"

    threshold: float = Field(5.0, gt=0)
    """The least S/N of a point source, in all bands together."""
    prominence: float = Field(3.0, ge=0)
    """The least S/N by which a peak rises above the pass that joins it to a higher one."""
    contrast: float = Field(0.05, ge=0, lt=1)
    """That rise must also be this share of the peak's height."""

    def detect(self, image: DetectionImage) -> Array:
        weight = image.weight.sum(axis=0)
        total = (image.flux * image.weight).sum(axis=0) / np.sqrt(np.where(weight > 0, weight, 1))
        # Sources too faint to detect are noise that the bands share.
        low, high = np.quantile(total[weight > 0], [0.0668, 0.3085]) if weight.any() else (0, 1)
        found = self._peaks(total / max(high - low, 1), self.threshold)
        for flux, weight in zip(image.flux, image.weight, strict=True):
            if len(image.bands) > 1:
                own = self._peaks(flux * np.sqrt(weight), self.threshold + BAND_MARGIN)
                found = np.concatenate(
                    [found, own[KDTree(found).query(own)[0] > 1.5 * image.seeing]]
                )
        return found

    def _peaks(self, snr: Array, threshold: float) -> Array:
        """Floods the image from the top down, and keeps the peaks that stand out when they join."""
        snr = np.pad(snr, 1, constant_values=-np.inf)
        floor = max(threshold - self.prominence, threshold / 4)
        places = np.flatnonzero(snr > floor)
        flat, steps = snr.ravel(), [dy * snr.shape[1] + dx for dy, dx in STEPS]
        uphill = places.copy()
        for step in steps:
            uphill = np.where(flat[places + step] > flat[uphill], places + step, uphill)
        summit = np.full(snr.size, -1)
        summit[places] = uphill
        while not np.array_equal(further := summit[summit[places]], summit[places]):
            summit[places] = further
        passes = []
        for step in steps[4:]:
            edge = places[(summit[places + step] >= 0) & (summit[places + step] != summit[places])]
            heights = np.minimum(flat[edge], flat[edge + step])
            passes.append(np.c_[heights, summit[edge], summit[edge + step]])
        kept = self._prominent(flat, np.unique(summit[places]), np.concatenate(passes))
        kept = kept[flat[kept] > threshold]
        y, x = np.divmod(kept, snr.shape[1])
        shifts = [
            _vertex(*(flat[kept + k * step] for k in (-1, 0, 1))) for step in (1, snr.shape[1])
        ]
        return np.c_[x + shifts[0], y + shifts[1]] - 1

    def _prominent(self, heights: Array, peaks: Array, passes: Array) -> Array:
        """`passes` (n, 3) hold a height, and the two peaks that it lies between."""
        passes = passes[np.argsort(-passes[:, 0], kind="stable")]
        pairs = np.sort(passes[:, 1:].astype(np.int64), axis=1)
        first = np.sort(np.unique(pairs[:, 0] * len(heights) + pairs[:, 1], return_index=True)[1])
        ranges, dropped = DisjointSet(peaks.tolist()), []
        highest = {peak: peak for peak in peaks.tolist()}
        for level, (a, b) in zip(passes[first, 0].tolist(), pairs[first].tolist(), strict=True):
            if ranges.connected(a, b):
                continue
            lower, higher = sorted(
                (highest[ranges[a]], highest[ranges[b]]), key=heights.__getitem__
            )
            if heights[lower] - level < max(self.prominence, self.contrast * heights[lower]):
                dropped.append(lower)
            ranges.merge(a, b)
            highest[ranges[a]] = higher
        return np.setdiff1d(peaks, np.array(dropped, int))


def _vertex(before: Array, at: Array, after: Array) -> Array:
    """Where the parabola through three samples peaks, from the middle one."""
    inside = np.isfinite(before + after) & (before + after < 2 * at)
    before, after = np.where(inside, before, at - 1), np.where(inside, after, at - 1)
    return (after - before) / (2 * (2 * at - before - after))
