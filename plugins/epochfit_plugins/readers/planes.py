"""Planes of pixels, read a few boxes at a time.

No file stays open or mapped between calls, so neither handles nor resident memory grow with the
number of exposures.
"""

import gzip
import math
import mmap
import warnings
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from threading import Lock
from typing import Any

import numpy as np
from astropy.io import fits

from epochfit.plugin import Array, InputError
from epochfit_plugins.readers.fits_files import Hdu, card
from epochfit_plugins.readers.problems import unreadable

Window = tuple[slice, slice]
"""Rows and columns, within the plane."""

MAX_STRIP_PIXELS = 2**23
MAX_TILE_PIXELS = 2**28
GZIP_CACHE_BYTES = 2**28
GZIP_PLANE_BYTES = 2**26  # A larger plane is not kept, but unpacked again for each batch.
_DTYPES = {8: "u1", 16: ">i2", 32: ">i4", 64: ">i8", -32: ">f4", -64: ">f8"}


class Plane(ABC):
    """A two-dimensional array, wherever it is kept."""

    shape: tuple[int, int]
    dtype: np.dtype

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
            if np.ma.is_masked(values):
                values = np.ma.filled(values.astype(float), np.nan)
            values = np.asarray(values)
        if values.dtype.kind not in "biuf":
            raise InputError(f"expected a file's name or an array of numbers, not {values!r:.60}.")
        self.shape = _plane_shape(values.shape, "the array")
        self.values = values.reshape(self.shape)
        self.dtype = values.dtype

    def gather(self, windows: Sequence[Window]) -> Array:
        return _join([self.values[window] for window in windows])


def _plane_shape(shape: tuple[int, ...], name: object) -> tuple[int, int]:
    kept = shape if len(shape) == 2 else tuple(length for length in shape if length != 1)
    if len(kept) != 2 or min(kept) < 1:
        raise InputError(f"{name} has shape {shape}. Give one two-dimensional plane.")
    return kept[0], kept[1]


@dataclass(frozen=True)
class FitsPlane(Plane):
    """An image HDU, with its integer scaling and blank value applied."""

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
            place = (hdu.path, hdu.index, hdu.offset, hdu.gzipped)
            return cls(*place, stored_shape, shape, _DTYPES[bitpix], scale, zero, blank, tile)

    @property
    def dtype(self) -> np.dtype:  # type: ignore[override]
        return self._decode(np.zeros(0, self.stored[-2:])).dtype

    def gather(self, windows: Sequence[Window]) -> Array:
        with unreadable(self.path, "an image"):
            if self.tile:
                return self._decode(self._from_tiles(windows, self.tile))
            return self._decode(self._from_gzip(windows) if self.gzipped else self._mapped(windows))

    def _decode(self, raw: Array) -> Array:
        bits = 8 * raw.itemsize
        if self.scale == 1 and self.zero == 0:
            values = raw
        elif self.scale == 1 and raw.dtype.kind == "i" and self.zero == 2 ** (bits - 1):
            values = raw.view(f"u{raw.itemsize}") ^ (1 << (bits - 1))
        else:
            values = raw.astype(float) * self.scale + self.zero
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
        if ny * row_bytes <= GZIP_PLANE_BYTES:
            data = _UNPACKED.read(self.path, self.offset, ny * row_bytes)
            values = np.ndarray(self.shape, self.stored, data)
            return _join([values[window] for window in windows])
        with gzip.open(self.path) as stream:

            def read(rows: slice, columns: slice) -> Array:
                stream.seek(self.offset + rows.start * row_bytes)
                data = stream.read((rows.stop - rows.start) * row_bytes)
                return np.frombuffer(data, self.stored).reshape(-1, nx)[:, columns]

            return _by_strips(read, windows, (1, nx))

    def _from_tiles(self, windows: Sequence[Window], tile: tuple[int, int]) -> Array:
        with (
            warnings.catch_warnings(action="ignore"),
            fits.open(self.path, do_not_scale_image_data=True) as hdus,
        ):
            section = hdus[self.index].section

            def read(rows: slice, columns: slice) -> Array:
                if len(self.stored_shape) == 1:
                    return section[columns][None]
                spans = iter((rows, columns))
                single = len(self.stored_shape) > 2
                return section[
                    tuple(0 if single and n == 1 else next(spans) for n in self.stored_shape)
                ]

            return _by_strips(read, windows, tile)


class _Unpacked:
    """The planes last read from gzip files, which cannot be entered in the middle."""

    def __init__(self) -> None:
        self._planes: dict[tuple[Path, int, int], bytes] = {}
        self._bytes = 0
        self._lock = Lock()

    def read(self, path: Path, offset: int, size: int) -> bytes:
        key = (path, path.stat().st_mtime_ns, offset)
        with self._lock:
            if (data := self._planes.pop(key, None)) is None:
                with gzip.open(path) as stream:
                    stream.seek(offset)
                    data = stream.read(size)
                self._bytes += len(data)
            self._planes[key] = data
            while self._bytes > GZIP_CACHE_BYTES:
                self._bytes -= len(self._planes.pop(next(iter(self._planes))))
        return data


# One for the process, so that its bound holds however many exposures there are.
_UNPACKED = _Unpacked()


def _by_strips(
    read: Callable[[slice, slice], Array], windows: Sequence[Window], tile: tuple[int, int]
) -> Array:
    """Join the windows, unpacking once any tiles that several of them share."""
    pieces = {}
    for members, (rows, columns) in _strips(windows, tile):
        strip = read(rows, columns)
        for member in members:
            y, x = windows[member]
            top, left = y.start - rows.start, x.start - columns.start
            piece = strip[top : top + y.stop - y.start, left : left + x.stop - x.start]
            pieces[member] = piece.copy()
    return _join([pieces[member] for member in range(len(windows))])


def _strips(windows: Sequence[Window], tile: tuple[int, int]) -> Iterator[tuple[list[int], Window]]:
    """Runs of windows, from the top, that cost no more to unpack together than apart."""

    def cost(window: Window) -> int:
        spans = zip(window, tile, strict=True)
        return math.prod((-(-s.stop // side) - s.start // side) * side for s, side in spans)

    first, *rest = sorted(range(len(windows)), key=lambda i: [s.start for s in windows[i]])
    members, union, apart = [first], windows[first], cost(windows[first])
    for member in rest:
        window = windows[member]
        rows, columns = (
            slice(min(a.start, b.start), max(a.stop, b.stop))
            for a, b in zip(union, window, strict=True)
        )
        apart += cost(window)
        if cost((rows, columns)) <= min(apart, max(MAX_STRIP_PIXELS, cost(union))):
            members, union = [*members, member], (rows, columns)
        else:
            yield members, union
            members, union, apart = [member], window, cost(window)
    yield members, union
