"""One MEDS file: its catalogue, and the cut-outs of each of its images.

The format is described at https://github.com/esheldon/meds/wiki/MEDS-Format. Its u points west
and its v north, as our tangent plane does.
"""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from epochfit.plugin import Array, InputError, limits
from epochfit_plugins.readers.fits.fits_files import Files, Hdu, split_reference
from epochfit_plugins.readers.fits.planes import FitsPlane
from epochfit_plugins.readers.headers import keywords
from epochfit_plugins.readers.headers.bands import Filter, band_name
from epochfit_plugins.readers.images.pixels import Pixels
from epochfit_plugins.readers.meds.cutouts import CUTOUT

MAX_BOX_SIZE = 8192  # pixels
_EXTENSIONS = ("OBJECT_DATA", "IMAGE_INFO", "IMAGE_CUTOUTS", "WEIGHT_CUTOUTS", "PSF")
_JACOBIAN = ("dudcol", "dudrow", "dvdcol", "dvdrow")
_COLUMNS = (
    *("id", "ra", "dec", "ncutout", "box_size", "file_id", "start_row", "psf_start_row"),
    *("cutout_row", "cutout_col", "orig_start_row", "orig_start_col", *_JACOBIAN),
)
_BAND_IN_NAME = re.compile(r"[_-]([A-Za-z])[_-]meds|meds[_-]([A-Za-z])[._-]")


class MedsFile:
    """The tables are read at once, and the pixels are left on disk."""

    def __init__(self, given: Path, files: Files, mask_bits: int | None) -> None:
        self.path, _ = split_reference(given.parent, given.name)
        hdus = {hdu.name: hdu for hdu in files.hdus(self.path)}
        if missing := [name.lower() for name in _EXTENSIONS if name not in hdus]:
            raise InputError(f"{self.path}: a MEDS file needs the HDUs {', '.join(missing)}.")
        if hdus["PSF"].gzipped:
            raise InputError(f"{self.path}: gunzip this file. MEDS files are packed with fpack.")
        if hdus["OBJECT_DATA"].axes[1] > limits.MAX_SOURCES:
            raise InputError(f"{self.path}: more than {limits.MAX_SOURCES:,} objects.")
        self.objects = _columns(hdus["OBJECT_DATA"])
        self.images = _columns(hdus["IMAGE_INFO"])
        self.image_count = hdus["IMAGE_INFO"].axes[1]
        self._metadata = _columns(hdus["METADATA"]) if "METADATA" in hdus else {}
        self._header = keywords.Keywords((hdus["IMAGE_CUTOUTS"].header, hdus["PSF"].primary))
        sized = "psf_row_size" in self.objects
        self._psf_sides = ("psf_row_size", "psf_col_size") if sized else ("psf_box_size",) * 2
        if missing := [name for name in (*_COLUMNS, *self._psf_sides) if name not in self.objects]:
            raise InputError(f"{self.path}: object_data lacks the columns {', '.join(missing)}.")
        planes = {
            name: FitsPlane.of(hdu, flat=True)
            for name, hdu in hdus.items()
            if hdu.axes and not hdu.is_table
        }
        self.psf = planes["PSF"]
        image, weight = planes["IMAGE_CUTOUTS"], planes["WEIGHT_CUTOUTS"]
        mask = planes.get("BMASK_CUTOUTS")
        if weight.shape != image.shape or (mask and mask.shape != image.shape):
            raise InputError(f"{self.path}: its image, weight and bmask HDUs differ in length.")
        self.pixels = Pixels(image, weight, "weight", mask, mask_bits)

    def filter(self) -> Filter:
        """From the metadata, the header, or a name such as `tile_r_meds.fits`."""
        if "band" in self._metadata:
            return Filter(band_name(self._metadata["band"][0]), "the metadata")
        if self._header.get("BAND") or self._header.get("FILTER"):
            return Filter.of(self._header)
        if match := _BAND_IN_NAME.search(self.path.name):
            return Filter(band_name(match[1] or match[2]), "the name")
        raise InputError(f'{self.path}: no band is stated. Write files = {{ r = "..." }}.')

    def image_cell(self, column: str, image: int, default: Any) -> Any:
        """A cell of image_info."""
        return self.images[column][image].item() if column in self.images else default

    def zeropoint(self, image: int) -> tuple[float, str]:
        """The cut-outs' zero point, and its origin. They have been multiplied by `scale`."""
        if "magzp_ref" in self._metadata and self._metadata["magzp_ref"][0] > 0:
            return float(self._metadata["magzp_ref"][0]), "magzp_ref"
        original, scale = self.image_cell("magzp", image, 0), self.image_cell("scale", image, 1)
        if not (original > 0 and scale > 0):
            raise InputError(f"{self.path}: no magzp_ref or magzp. Give the reader a zeropoint.")
        return original + 2.5 * math.log10(scale), "magzp and scale"

    def cutouts(self, rows: Array, *, skip_first: bool) -> dict[int, Array]:
        """The cut-outs of each image, by its row of image_info. `rows` number the objects."""
        counts = self.objects["ncutout"]
        width = self.objects["file_id"].reshape(len(counts), -1).shape[1]
        self._require(counts <= width, np.arange(len(counts)), "ncutout is too large")
        slot = np.arange(width)
        owners, slots = np.nonzero((slot < counts[:, None]) & (slot >= skip_first))

        def take(*names: str) -> Array:
            columns = (self.objects[name] for name in names)
            return np.stack([c[owners, slots] if c.ndim > 1 else c[owners] for c in columns], -1)

        cutouts = np.zeros(len(owners), CUTOUT)
        cutouts["row"], cutouts["position"] = rows[owners], take("ra", "dec")
        cutouts["corner"] = take("orig_start_col", "orig_start_row")
        cutouts["pixel"] = cutouts["corner"] + take("cutout_col", "cutout_row")
        cutouts["jacobian"] = take(*_JACOBIAN).reshape(-1, 2, 2)
        numbers = take("box_size", "start_row", "psf_start_row", "file_id").astype(np.int64)
        cutouts["side"], cutouts["start"], cutouts["psf_start"], images = numbers.T
        cutouts["psf_shape"] = take(*self._psf_sides)
        cutouts["psf_centre"] = (cutouts["psf_shape"] - 1) / 2
        if "psf_cutout_row" in self.objects:
            cutouts["psf_centre"] = take("psf_cutout_row", "psf_cutout_col")
        self._check(cutouts, owners, images)
        order = np.lexsort((cutouts["row"], images))
        cutouts, images = cutouts[order], images[order]
        repeated = (np.diff(images) == 0) & (np.diff(cutouts["row"]) == 0)
        self._require(~repeated, owners[order][1:], "two cut-outs have one file_id")
        numbered, starts = np.unique(images, return_index=True)
        return dict(zip(numbered.tolist(), np.split(cutouts, starts)[1:], strict=True))

    def _check(self, cutouts: Array, owners: Array, images: Array) -> None:
        side, shape, centre = cutouts["side"], cutouts["psf_shape"], cutouts["psf_centre"]
        start, psf_start = cutouts["start"], cutouts["psf_start"]
        determinants = np.linalg.det(np.nan_to_num(cutouts["jacobian"]))
        finite = np.isfinite(np.c_[cutouts["pixel"], cutouts["jacobian"].reshape(-1, 4)])
        requirements = {
            "file_id is not a row of image_info": (images >= 0) & (images < self.image_count),
            f"box_size is not from 1 to {MAX_BOX_SIZE}": (side > 0) & (side <= MAX_BOX_SIZE),
            "start_row is outside image_cutouts": (start >= 0)
            & (start <= self.pixels.image.shape[1] - side**2),
            "the position or Jacobian is unusable": finite.all(axis=1) & (determinants != 0),
            f"the PSF's size is not from 1 to {limits.MAX_PSF_SIDE}, or its centre is outside it": (
                (centre >= 0) & (centre < shape) & (shape <= limits.MAX_PSF_SIDE)
            ).all(axis=1),
            "psf_start_row is outside psf": (psf_start >= 0)
            & (psf_start <= self.psf.shape[1] - shape.prod(axis=1)),
        }
        for reason, met in requirements.items():
            self._require(met, owners, reason)

    def _require(self, met: Array, owners: Array, reason: str) -> None:
        if not met.all():
            raise InputError(f"{self.path}, object_data row {owners[~met][0] + 1}: {reason}.")


def _columns(hdu: Hdu) -> dict[str, Array]:
    columns = {name.lower(): np.asarray(column) for name, column in hdu.table().columns.items()}
    return {
        name: np.char.decode(column, errors="replace") if column.dtype.kind == "S" else column
        for name, column in columns.items()
    }
