"""A noise map that was made from each pixel's own counts, and so follows its fluctuations.

Such a map gives low pixels the most weight, which takes about one photon from every pixel of a
fit. The cure is to take the counts out of the map, and to add the photon noise of the model.
"""

from dataclasses import dataclass, replace

import numpy as np

from epochfit.plugin import Array

# One photon, as a share of a pixel's noise. At this a star's flux is low by a fifth of its error.
NEGLIGIBLE = 0.03
# Correlations between the map and the image, from pixel to pixel. Gehrels' formula and a varying
# flat field stay above the first; a map that is smooth, or holds only sources, is below the second.
TIGHT, LOOSE = 0.9, 0.4
FEW_COUNTS = 15  # A pixel with this mean is empty once in three million.
_MIN_PAIRS = 100


@dataclass(frozen=True)
class CountedNoise:
    """A variance of `sky_variance` + `photon` × (value − sky), in the image's units."""

    photon: float
    """The value of one photon, which is 1 / gain."""
    sky: float
    sky_variance: float
    floor: float
    """The least variance in the map, if it was clipped there; otherwise 0."""
    correlation: float

    @classmethod
    def of(cls, values: Array, variances: Array, sky: float | None) -> "CountedNoise | None":
        """From a sample, with NaN at bad pixels; None if the map does not bias a fit.

        `sky` is the level in `values` of blank sky, if that is known.
        """
        known = np.isfinite(values) & np.isfinite(variances)
        if known.sum() < _MIN_PAIRS:
            return None
        # The faint pixels alone, as a map ought to follow the light of sources.
        low, high = np.quantile(values[known], [0.05, 0.95])
        # Where most pixels are empty, those of one and two photons must count as faint.
        ceiling = max(2 * high - low, np.unique(values[known])[:3][-1])
        faint = known & (values <= ceiling)
        least = max(float(variances[known].min()), 0.0)
        floor = least if len(np.unique(values[known & (variances == least)])) > 1 else 0.0
        if floor:
            # The line still goes through the highest value at the floor.
            at_floor = variances == floor
            faint &= ~at_floor | (values == values[known & at_floor].max())
        # Second differences, in which gradients cancel.
        steps, changes = np.diff(values[faint], 2), np.diff(variances[faint], 2)
        if len(steps) < _MIN_PAIRS or not (steps.any() and changes.any()):
            return None
        photon = float(steps @ changes / (steps @ steps))
        correlation = float(photon * np.sqrt((steps @ steps) / (changes @ changes)))
        if sky is None:
            sky = float(values[(known | (values == 0)) & (values <= ceiling)].mean())
        level = float(np.median((variances - photon * (values - sky))[faint]))
        if correlation < LOOSE or photon**2 < NEGLIGIBLE**2 * level:
            return None
        return cls(photon, sky, level, floor, correlation)

    @property
    def is_curable(self) -> bool:
        """Whether the counts can be taken out of the map."""
        return self.correlation > TIGHT and self.sky_variance > 0

    def with_sky(self, sky: float) -> "CountedNoise":
        """The same relation, about a better estimate of the sky."""
        level = self.sky_variance + self.photon * (sky - self.sky)
        return replace(self, sky=sky, sky_variance=level) if level > 0 else self

    def without_counts(self, variances: Array, values: Array) -> Array:
        """The variances that blank sky would have. `values` are less the sky."""
        level = self.sky_variance
        smooth = variances - self.photon * values
        # An error in `photon` could leave a bright star with none. The model's photons restore it.
        smooth = np.where(variances == self.floor, level, np.maximum(smooth, level / 4))
        valid = variances > 0
        if level < FEW_COUNTS * self.photon**2:
            # An empty pixel is data, though its variance is zero, or its weight was set to zero.
            empty = np.abs(level + self.photon * values) < max(level, self.photon**2) / 2
            lacking = ~valid | np.isinf(variances)
            smooth[lacking] = np.where(empty[lacking], level, np.nan)
            return smooth
        return np.where(valid, smooth, np.nan)
