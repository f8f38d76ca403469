"""An exposure that is one whole image."""

from dataclasses import dataclass

import numpy as np

from epochfit.plugin import Array, Exposure, ExposureInfo, PsfImage
from epochfit_plugins.readers.mapping import GridMapping, SkyMapping
from epochfit_plugins.readers.pixels import Pixels
from epochfit_plugins.readers.psfs import PsfModel


@dataclass(frozen=True, eq=False)
class ImageExposure(Exposure):
    """Pixels, their place on the sky, and their PSF."""

    info: ExposureInfo
    pixels: Pixels
    mapping: GridMapping | SkyMapping
    psf: PsfModel

    def locate(self, rows: Array, positions: Array) -> tuple[Array, Array]:
        return self.mapping.locate(positions)

    def cut(self, rows: Array, boxes: Array) -> list[tuple[Array, Array]]:
        return self.pixels.cut(boxes, self.info.flux_scale)

    def psfs(self, rows: Array, pixels: Array) -> list[PsfImage]:
        return self.psf.at(np.asarray(pixels, dtype=float))
