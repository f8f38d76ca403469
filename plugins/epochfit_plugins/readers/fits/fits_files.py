"""Finding an HDU in a FITS file, without reading any pixels."""

import hashlib
import io
import math
import re
import unicodedata
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from pathlib import Path
from typing import IO, Any

from astropy.io import fits

from epochfit.plugin import FitsFile, InputError, open_unpacked, suggest
from epochfit.plugin import Hdu as DescribedHdu
from epochfit_plugins.readers.problems import unreadable

BLOCK = 2880
MAX_HEADER_BLOCKS = 1000  # 36,000 cards
MAX_GZIP_BYTES = 2**31  # unpacked
# Files are hashed whole until this many bytes have been, and after that only sampled.
_HASHED_WHOLE = 2**29
_HASHED_PIECES = 256
_HASHED_START = 32 * BLOCK
_END = re.compile(rb"(?:.{80})*?END {77}", re.DOTALL)
_REFERENCE = re.compile(r"(.+?)\s*\[([^\[\]]*)\]")


@dataclass(frozen=True, eq=False)
class Hdu:
    """Where one header and its data are."""

    path: Path
    index: int
    header: fits.Header
    primary: fits.Header
    """The keywords that it inherits: none if it has INHERIT = F."""
    offset: int
    """Of the data, in bytes, after any gzip or bzip2 is undone."""
    gzipped: bool
    """Whether the whole file is packed, by either."""
    contents: str
    """A hash of the file."""
    header_hash: str

    def __str__(self) -> str:
        return f"{self.path.name}[{self.name or self.index}]"

    @property
    def name(self) -> str:
        return str(card(self.header, "EXTNAME") or card(self.header, "EXTTYPE") or "").upper()

    @property
    def tiled(self) -> bool:
        """Whether this is a tile-compressed image, which FITS keeps in a table."""
        return card(self.header, "ZIMAGE") is True and "TFIELDS" in self.header

    @property
    def is_table(self) -> bool:
        return "TFIELDS" in self.header and not self.tiled

    @property
    def axes(self) -> tuple[int, ...]:
        """The image's lengths, x first."""
        return _axes(self.header, "ZNAXIS" if self.tiled else "NAXIS")

    @property
    def is_image(self) -> bool:
        return not self.is_table and len(self.axes) > 1 and all(self.axes)

    def table(self) -> Any:
        """The whole of a table HDU, as an astropy table."""
        from astropy.table import Table

        with unreadable(self, "a FITS table"), warnings.catch_warnings(action="ignore"):
            return Table.read(self.path, hdu=self.index, format="fits", unit_parse_strict="silent")


def card(header: fits.Header, key: str) -> Any:
    """A keyword's value; None if it is absent, blank or unparsable."""
    try:
        value = header.get(key)
    except fits.VerifyError:
        return None
    return (value.strip() or None) if isinstance(value, str) else value


def split_reference(folder: Path, text: str) -> tuple[Path, str | None]:
    """The file that `name.fits[HDU]` names, and the part in brackets."""
    if re.match(r"\w{2,}://", text):
        raise InputError(f"{text}: only local files are read. Download it first.")
    match = _REFERENCE.fullmatch(text)
    choices = [(text, None), *([(match[1], match[2].strip())] if match else [])]
    for name, selector in choices:
        # Windows writes backslashes, and macOS writes an accent apart from its letter.
        forms = (unicodedata.normalize(form, name.replace("\\", "/")) for form in ("NFC", "NFD"))
        for spelling in (name, *forms):
            with unreadable(text, "a file's name"):
                if (path := folder / Path(spelling).expanduser()).is_file():
                    return path.absolute(), selector
    path = folder / choices[-1][0]
    hint = "" if path.name.isascii() else " If its accents look wrong, save the table as UTF-8."
    raise InputError(f"{path}: {'not a file' if path.exists() else 'no such file'}.{hint}")


class Files:
    """The FITS files of one survey. It hashes each one that it is asked about."""

    def __init__(self) -> None:
        self._digests: dict[Path, str] = {}
        self._later_headers: dict[Path, str] = {}
        """For each file that is only sampled, a hash of the headers beyond its start."""
        self._budget = _HASHED_WHOLE
        # Rows that share a file are usually neighbours.
        self.hdus = lru_cache(maxsize=16)(self._scan)

    def digest(self) -> str:
        """A hash of the files' contents, and not of their places or dates."""
        hashes = (*self._digests.values(), *self._later_headers.values())
        return hashlib.sha256("".join(hashes).encode()).hexdigest()

    @property
    def sampled(self) -> tuple[Path, ...]:
        """The files of which the digest covers only the headers and some pieces."""
        return tuple(self._later_headers)

    def include(self, path: Path) -> None:
        """Count a file's contents in the digest."""
        if path in self._digests:
            return
        with unreadable(path, "a file"), path.open("rb") as stream:
            size = path.stat().st_size
            if size <= max(self._budget, _HASHED_PIECES * BLOCK):
                self._budget -= size
                self._digests[path] = hashlib.file_digest(stream, "sha256").hexdigest()
            else:
                self._digests[path] = _sampled_hash(stream, size)
                self._later_headers[path] = ""

    def described(self, path: Path) -> FitsFile:
        """The file as an instrument sees it."""
        hdus = []
        for hdu in self.hdus(path):
            shape = () if hdu.is_table else tuple(n for n in hdu.axes[::-1] if n != 1)
            hdus.append(DescribedHdu(path, hdu.index, shape, (hdu.header, hdu.primary)))
        return FitsFile(path, tuple(hdus))

    def image(self, folder: Path, text: str) -> Hdu:
        """The HDU that `text` picks, or else the first with an image."""
        return self.pick(folder, text, "image", lambda hdu: hdu.is_image)

    def table(self, folder: Path, text: str) -> Hdu:
        """The HDU that `text` picks, or else the first with a table that is not a header."""
        return self.pick(folder, text, "table", lambda h: h.is_table and h.name != "LDAC_IMHEAD")

    def pick(self, folder: Path, text: str, kind: str, suits: Callable[[Hdu], bool]) -> Hdu:
        """The first HDU that `text` allows and that `suits`."""
        path, selector = split_reference(folder, text)
        hdus = self.hdus(path)
        chosen = [hdu for hdu in hdus if selector is None or _selects(selector, hdu)]
        if not chosen:
            hint = suggest(selector or "", [hdu.name or str(hdu.index) for hdu in hdus])
            raise InputError(f"{path}: there is no HDU [{selector}]. {hint}")
        if selector is not None and len(chosen) > 1:
            numbers = ", ".join(str(hdu.index) for hdu in chosen)
            raise InputError(f"{path}: HDUs {numbers} are all [{selector}]. Pick one by number.")
        if found := next(filter(suits, chosen), None):
            return found
        raise InputError(f"{path}{'' if selector is None else f'[{selector}]'}: holds no {kind}.")

    def _scan(self, path: Path) -> list[Hdu]:
        self.include(path)
        with (
            unreadable(path, "FITS"),
            warnings.catch_warnings(action="ignore"),
            open_unpacked(path) as unpacked,
        ):
            gzipped = not isinstance(unpacked, io.BufferedReader)
            hdus = list(_walk(path, unpacked, gzipped, self._digests[path]))
        # A gzipped file ends in a checksum of all that it holds, and its end is sampled.
        if path in self._later_headers and not gzipped:
            later = (hdu.header_hash for hdu in hdus if hdu.offset > _HASHED_START)
            self._later_headers[path] = "".join(later)
        return hdus


def _selects(selector: str, hdu: Hdu) -> bool:
    if selector.isdecimal():
        return int(selector) == hdu.index
    name, _, version = (part.strip(" '\"").upper() for part in selector.partition(","))
    named = name == hdu.name or (name == "PRIMARY" and hdu.index == 0)
    return named and version in ("", str(card(hdu.header, "EXTVER") or 1))


def _axes(header: fits.Header, key: str) -> tuple[int, ...]:
    return tuple(int(header[f"{key}{axis + 1}"]) for axis in range(header[key]))


def _walk(path: Path, stream: Any, gzipped: bool, contents: str) -> Iterator[Hdu]:
    """Each HDU in turn. Astropy's own walk passes over truncation, and has no bounds."""
    primary, index = None, 0
    while True:
        blocks = [stream.read(BLOCK)]
        if not blocks[0].startswith(b"XTENSION" if index else b"SIMPLE"):
            if not index:
                raise InputError(f"{path}: not a FITS file.")
            return
        while not _END.match(blocks[-1]):
            if len(blocks[-1]) < BLOCK or len(blocks) > MAX_HEADER_BLOCKS:
                raise InputError(f"{path}: HDU {index}'s header is truncated or corrupt.")
            blocks.append(stream.read(BLOCK))
        text = b"".join(blocks)
        header = fits.Header.fromstring(text.decode("ascii", "replace"))
        primary = header if primary is None else primary
        axes, offset = _axes(header, "NAXIS"), stream.tell()
        count = math.prod(axes) + header.get("PCOUNT", 0) if axes else 0
        size = count * abs(header["BITPIX"]) // 8
        if min(count, *axes, 0) < 0 or header["BITPIX"] not in (8, 16, 32, 64, -32, -64):
            raise InputError(f"{path}: HDU {index}'s header is corrupt.")
        if gzipped and offset + size > MAX_GZIP_BYTES:
            raise InputError(f"{path}: unpacks to over 2 GB. Unpack it, or use fpack instead.")
        if size:
            stream.seek(min(offset + size - 1, MAX_GZIP_BYTES if gzipped else path.stat().st_size))
            if not stream.read(1):
                raise InputError(f"{path}: truncated within HDU {index}. Fetch the file again.")
        stream.read(-size % BLOCK)
        inherited = fits.Header() if index and card(header, "INHERIT") is False else primary
        header_hash = hashlib.sha256(text).hexdigest()
        yield Hdu(path, index, header, inherited, offset, gzipped, contents, header_hash)
        index += 1


def _sampled_hash(stream: IO[bytes], size: int) -> str:
    """A hash of a file's size, its start and evenly spaced pieces."""
    digest = hashlib.sha256(str(size).encode() + stream.read(_HASHED_START))
    for piece in range(1, _HASHED_PIECES + 1):
        stream.seek(piece * (size - BLOCK) // _HASHED_PIECES)
        digest.update(stream.read(BLOCK))
    return digest.hexdigest()
