"""PSFs: an image of a star, or a PSFEx model."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from epochfit.plugin import Array, InputError, PsfImage, limits
from epochfit_plugins.readers.fits.fits_files import Hdu, card
from epochfit_plugins.readers.fits.planes import FitsPlane, Plane
from epochfit_plugins.readers.problems import unreadable

MAX_PSFEX_VALUES = 2**25


class PsfModel(Protocol):
    """An exposure's PSF. Its `str` says what kind it is."""

    def at(self, pixels: Array) -> list[PsfImage]:
        """The PSF at each 0-based position (n, 2)."""


def check_side(shape: tuple[int, ...]) -> None:
    """Refuse a PSF of this shape before reading it, if it is too large."""
    if max(shape) > limits.MAX_PSF_SIDE:
        raise InputError(
            f"the PSF is {shape[1]} × {shape[0]} samples, and the limit is {limits.MAX_PSF_SIDE} "
            "a side. Trim it about its centre, or pick the right HDU."
        )


@dataclass(frozen=True)
class ConstantPsf:
    """One image for the whole exposure."""

    image: PsfImage
    remarks: str = ""
    """What else was understood of it, for its description."""

    def at(self, pixels: Array) -> list[PsfImage]:
        return [self.image] * len(pixels)

    def __str__(self) -> str:
        ny, nx = self.image.samples.shape
        return f"an image of {nx} × {ny}, oversampling {self.image.oversampling:g}{self.remarks}"


@dataclass(frozen=True)
class InstrumentPsf:
    """A model in an observatory's own format."""

    draw: Callable[[float, float], PsfImage]
    instrument: str

    def at(self, pixels: Array) -> list[PsfImage]:
        return [self.draw(x, y) for x, y in pixels.tolist()]

    def __str__(self) -> str:
        return f"the model of the instrument {self.instrument}"


def with_pixel_response(samples: Array, width: float) -> Array:
    """Convolve with a square pixel `width` samples wide. The image grows to keep all its light."""
    padded = np.pad(samples, math.ceil(width / 2))
    ny, nx = padded.shape
    pixel = np.outer(np.sinc(width * np.fft.fftfreq(ny)), np.sinc(width * np.fft.rfftfreq(nx)))
    return np.fft.irfft2(np.fft.rfft2(padded) * pixel, padded.shape)


def is_psfex(hdu: Hdu) -> bool:
    """Whether an HDU holds a PSFEx model."""
    names = (card(hdu.header, key) for key in hdu.header if key.startswith("TTYPE"))
    return hdu.is_table and "PSF_MASK" in (str(name).upper() for name in names)


@dataclass(frozen=True)
class Psfex:
    """A PSFEx model: images that are weighted by monomials of the scaled position."""

    basis: Plane
    """(terms, samples). It stays on disk, as a survey has one for every exposure."""
    shape: tuple[int, int]
    powers: Array
    """(terms, 2): of x and y."""
    zero: Array
    """(2,): the 0-based pixel at which the scaled position is zero."""
    scale: Array
    oversampling: float

    def at(self, pixels: Array) -> list[PsfImage]:
        terms = (((pixels - self.zero) / self.scale)[:, None] ** self.powers).prod(axis=2)
        # Row by row, so that a source's PSF does not depend on its batch even by rounding.
        flat = terms.astype(np.float32)[:, None] @ self.basis.whole()
        images = flat.reshape(-1, *self.shape)
        # PSFEx centres on sample n // 2. One more row or column makes that the middle.
        if not all(side % 2 for side in self.shape):
            images = np.pad(images, [(0, 0), *((0, 1 - side % 2) for side in self.shape)])
        return [PsfImage(samples, self.oversampling) for samples in images]

    def __str__(self) -> str:
        return f"PSFEx of degree {self.powers.max()}, {self.oversampling:.4g} samples a pixel"


def read_psfex(hdu: Hdu) -> PsfModel:
    """The model in a PSFEx table, whose keywords may be header cards or columns."""
    if math.prod(hdu.axes) > 4 * MAX_PSFEX_VALUES or hdu.axes[1] != 1:
        raise InputError(f"{hdu}: expected a PSFEx table of one row, and of at most 128 MB.")
    row = {name.upper(): column[0] for name, column in hdu.table().columns.items()}

    def value(key: str, default: Any = None) -> Any:
        found = row.get(key, card(hdu.header, key))
        if found is None and default is None:
            raise InputError(f"{hdu}: the PSFEx keyword {key} is missing.")
        return default if found is None else found

    with unreadable(hdu, "a PSFEx model"):
        images = row["PSF_MASK"]
        shape = images.shape[-2:] if images.ndim > 1 else (value("PSFAXIS2"), value("PSFAXIS1"))
        check_side(shape)
        basis = FitsPlane.of_cell(hdu, "PSF_MASK", images.reshape(-1, math.prod(shape)).shape)
        step = float(value("PSF_SAMP"))
        if not 0.01 <= step <= 100:
            raise InputError(f"{hdu}: PSF_SAMP is {step:g}, which is not a step in pixels.")
        if basis.shape[0] == 1 and not value("POLDEG1", 0):
            flat = Psfex(basis, shape, np.zeros((1, 2), int), np.zeros(2), np.ones(2), 1 / step)
            return ConstantPsf(flat.at(np.zeros((1, 2)))[0])
        return Psfex(basis, shape, *_polynomial(hdu, value, basis.shape[0]), 1 / step)


def _polynomial(hdu: Hdu, value: Any, terms: int) -> tuple[Array, Array, Array]:
    """The powers, zeros and scales of x and y. Each group of variables has its own degree."""
    variables = range(1, int(value("POLNAXIS", 2)) + 1)
    names = [str(value(f"POLNAME{i}", "XY"[i > 1] + "_IMAGE")).strip().upper() for i in variables]
    axes = ["XY".find(name[:1]) if name.endswith("_IMAGE") else -1 for name in names]
    if sorted(axes) not in ([0], [1], [0, 1]):
        raise InputError(
            f"{hdu}: this PSFEx model varies with {', '.join(names)}. "
            "Only models that vary with the pixel position can be used."
        )
    zero, scale = np.zeros(2), np.ones(2)
    zero[axes] = [value(f"POLZERO{i}") - 1 for i in variables]
    scale[axes] = [value(f"POLSCAL{i}") for i in variables]
    groups = [int(value(f"POLGRP{i}", 1)) for i in variables]
    degrees = [min(int(value(f"POLDEG{group}")), terms) for group in groups] + [0]
    most = degrees[0] if len(set(groups)) == 1 else sum(degrees)
    pairs = [(i, j) for j in range(degrees[1] + 1) for i in range(degrees[0] + 1) if i + j <= most]
    if len(pairs) != terms or not (np.isfinite([zero, scale]).all() and scale.all()):
        raise InputError(f"{hdu}: its POL keywords do not describe its {terms} images.")
    return np.array(pairs)[:, :: 1 if axes[0] == 0 else -1], zero, scale
