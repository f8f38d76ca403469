"""A FITS file as an instrument sees it: its headers, with the data left on disk."""

import bz2
import gzip
import io
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import Any

from epochfit_registry import InputError

_PACKINGS = ("", ".fz", ".gz", ".bz2")
# A bzip2 file takes a second for each 3 MB, from its start to whatever is read. So the last few
# are kept unpacked, if they are no larger than this.
_KEPT_BYTES = 2**26
_LINEAR_WCS = (
    *("CRVAL1", "CRVAL2", "CRPIX1", "CRPIX2", "CDELT1", "CDELT2", "CROTA2"),
    *(f"{matrix}{i}_{j}" for matrix in ("CD", "PC") for i in (1, 2) for j in (1, 2)),
)


def open_unpacked(path: Path) -> Any:
    """A stream of a file's bytes, with any gzip or bzip2 undone."""
    with path.open("rb") as stream:
        magic = stream.read(3)
    if magic == b"BZh":
        status = path.stat()
        kept = _unpacked(path, status.st_mtime_ns, status.st_size)
        return bz2.open(path) if kept is None else io.BytesIO(kept)
    return gzip.open(path) if magic.startswith(b"\x1f\x8b") else path.open("rb")


@lru_cache(maxsize=3)
def _unpacked(path: Path, *version: int) -> bytes | None:
    with bz2.open(path) as stream:
        data = stream.read(_KEPT_BYTES + 1)
    return data if len(data) <= _KEPT_BYTES else None


@dataclass(frozen=True, eq=False)
class Hdu:
    """One header, and where its data are."""

    path: Path
    index: int
    shape: tuple[int, ...]
    """Of an image, in NumPy's order and with no axes of length one; empty for anything else."""
    headers: tuple[Any, ...]
    """Astropy headers: its own, and then the primary one unless it has `INHERIT = F`."""

    @property
    def name(self) -> str:
        """`EXTNAME`, or else `EXTTYPE`, in capitals."""
        names = (_card(self.headers[0], key) for key in ("EXTNAME", "EXTTYPE"))
        return str(next(filter(None, names), "")).upper()

    def get(self, key: str) -> Any:
        """A keyword's value; None if it is absent, blank or unparsable."""
        return next((v for header in self.headers if (v := _card(header, key)) is not None), None)

    def text(self, *keys: str) -> str:
        """The values of those `keys` that are present, joined by spaces."""
        return " ".join(str(value) for key in keys if (value := self.get(key)) is not None)

    def number(self, key: str) -> float | None:
        """A keyword's value, if it is a finite number."""
        try:
            value = float(self.text(key))
        except ValueError:
            return None
        return value if math.isfinite(value) else None

    def data(self) -> Any:
        """The whole array or table, as astropy reads it. This is for small ones."""
        from astropy.io import fits

        with warnings.catch_warnings(action="ignore"), open_unpacked(self.path) as stream:
            data = fits.open(stream, memmap=False)[self.index].data
            # Arrays of varying length are read only when they are asked for.
            for name in data.dtype.names or ():
                data.field(name)
            return data


def overlap(first: Hdu, second: Hdu) -> bool:
    """Whether the middle of either image is on the other. It is taken to be if there is no WCS."""
    from astropy.wcs import WCS

    def tangent(hdu: Hdu) -> Any:
        cards = {key: value for key in _LINEAR_WCS if (value := hdu.number(key)) is not None}
        return WCS(cards | {key: f"{hdu.text(key)[:5]}TAN" for key in ("CTYPE1", "CTYPE2")})

    def holds(image: Hdu, other: Hdu) -> bool:
        middle = tangent(other).pixel_to_world(other.shape[1] / 2, other.shape[0] / 2)
        x, y = tangent(image).world_to_pixel(middle)
        return bool(0 <= x <= image.shape[1] and 0 <= y <= image.shape[0])

    try:
        with warnings.catch_warnings(action="ignore"):
            return holds(first, second) or holds(second, first)
    except (ValueError, TypeError):
        return True


def _card(header: Any, key: str) -> Any:
    from astropy.io import fits

    try:
        value = header.get(key)
    except fits.VerifyError:
        return None
    return (value.strip() or None) if isinstance(value, str) else value


@dataclass(frozen=True, eq=False)
class FitsFile:
    """A file's HDUs, in order."""

    path: Path
    hdus: tuple[Hdu, ...]

    @classmethod
    def open(cls, path: Path) -> "FitsFile":
        """Read every header."""
        from astropy.io import fits

        try:
            with (
                warnings.catch_warnings(action="ignore"),
                open_unpacked(path) as stream,
                fits.open(stream) as found,
            ):
                hdus = []
                for index, hdu in enumerate(found):
                    inherits = index and _card(hdu.header, "INHERIT") is not False
                    headers = (hdu.header, found[0].header) if inherits else (hdu.header,)
                    shape = tuple(n for n in hdu.shape if n != 1) if hdu.is_image else ()
                    hdus.append(Hdu(path, index, shape, headers))
        except Exception as error:  # Astropy has no one error for a damaged file.
            raise InputError(f"{path}: cannot be read as FITS ({error}).") from None
        return cls(path, tuple(hdus))

    def __iter__(self) -> Iterator[Hdu]:
        return iter(self.hdus)

    def text(self, *keys: str) -> str:
        """Each key's value in the first HDU that has it, joined by spaces."""
        values = (next(filter(None, (hdu.text(key) for hdu in self.hdus)), "") for key in keys)
        return " ".join(filter(None, values))

    def images(self, name: str | None = None) -> list[Hdu]:
        """The two-dimensional images of that name, or all of them.

        A file's only image goes by any name, as a cut-out seldom keeps its HDU's.
        """
        planes = [hdu for hdu in self.hdus if len(hdu.shape) == 2]
        return [hdu for hdu in planes if name in (None, hdu.name) or len(planes) == 1]

    def after(self, image: Hdu, name: str) -> Hdu | None:
        """The HDU of that name and of the shape of `image` that belongs to it.

        That is the one with its `EXTVER`, or else the next.
        """
        found = [h for h in self.hdus if h.name == name and h.shape == image.shape and h != image]
        version = image.number("EXTVER")
        same = [hdu for hdu in found if version and hdu.number("EXTVER") == version]
        later = [hdu for hdu in found if hdu.index > image.index]
        return next(iter(same or later or found), None)

    def beside(self, name: str) -> "FitsFile | None":
        """Another file in this folder, packed or not. `*` in the name stands for any text."""
        for packing in _PACKINGS:
            name = name.removesuffix(packing)
        for packing in _PACKINGS:
            folder, packed = self.path.parent, name + packing
            for path in sorted(folder.glob(packed)) if "*" in name else [folder / packed]:
                if path != self.path and path.is_file():
                    return FitsFile.open(path)
        return None
