"""The PSF."""

from collections.abc import Iterable
from functools import lru_cache
from pathlib import Path

import numpy as np
from astropy.io import fits
from pydantic import Field

from epochfit.plugin import (
    Array,
    Calibration,
    ExposureInfo,
    InputError,
    Mode,
    PsfImage,
    SettingsPath,
    Stack,
    limits,
)

MAX_BASIS = 200


class Psf(Calibration):
    """Errors in the PSF's size and shape, and along any linear basis.

    Columns: `psf_size_err`, `psf_shape_err` and `psf_basis`. A basis is a FITS file. Its first
    image is a cube (function, y, x) of changes to a PSF of unit sum, centred as a PSF image is,
    with `OVERSAMP` samples a pixel (1 by default). An HDU named `COVARIANCE` holds their
    coefficients' covariance; without it they are independent, with unit variance.
    """

    name = "psf"

    size_error: float = Field(0.01, ge=0)
    """The rms fractional error of the linear size, where `psf_size_err` is absent."""
    shape_error: float = Field(0.005, ge=0)
    """The rms error of each of g1 and g2, where `psf_shape_err` is absent."""
    basis: SettingsPath | None = None
    """The basis file, where `psf_basis` is absent."""

    def modes(self, stack: Stack) -> Iterable[Mode]:
        shape = stack.column("psf_shape_err", self.shape_error)
        yield Mode("psf_size", stack.column("psf_size_err", self.size_error), distortion=(1, 0, 0))
        yield Mode("psf_g1", shape, distortion=(0, 1, 0))
        yield Mode("psf_g2", shape, distortion=(0, 0, 1))
        bases = [self._basis(info) for info in stack.infos]
        for i in range(max(map(len, bases))):
            yield Mode(f"psf_mode_{i}", 1.0, psf=[b[i] if i < len(b) else None for b in bases])

    def check(self, exposure: ExposureInfo) -> None:
        self._basis(exposure)

    def _basis(self, exposure: ExposureInfo) -> tuple[PsfImage, ...]:
        cell = exposure.columns.get("psf_basis")
        path = self.basis if cell is None else exposure.folder / str(cell)
        if path is None:
            return ()
        try:
            return _read_basis(path, path.stat().st_mtime_ns)
        except (OSError, ValueError, TypeError) as error:
            raise InputError(f"{path}: this is not a PSF basis: {error}") from None


@lru_cache(maxsize=256)
def _read_basis(path: Path, modified: int) -> tuple[PsfImage, ...]:
    """The independent modes, each at one deviation. A file that was `modified` is read again."""
    with fits.open(path) as hdus:
        images = [h for h in hdus if h.is_image and h.shape and h.name != "COVARIANCE"]
        if not images or len(images[0].shape) not in (2, 3):
            raise ValueError("it has no cube of images")
        shape = (1, *images[0].shape)[-3:]
        if shape[0] > MAX_BASIS or max(shape[1:]) > limits.MAX_PSF_SIDE:
            raise ValueError(f"the limit is {MAX_BASIS} images of {limits.MAX_PSF_SIDE} a side")
        cube = np.array(images[0].data, dtype=float).reshape(shape)
        oversampling = float(images[0].header.get("OVERSAMP", 1.0))
        given = np.atleast_2d(hdus["COVARIANCE"].data) if "COVARIANCE" in hdus else np.eye(shape[0])
        root = _square_root(np.array(given, dtype=float), shape[0])
    if not (np.isfinite(cube).all() and oversampling > 0):
        raise ValueError("its images must be finite, and OVERSAMP positive")
    return tuple(PsfImage(mode, oversampling) for mode in np.tensordot(root.T, cube, 1))


def _square_root(covariance: Array, size: int) -> Array:
    if covariance.shape != (size, size) or not np.allclose(covariance, covariance.T, atol=0):
        raise ValueError(f"COVARIANCE must be a symmetric matrix of {size} rows")
    variances, directions = np.linalg.eigh(covariance)
    if variances[0] < -1e-6 * variances[-1]:
        raise ValueError("COVARIANCE has a negative variance")
    return (directions * np.sqrt(variances.clip(0)))[:, ::-1]
