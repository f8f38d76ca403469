"""An exposure that is one whole image."""

from dataclasses import dataclass

import numpy as np

from epochfit.plugin import Array, ExposureInfo, PsfImage, WholeExposure
from epochfit_plugins.readers.fits.planes import Plane
from epochfit_plugins.readers.headers.mapping import AreaMap, GridMapping, SkyMapping
from epochfit_plugins.readers.images.pixels import Pixels
from epochfit_plugins.readers.psf.psfs import PsfModel


@dataclass(frozen=True, eq=False)
class ImageExposure(WholeExposure):
    """Pixels, their place on the sky, and their PSF."""

    info: ExposureInfo
    pixels: Pixels
    mapping: GridMapping | SkyMapping
    psf: PsfModel
    areas: AreaMap | None = None
    """For an image of surface brightness, in which a larger pixel holds more flux."""

    @property
    def shape(self) -> tuple[int, int]:
        return self.pixels.image.shape

    @property
    def middle(self) -> Array:
        if not isinstance(self.mapping, SkyMapping):
            return np.array(self.shape[::-1]) / 2
        x, y, z = self.mapping.centre
        return np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])

    def whole(self) -> tuple[Array, Array | float]:
        sky = self.pixels.sky
        values = self.pixels.image.whole().astype(float)
        values -= sky.whole() if isinstance(sky, Plane) else sky
        if self.areas is None:
            return values, self.info.flux_scale
        x = np.arange(self.shape[1])
        areas = [
            self.areas.at(np.column_stack([x, np.full(len(x), y)])) for y in range(len(values))
        ]
        return values, self.info.flux_scale * np.array(areas)

    @property
    def circle(self) -> tuple[float, float, float] | None:
        if not isinstance(self.mapping, SkyMapping):
            return None
        (x, y, z), half = self.mapping.centre, min(self.mapping.radius / 2, 1)
        ra, dec, radius = np.degrees([np.arctan2(y, x), np.arcsin(z), 2 * np.arcsin(half)]).tolist()
        return ra, dec, radius

    def locate(self, rows: Array, positions: Array) -> tuple[Array, Array]:
        return self.mapping.locate(positions)

    def cut(self, rows: Array, boxes: Array) -> list[tuple[Array, Array]]:
        boxes = np.asarray(boxes, dtype=np.int64).reshape(-1, 4)
        stamps = self.pixels.cut(boxes, self.info.flux_scale)
        if self.areas:
            areas = self.areas.at(boxes[:, :2] + (boxes[:, 2:] - 1) / 2)
            for (values, weights), area in zip(stamps, areas.tolist(), strict=True):
                values *= area
                weights /= area**2
        return stamps

    def psfs(self, rows: Array, pixels: Array) -> list[PsfImage]:
        return self.psf.at(np.asarray(pixels, dtype=float))
