"""SDSS, after the data model of its corrected frames and its recipe for the PSF."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy import ndimage

from epochfit.plugin import Array, FitsFile, Hdu, InputError, Instrument, Observation, PsfImage

BANDS = "ugriz"
# Electrons in a count, and the variance of the read-out and the dark current, by camera column.
GAINS = (
    (1.62, 3.32, 4.71, 5.165, 4.745),
    (1.825, 3.855, 4.6, 6.565, 5.155),
    (1.59, 3.845, 4.72, 4.86, 4.885),
    (1.6, 3.995, 4.76, 4.885, 4.775),
    (1.47, 4.05, 4.725, 4.64, 3.48),
    (2.17, 4.035, 4.895, 4.76, 4.69),
)
DARK_VARIANCES = (
    (9.61, 15.6025, 1.8225, 7.84, 0.81),
    (12.6025, 1.44, 1.0, 6.25, 1.0),
    (8.7025, 1.3225, 1.3225, 4.6225, 1.0),
    (12.6025, 1.96, 1.3225, 7.5625, 12.6025),
    (9.3025, 1.1025, 0.81, 7.84, 2.1025),
    (7.0225, 1.8225, 0.9025, 5.0625, 1.21),
)
# What they were before run 1100, and before run 1500.
EARLY_GAINS = {(2, "u"): 1.595}
EARLY_DARK_VARIANCES = {(2, "i"): 5.76, (4, "i"): 6.25, (4, "z"): 9.61, (5, "z"): 1.8225}
# The AB magnitude of one of the survey's nanomaggies, in the bands where it is not 22.5.
_ZEROPOINTS = {"u": 22.46, "z": 22.52}
_ROWS_A_SECOND = 2048 / 53.907456  # of the drift scan
_TAI_MINUS_UTC = 32.0  # seconds; it was within one of this throughout the survey
_PSF_POSITION_SCALE = 1e-3
_FIELD_HDU = 6  # of a psField file


class Sdss(Instrument):
    """SDSS's corrected frames, with the PSF from their `psField` files."""

    name: ClassVar[str] = "sdss"
    site: ClassVar[tuple[float, float]] = (-105.8203, 32.7803)

    def recognizes(self, file: FitsFile) -> bool:
        return all(file.text(key) for key in ("RUN", "CAMCOL", "FILTER"))

    def observations(self, file: FitsFile) -> Iterator[Observation]:
        for image in file.images()[:1]:
            if image.get("FILTER") not in tuple(BANDS):
                return
            if image.number("SOFTBIAS") and "magg" not in image.text("BUNIT").lower():
                raise InputError(
                    "it is an uncalibrated SDSS frame (fpC). Use its frame-*.fits.bz2, from DR8 "
                    "or later."
                )
            psfs = _ps_field(file, image)
            in_nanomaggies = re.match("nano-?magg|nmgy", image.text("BUNIT"), re.IGNORECASE)
            whole = len(file.hdus) > 2 and file.hdus[1].shape == image.shape[1:]
            counts = file.hdus[1].data() if whole else image.number("NMGY")
            yield Observation(
                image=image,
                variance=file.hdus[2] if whole else None,
                gain=None if counts is None else _detector(image, psfs)[0] / float(np.mean(counts)),
                psf=psfs.hdus[1 + BANDS.index(image.text("FILTER"))] if psfs else None,
                zeropoint=_ZEROPOINTS.get(image.text("FILTER")) if in_nanomaggies else None,
                mjd=_mid_exposure(image),
            )

    def read_noise(self, observation: Observation) -> Callable[[slice, slice], Array]:
        assert observation.variance
        (sky,), image = observation.variance.data(), observation.image
        psfs = FitsFile.open(observation.psf.path) if observation.psf else None
        calibration = replace(image, index=1).data().astype(float)
        grid, rows, columns = (sky[name].astype(float) for name in ("ALLSKY", "YINTERP", "XINTERP"))
        return _SkyVariance(calibration, grid, rows, columns, *_detector(image, psfs))

    def read_psf(
        self, observation: Observation, file: FitsFile
    ) -> Callable[[float, float], PsfImage] | None:
        if len(file.hdus) <= len(BANDS) or file.hdus[1].text("TTYPE1").lower() != "nrow_b":
            return None
        table = file.hdus[1 + BANDS.index(observation.image.text("FILTER"))].data()
        first = table[0]
        shape = (len(table), first["RNROW"], first["RNCOL"])
        images = np.array(list(table["RROWS"]), float).reshape(shape)
        coefficients = np.array(table["c"], float).reshape(len(table), 5, 5)
        return _Eigenimages(images, coefficients[:, : first["nrow_b"], : first["ncol_b"]])


def _ps_field(file: FitsFile, image: Hdu) -> FitsFile | None:
    run, column, field = (int(image.number(key) or 0) for key in ("RUN", "CAMCOL", "FRAME"))
    # FRAME counts the camera's own frames, which the file's name corrects to the field.
    name = file.path.name.partition(".")[0].split("-")
    field = int(name[-1]) if len(name) == 5 and name[-1].isdecimal() else field
    stem = f"psField-{run:06}-{column}-{field:04}"
    return file.beside(f"{stem}.fit") or file.beside(f"{stem}.fits")


def _detector(image: Hdu, psfs: FitsFile | None) -> tuple[float, float]:
    """The gain and the dark variance. The field's own can differ from the usual by a quarter."""
    if psfs and len(psfs.hdus) > _FIELD_HDU:
        (field,), index = psfs.hdus[_FIELD_HDU].data(), BANDS.index(image.text("FILTER"))
        return float(field["gain"][index]), float(field["dark_variance"][index])
    run, column, band = int(image.get("RUN")), int(image.get("CAMCOL")), image.text("FILTER")
    gain, dark = (table[column - 1][BANDS.index(band)] for table in (GAINS, DARK_VARIANCES))
    return (
        EARLY_GAINS.get((column, band), gain) if run < 1100 else gain,
        EARLY_DARK_VARIANCES.get((column, band), dark) if run < 1500 else dark,
    )


def _mid_exposure(image: Hdu) -> float | None:
    """Of the middle row. TAI is when the first row was read out, at the end of its exposure."""
    if not (read_out := image.number("TAI")):
        return None
    seconds = read_out + (image.shape[0] - 2048) / 2 / _ROWS_A_SECOND - _TAI_MINUS_UTC
    return seconds / 86400


@dataclass(frozen=True, eq=False)
class _SkyVariance:
    """The variance of a frame with no sources, in square nanomaggies."""

    calibration: Array
    """Nanomaggies in a count, in each column."""
    sky: Array
    """Counts, on a coarse grid."""
    rows: Array
    columns: Array
    """Where each of the frame's rows and columns falls on that grid."""
    gain: float
    dark_variance: float

    def __call__(self, rows: slice, columns: slice) -> Array:
        places = np.meshgrid(self.rows[rows], self.columns[columns], indexing="ij")
        counts = ndimage.map_coordinates(self.sky, places, order=1, mode="nearest")
        return (counts / self.gain + self.dark_variance) * self.calibration[columns] ** 2


@dataclass(frozen=True, eq=False)
class _Eigenimages:
    """Images whose weights are polynomials of the row and the column."""

    images: Array
    coefficients: Array
    """(image, power of the row, power of the column)."""

    def __call__(self, x: float, y: float) -> PsfImage:
        rows, columns = (
            ((place + 0.5) * _PSF_POSITION_SCALE) ** np.arange(count)
            for place, count in zip((y, x), self.coefficients.shape[1:], strict=True)
        )
        return PsfImage(np.tensordot(self.coefficients @ columns @ rows, self.images, 1))
