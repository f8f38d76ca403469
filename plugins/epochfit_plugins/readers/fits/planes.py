"""Planes of pixels, read a few boxes at a time.

No file stays open or mapped between calls, so neither handles nor resident memory grow with the
number of exposures.
"""

import math
import mmap
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from epochfit.plugin import Array, InputError, open_unpacked
from epochfit_plugins.readers.fits.asinh import AsinhScale
from epochfit_plugins.readers.fits.blocks import Window, from_blocks
from epochfit_plugins.readers.fits.fits_files import Hdu, card
from epochfit_plugins.readers.problems import unreadable

MAX_TILE_PIXELS = 2**28
BLOCK_ROWS = 32  # at least, of a tile-compressed image: each call to astropy costs a dozen tiles
GZIP_BLOCK_BYTES = 2**26  # Large, as gzip must be unpacked from its start to reach any block.
_DTYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}


class Plane(ABC):
    """A two-dimensional array, wherever it is kept."""

    shape: tuple[int, int]

    @abstractmethod
    def gather(self, windows: Sequence[Window]) -> Array:
        """The windows' values, flattened and joined in a new array."""

    def whole(self) -> Array:
        """All of a small plane."""
        ny, nx = self.shape
        return self.gather([(slice(0, ny), slice(0, nx))]).reshape(ny, nx)


def _join(pieces: Sequence[Array]) -> Array:
    """Flatten and join into native byte order, with one copy."""
    joined = np.empty(sum(piece.size for piece in pieces), pieces[0].dtype.newbyteorder("="))
    start = 0
    for piece in pieces:
        joined[start : (start := start + piece.size)].reshape(piece.shape)[...] = piece
    return joined


class ArrayPlane(Plane):
    """An array in memory."""

    def __init__(self, values: Any) -> None:
        with unreadable("the array", "numbers"):
            values = np.asanyarray(values)  # A CCDData becomes a masked array.
            if np.ma.is_masked(values):
                values = np.ma.filled(values.astype(float), np.nan)
            values = np.asarray(values)
        if values.dtype.kind not in "biuf":
            raise InputError(f"expected a file's name or an array of numbers, not {values!r:.60}.")
        self.shape = _plane_shape(values.shape, "the array")
        self.values = values.reshape(self.shape)

    def gather(self, windows: Sequence[Window]) -> Array:
        return _join([self.values[window] for window in windows])


@dataclass(frozen=True)
class ComputedPlane(Plane):
    """A map that an instrument works out for any rows and columns."""

    shape: tuple[int, int]
    values: Callable[[slice, slice], Array]

    def gather(self, windows: Sequence[Window]) -> Array:
        return _join([np.asarray(self.values(*window)) for window in windows])


def _plane_shape(shape: tuple[int, ...], name: object) -> tuple[int, int]:
    kept = shape if len(shape) == 2 else tuple(length for length in shape if length != 1)
    if len(kept) != 2 or min(kept) < 1:
        raise InputError(f"{name} has shape {shape}. Give one two-dimensional plane.")
    return kept[0], kept[1]


@dataclass(frozen=True)
class FitsPlane(Plane):
    """An image HDU, with its scaling and blank value applied."""

    path: Path
    index: int
    offset: int
    gzipped: bool
    stored_shape: tuple[int, ...]
    shape: tuple[int, int]
    stored: str
    """The dtype in the file."""
    scale: float
    zero: float
    blank: int | None
    tile: tuple[int, int] | None
    contents: str
    """The file's hash when it was checked."""
    asinh: AsinhScale | None = None

    @classmethod
    def of(cls, hdu: Hdu, *, flat: bool = False) -> "FitsPlane":
        """With `flat`, an HDU of one axis is taken as a single row."""
        header, stored_shape = hdu.header, hdu.axes[::-1]
        shape = (1, math.prod(stored_shape)) if flat else _plane_shape(stored_shape, hdu)
        with unreadable(hdu, "an image"):
            bitpix = header["ZBITPIX" if hdu.tiled else "BITPIX"]
            tile = None
            if hdu.tiled:
                tile = (header.get("ZTILE2", 1), header.get("ZTILE1", shape[1]))
                if not 0 < tile[0] * tile[1] <= MAX_TILE_PIXELS:
                    raise InputError(f"{hdu}: its tiles are too large. Compress it by rows.")
            scale, zero = float(card(header, "BSCALE") or 1), float(card(header, "BZERO") or 0)
            blank = header.get("BLANK", header.get("ZBLANK")) if bitpix > 0 else None
            stored = _DTYPES[bitpix]
            # PLIO holds no negative number, so CFITSIO leaves unsigned values without their offset.
            if card(header, "ZCMPTYPE") == "PLIO_1" and (bitpix, scale, zero) == (16, 1, 2**15):
                stored, zero = ">u2", 0.0
            place = (hdu.path, hdu.index, hdu.offset, hdu.gzipped, stored_shape, shape)
            return cls(
                *place, stored, scale, zero, blank, tile, hdu.contents, AsinhScale.of(header)
            )

    @classmethod
    def of_cell(cls, hdu: Hdu, column: str, shape: tuple[int, int]) -> "FitsPlane":
        """The array of floats in a binary table's first row."""
        numbers = range(1, hdu.header["TFIELDS"] + 1)
        names = [hdu.header[f"TTYPE{n}"].upper() for n in numbers]
        layout = fits.ColDefs([fits.Column(f"c{n}", hdu.header[f"TFORM{n}"]) for n in numbers])
        index = names.index(column)
        dtype, start = layout.dtype.fields[f"c{index + 1}"]
        if dtype.base.kind != "f" or f"TSCAL{index + 1}" in hdu.header:
            raise InputError(f"{hdu}: {column} must be a plain array of floats.")
        place = (hdu.path, hdu.index, hdu.offset + start, hdu.gzipped, shape, shape)
        return cls(*place, f">f{dtype.base.itemsize}", 1.0, 0.0, None, None, hdu.contents)

    def gather(self, windows: Sequence[Window]) -> Array:
        with unreadable(self.path, "an image"):
            if self.tile:
                return self._decode(self._from_tiles(windows, self.tile))
            return self._decode(self._from_gzip(windows) if self.gzipped else self._mapped(windows))

    def _decode(self, raw: Array) -> Array:
        bits = 8 * raw.itemsize
        if self.stored == ">u2":
            values = raw.astype("u2")
        elif self.scale == 1 and self.zero == 0:
            values = raw
        elif self.scale == 1 and raw.dtype.kind == "i" and self.zero == 2 ** (bits - 1):
            values = raw.view(f"u{raw.itemsize}") ^ (1 << (bits - 1))
        else:
            values = raw.astype(float) * self.scale + self.zero
        if self.asinh:
            values = self.asinh.linear(values)
        return values if self.blank is None else np.where(raw == self.blank, np.nan, values)

    def _mapped(self, windows: Sequence[Window]) -> Array:
        with self.path.open("rb", buffering=0) as stream:
            mapping = mmap.mmap(stream.fileno(), 0, access=mmap.ACCESS_READ)
        # The mapping closes with its last reference, which is this array.
        values = np.ndarray(self.shape, self.stored, mapping, self.offset)
        return _join([values[window] for window in windows])

    def _from_gzip(self, windows: Sequence[Window]) -> Array:
        ny, nx = self.shape
        row_bytes = nx * np.dtype(self.stored).itemsize
        with open_unpacked(self.path) as stream:

            def unpack(block: Window) -> Array:
                top, bottom, _ = block[0].indices(ny)
                stream.seek(self.offset + top * row_bytes)
                data = stream.read((bottom - top) * row_bytes)
                return np.frombuffer(data, self.stored).reshape(bottom - top, nx)

            block = (max(GZIP_BLOCK_BYTES // row_bytes, 1), nx)
            return _join(from_blocks(windows, self._identity(), block, unpack))

    def _from_tiles(self, windows: Sequence[Window], tile: tuple[int, int]) -> Array:
        with ExitStack() as stack:

            @cache
            def section() -> Any:
                stack.enter_context(warnings.catch_warnings(action="ignore"))
                hdus = stack.enter_context(fits.open(self.path, do_not_scale_image_data=True))
                return hdus[self.index].section

            def unpack(block: Window) -> Array:
                if len(self.stored_shape) == 1:
                    return np.array(section()[block[1]][None])
                spans, extra = iter(block), len(self.stored_shape) > 2
                index = tuple(0 if extra and n == 1 else next(spans) for n in self.stored_shape)
                return np.array(section()[index])

            block = (tile[0] * math.ceil(BLOCK_ROWS / tile[0]), tile[1])
            return _join(from_blocks(windows, self._identity(), block, unpack))

    def _identity(self) -> tuple[Any, ...]:
        """Changes when the file is written again, even within one tick of the clock."""
        return self.path, self.offset, self.path.stat().st_mtime_ns, self.contents
