"""Detectors: from the sum of all the frames to the positions of sources."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from epochfit.arrays import Array
from epochfit_registry import InputError, Plugin


@dataclass(frozen=True, eq=False)
class DetectionImage:
    """A tile of sky. Each frame was filtered by its own PSF, resampled, weighted and summed."""

    bands: tuple[str, ...]
    flux: Array
    """(band, ny, nx): the flux in nJy of a point source at each pixel; 0 off the frames."""
    weight: Array
    """(band, ny, nx): its inverse variance; 0 off the frames."""
    seeing: float
    """The PSF's typical FWHM, in the tile's pixels."""


class Detector(Plugin):
    """Finds sources for `prepare`."""

    kind: ClassVar[str] = "detector"

    @abstractmethod
    def detect(self, image: DetectionImage) -> Array:
        """(source, 2): each one's 0-based pixel (x, y) on the tile."""


def checked_detections(detector: Detector, image: DetectionImage) -> Array:
    """(source, 2): what a detector finds, if that is as its contract says."""
    pixels = np.asarray(detector.detect(image), float)
    if pixels.size and (pixels.shape[1:] != (2,) or not np.isfinite(pixels).all()):
        raise InputError(f"the detector '{detector.name}' must return finite pixels (source, 2).")
    return pixels.reshape(-1, 2)


def excess_scatter(snr: Array, covered: Array) -> float:
    """The scatter of a S/N image on its faint side, where sources do not reach; at least 1."""
    sample = snr[covered][:: snr.size // 2**19 + 1]
    return max(float(np.ptp(np.quantile(sample, [0.0668, 0.3085]))), 1.0) if len(sample) else 1.0
