"""The listed sources that are on an exposure, without locating the whole list."""

import numpy as np

from epochfit.plugin import Array
from epochfit_plugins.readers.headers.mapping import SkyMapping
from epochfit_plugins.readers.images.image import ImageExposure

CHUNK = 4096  # sources that are located at once


class Nearby:
    """Positions in order of declination."""

    def __init__(self, positions: Array) -> None:
        self._positions = positions[np.argsort(positions[:, 1])]
        self._latitudes = np.ascontiguousarray(self._positions[:, 1])

    def positions(self, exposure: ImageExposure) -> Array:
        """Those in the exposure's range of declination; all of them if it has no WCS."""
        mapping = exposure.mapping
        if not isinstance(mapping, SkyMapping):
            return self._positions
        middle = np.degrees(np.arcsin(mapping.centre[2]))
        reach = np.degrees(2 * np.arcsin(min(mapping.radius / 2, 1)))
        start, stop = np.searchsorted(self._latitudes, [middle - reach, middle + reach])
        return self._positions[start:stop]


def locate_on(exposure: ImageExposure, positions: Array) -> tuple[Array, Array]:
    """As `Exposure.locate`, for only the `positions` that are on the image."""
    pixels, jacobians = exposure.mapping.locate(positions)
    size = np.array(exposure.mapping.shape[::-1])
    on = ((pixels >= -0.5) & (pixels <= size - 0.5)).all(axis=1)
    return pixels[on], jacobians[on]
