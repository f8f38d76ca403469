"""Text files as people save them."""

import codecs
import re
import tomllib
from os import PathLike
from pathlib import Path
from typing import Any

from epochfit_registry import InputError

MAX_TEXT_BYTES = 2**31
MAX_TOML_BYTES = 2**24

# UTF-32 comes first, because its little-endian mark begins with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_WINDOWS_1252 = {0xDC00 + b: bytes([b]).decode("cp1252", "replace") for b in range(128, 256)}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")


def decode_text(path: str | PathLike[str]) -> str:
    """A file's text, with plain newlines and no byte-order mark.

    Takes UTF-8, UTF-16 and UTF-32. Any other byte is read as Windows-1252, which keeps every
    digit and ASCII letter of the other legacy code pages too.
    """
    return _decode(Path(path), MAX_TEXT_BYTES)


def read_toml(path: Path) -> dict[str, Any]:
    """Parse a TOML file."""
    text = _decode(path, MAX_TOML_BYTES)
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError(f"{path}: its brackets are nested too deeply.") from None
    except ValueError as error:
        raise InputError(f"{path}: {error}{_advice(text, str(error))}") from None


def _read(path: Path, limit: int) -> bytes:
    try:
        if not path.is_file():
            raise InputError(f"{path}: {'not a file' if path.exists() else 'no such file'}.")
        if path.stat().st_size > limit:
            raise InputError(f"{path}: larger than the {limit >> 20} MB allowed for such text.")
        return path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: {error.strerror}.") from None


def _decode(path: Path, limit: int) -> str:
    raw = _read(path, limit)
    declared = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), None)
    declared = declared or _unmarked_utf16(raw[:400])
    try:
        text = raw.decode(declared or "utf-8")
    except UnicodeDecodeError as error:
        if declared:
            raise InputError(
                f"{path}: byte {error.start} is not valid {declared}. Save the file as UTF-8."
            ) from None
        # Byte by byte, so that one pasted character does not spoil a file of UTF-8.
        text = raw.decode(errors="surrogateescape").translate(_WINDOWS_1252)
    # DOS ends a file with Ctrl-Z, and joined files carry marks in their middles.
    text = text.rstrip("\x1a\x00").replace("\ufeff", "")
    text = re.sub(r"\r+\n|\r", "\n", text)
    if control := _CONTROL.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise InputError(f"{path}, line {line}: this is not plain text. Save it as UTF-8 text.")
    return text


def _unmarked_utf16(head: bytes) -> str | None:
    """Mostly ASCII text in UTF-16 has a zero in every other byte."""
    for name, high, low in (("utf-16-le", 1, 0), ("utf-16-be", 0, 1)):
        if head[high::2].count(0) > len(head) / 4 > head[low::2].count(0):
            return name
    return None


def _advice(text: str, error: str) -> str:
    """The line at fault, and the cure for the usual slips."""
    place = re.search(r"at line (\d+)", error)
    line = text.rstrip("\n").split("\n")[: int(place[1]) if place else None][-1].strip(" \t")
    cures = {
        r"[“”‘’„]": "Use straight quotes.",
        r"[\xa0\u2000-\u200b\u202f]": "Replace the non-breaking or invisible space by a plain one.",
        r'"[^"]*\\': "Write a path with / or in 'single quotes'.",
        r"=\s*[-+]?\d+,\d": "Write decimals with a point.",
        r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
        r"=\s*(?!true|false)[^\W\d]": 'Put text in "quotes".',
        r"^(;|//)": "A comment starts with #.",
        r"^\w+\s*:": "Write key = value.",
    }
    cure = next((cure for pattern, cure in cures.items() if re.search(pattern, line[:500])), "")
    return f": {line[:80]!r}. {cure}".rstrip()
