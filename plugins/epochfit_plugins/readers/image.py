"""An exposure that is one whole image."""

from dataclasses import dataclass

import numpy as np

from epochfit.plugin import Array, Exposure, ExposureInfo, PsfImage
from epochfit_plugins.readers.mapping import AreaMap, GridMapping, SkyMapping
from epochfit_plugins.readers.pixels import Pixels
from epochfit_plugins.readers.psfs import PsfModel


@dataclass(frozen=True, eq=False)
class ImageExposure(Exposure):
    """Pixels, their place on the sky, and their PSF."""

    info: ExposureInfo
    pixels: Pixels
    mapping: GridMapping | SkyMapping
    psf: PsfModel
    areas: AreaMap | None = None
    """For an image of surface brightness, in which a larger pixel holds more flux."""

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
