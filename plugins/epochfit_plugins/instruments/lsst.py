"""The FITS exposures of the LSST Science Pipelines."""

import json
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from epochfit.plugin import Array, FitsFile, Hdu, Instrument, Observation, PsfImage
from epochfit_plugins.instruments.headers import bits, is_from_lsst_pipelines

# Each file numbers its own mask planes. The others, such as DETECTED and EDGE, mark sound pixels.
BAD_PLANES = ("BAD", "SAT", "SATURATED", "NO_DATA", "SUSPECT", "STREAK", "UNMASKEDNAN")
# On a coadd these mean only that some input was hit.
REPAIRED_PLANES = ("INTRP", "INTERPOLATED", "CR", "COSMIC_RAY")
_NJY_ZEROPOINT = 31.4


class Lsst(Instrument):
    """Exposures and coadds from the LSST pipelines: Rubin's and Hyper Suprime-Cam's."""

    name: ClassVar[str] = "lsst"

    def recognizes(self, file: FitsFile) -> bool:
        return is_from_lsst_pipelines(file)

    def observations(self, file: FitsFile) -> Iterator[Observation]:
        planes = file.images()
        # The oldest files name no HDU, and hold the image, the mask and the variance in turn.
        unnamed = len(planes) == 3 and not any(hdu.name for hdu in planes)
        bad = BAD_PLANES + (() if _is_coadd(file) else REPAIRED_PLANES)
        described = _description(file)
        for image in planes[:1] if unnamed else file.images("IMAGE"):
            mask, variance = (
                planes[1:] if unnamed else (file.after(image, n) for n in ("MASK", "VARIANCE"))
            )
            zeropoint, per_second = _zeropoint(file, image)
            yield Observation(
                image=image,
                variance=variance,
                mask=mask,
                mask_bits=_bad_bits(mask, bad) if mask else None,
                unit=image.get("BUNIT") or "count",
                zeropoint=zeropoint,
                per_second=per_second,
                psf=_psf_cells(file),
                band=None if image.text("BAND", "FILTER") else described.get("band"),
            )

    def read_psf(
        self, observation: Observation, file: FitsFile
    ) -> Callable[[float, float], PsfImage] | None:
        if not (hdu := _psf_cells(file)):
            return None
        described = _description(file)
        bounds, images = described["psf"]["bounds"], hdu.data().astype(float)
        first = np.array([bounds["bbox"][axis]["start"] for axis in "yx"])
        sides = np.array([bounds["grid"]["cell_shape"][axis] for axis in "yx"])
        cells = np.argwhere(np.isfinite(images).all(axis=(2, 3)))
        middles = first - described["image"]["yx0"] + (cells + 0.5) * sides - 0.5
        return _CellPsfs(images[tuple(cells.T)], middles)


@dataclass(frozen=True, eq=False)
class _CellPsfs:
    """A coadd's PSF is constant in each cell. A cell that has none takes the nearest."""

    images: Array
    middles: Array
    """(cell, [y, x]), in the image's pixels."""

    def __call__(self, x: float, y: float) -> PsfImage:
        return PsfImage(self.images[np.square(self.middles - (y, x)).sum(axis=1).argmin()])


def _psf_cells(file: FitsFile) -> Hdu | None:
    in_cells = "cell_coadd" in file.text("DATAMODL")
    return next((hdu for hdu in file if in_cells and hdu.name == "PSF"), None)


def _description(file: FitsFile) -> dict[str, Any]:
    """What the files of `lsst.images` keep as JSON, in place of keywords."""
    table = next((hdu for hdu in file if hdu.name == "JSON"), None)
    return json.loads(bytes(table.data()[0][0])) if table else {}


def _is_coadd(file: FitsFile) -> bool:
    """A single exposure may list a coadd's planes too, but also has a detector."""
    if kind := file.text("DATAMODL", "LSST BUTLER DATASETTYPE"):
        return "coadd" in kind.lower()
    # An id of 0 means that the file has no such part.
    if file.text("DETECTOR_ID") not in ("", "0"):
        return False
    planes = file.text("MP_INEXACT_PSF", "MP_CLIPPED", "MP_REJECTED", "MP_SENSOR_EDGE")
    inputs = any("COADD" in hdu.name + hdu.text("AR_NAME").upper() for hdu in file)
    return bool(planes) or inputs or file.text("COADD_INPUTS_ID") not in ("", "0")


def _bad_bits(mask: Hdu, planes: tuple[str, ...]) -> int:
    """A plane's bit is in `MP_name`, or its name and value are in `MSKNnnnn` and `MSKMnnnn`."""
    numbers = (mask.number(f"MP_{plane}") for plane in planes)
    listed = (key for key, name in mask.headers[0]["MSKN*"].items() if name in planes)
    values = {int(mask.get(key.replace("MSKN", "MSKM")) or 1 << int(key[4:])) for key in listed}
    return bits(*(int(number) for number in numbers if number is not None)) | sum(values)


def _zeropoint(file: FitsFile, image: Hdu) -> tuple[float | None, bool]:
    """The zero point, and whether it is for one second, as MAGZERO is."""
    if "jy" in image.text("BUNIT").lower():
        return None, False
    if (nanojanskys := _photo_calib(file)) > 0:
        return _NJY_ZEROPOINT - 2.5 * math.log10(nanojanskys), False
    if (counts := image.number("FLUXMAG0") or 0.0) > 0:
        return 2.5 * math.log10(counts), False
    # The pipelines write these beside their own MAGZERO. DECam's is for the whole exposure.
    own = file.text("MAGZERO_NOBJ", "MAGZERO_RMS") or file.text("INSTRUME").upper() != "DECAM"
    return image.number("MAGZERO"), bool(own)


def _photo_calib(file: FitsFile) -> float:
    """The mean nJy in a count, or 0. A coadd also keeps those of all its inputs."""
    tables = [hdu for hdu in file if "PHOTOCALIB" in (hdu.name, hdu.text("AR_NAME").upper())]
    index = next((hdu for hdu in file if hdu.name == "ARCHIVE_INDEX"), None)
    if not tables:
        return 0.0
    row = 0
    if index and (wanted := index.number("PHOTOCALIB_ID")):
        entries = index.data()
        row = int(entries["row0"][entries["id"] == wanted][0])
    return float(tables[0].data()["calibrationMean"][row])
