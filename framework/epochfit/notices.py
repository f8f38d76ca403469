"""Says the warnings of one kind once, with a count.

Warnings are sentences, from any plugin. One about a single thing starts with that thing and a
colon, as in "night/a.fits: covers no source." Two are of one kind if they differ only in that
subject, in their figures and in the files that they name.
"""

import re
import warnings
from collections.abc import Iterable, Sequence

NAMED = 3  # of a list of names; the rest are counted

# A word with a digit in it, or a file's name.
_PARTICULAR = re.compile(r"\S*(?:\d|\w\.[A-Za-z])\S*")
_SUBJECT = re.compile(r"(.+?):\s+(.*)", re.DOTALL)
_FILE_OF_ROW = re.compile(r".*?, \w+ \d+ \((.+)\)")


def by_kind(messages: Iterable[str]) -> list[list[str]]:
    """The distinct messages, grouped by kind, in the order in which they first come."""
    kinds: dict[str, list[str]] = {}
    for message in dict.fromkeys(messages):
        kinds.setdefault(_PARTICULAR.sub("", _split(message)[1]), []).append(message)
    return list(kinds.values())


def said_once(messages: Sequence[str]) -> str:
    """The first of some messages of one kind, with a count of the others, and their subjects."""
    first, *others = messages
    if not others:
        return first
    subjects = [subject for message in others if (subject := _split(message)[0])]
    names = f"; also for {some_of(subjects)}" if len(subjects) == len(others) else ""
    return f"{first.rstrip()} ({len(messages):,} warnings of this kind{names}.)"


def warn(messages: Iterable[str], stacklevel: int = 2) -> None:
    """Give one warning for each kind among the `messages`."""
    for kind in by_kind(messages):
        warnings.warn(said_once(kind), stacklevel=stacklevel + 1)


def some_of(names: Sequence[str]) -> str:
    """The first few names, and a count of the rest."""
    more = f" and {len(names) - NAMED:,} more" if len(names) > NAMED else ""
    return ", ".join(names[:NAMED]) + more


def _split(message: str) -> tuple[str, str]:
    """Its subject, which may be empty, and what it says of that."""
    match = _SUBJECT.fullmatch(message)
    if not match or not _PARTICULAR.fullmatch(match[1].split()[-1]):
        return "", message
    row = _FILE_OF_ROW.fullmatch(match[1])
    return row[1] if row else match[1], match[2]
