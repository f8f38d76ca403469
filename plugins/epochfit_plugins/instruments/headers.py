"""What several instruments ask of a file."""

import re

from epochfit.plugin import FitsFile, Hdu


def is_from(file: FitsFile, telescope: str, *, or_else: bool = False) -> bool:
    """Whether `TELESCOP` starts with `telescope`; for a file that names none, `or_else`."""
    named = file.text("TELESCOP").upper()
    return named.startswith(telescope) if named else or_else


def is_from_lsst_pipelines(file: FitsFile) -> bool:
    """They reduce many cameras' exposures, and keep those cameras' keywords."""
    keywords = file.text("MP_BAD", "MP_DETECTED", "MAGZERO_NOBJ", "MAGZERO_RMS", "MSKN0000")
    return bool(keywords) or "lsst.io" in file.text("DATAMODL")


def companion(file: FitsFile, image: Hdu, pattern: str, replacement: str) -> Hdu | None:
    """The map of an image's shape, in the file whose name is this one's with a part replaced."""
    name, count = re.subn(pattern, replacement, file.path.name, count=1)
    other = file.beside(name) if count else None
    found = [hdu for hdu in other or () if hdu.shape == image.shape]
    same_chip = (hdu for hdu in found if hdu.get("EXTVER") == image.get("EXTVER"))
    return next(same_chip, found[0] if found else None)


def names(file: FitsFile) -> str:
    """What a file is called, and what it was called when it was written."""
    return f"{file.path.name} {file.text('FILENAME')}"


def bits(*numbers: int) -> int:
    """The mask in which those bits are set."""
    return sum(1 << number for number in set(numbers))
