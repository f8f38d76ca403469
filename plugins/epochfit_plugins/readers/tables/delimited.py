"""Tables in text: CSV in its many dialects, and the text output of SExtractor and VizieR."""

import csv
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from epochfit.plugin import InputError
from epochfit_plugins.readers import cells
from epochfit_plugins.readers.problems import abridged, check_length
from epochfit_plugins.readers.tables.table import Table, split_heading

# Commas and spaces come last because they also occur within cells.
_DELIMITERS = ("\t", ";", "|", ",", " ")
_HEAD_LINES = 2000  # Gaia's files open with a thousand lines of comments.
_SAMPLE_ROWS = 30
_CHUNK_ROWS = 100_000
_SEXTRACTOR = re.compile(r"#\s+(\d{1,4}) ([A-Z][A-Z\d_]*)\b(?:.*\[(.*)\]\s*$)?")
_UNIT = re.compile(
    r'[\[(].*[\])]|deg(rees?)?|rad|mas|arcsec|mag|pix(els?)?|"?[hd]:m:s"?|d|yr|s'
    r"|(mas|arcsec)(/|[ .])y(ea)?r\S*",
    re.I,
)
_RULE = re.compile(r"[-=+|:;,\s]*|```\w*\s*")  # or the fence round a block of Markdown


@dataclass(frozen=True)
class _Layout:
    headings: list[str]
    delimiter: str
    start: int
    """The number of lines before the rows."""


def read_delimited(path: Path, text: str, known: Collection[str], limit: int) -> Table:
    """Split text into columns of strings. The `known` names help to find the header."""
    head = list(islice(_lines(text), _HEAD_LINES))
    layout = _sextractor(head) or _by_names(head, known) or _by_shape(path, head)
    width = len(layout.headings)
    skipped: list[str] = []
    rows = _rows(path, text, layout, skipped)
    sample = list(islice(rows, _SAMPLE_ROWS))
    units = [""] * width
    if sample and all(cell is None or _UNIT.fullmatch(cell) for cell in sample[0][1]):
        units = [(cell or "").strip("[]()") for cell in sample.pop(0)[1]]
    rows = chain(sample, rows)
    lines: list[int] = []
    chunks: list[list[pa.Array]] = [[] for _ in range(width)]
    while chunk := list(islice(rows, _CHUNK_ROWS)):
        lines.extend(line for line, _ in chunk)
        check_length(path, len(lines), limit)
        for parts, values in zip(chunks, zip(*(row for _, row in chunk), strict=True), strict=True):
            parts.append(pa.array(values, pa.string()))
    columns = [
        (heading, pa.chunked_array(parts, pa.string()).combine_chunks(), unit)
        for heading, parts, unit in zip(layout.headings, chunks, units, strict=True)
        if heading
    ]
    mark = cells.decimal_mark((c for _, row in sample for c in row if c), layout.delimiter)
    return Table.of(
        str(path),
        path.parent,
        columns,
        lines=np.array(lines),
        mark=mark,
        warnings=abridged(skipped, 5),
    )


def _lines(text: str) -> Iterator[str]:
    return (match[0] for match in re.finditer(r".*\n|.+", text))


def _is_comment(line: str) -> bool:
    return line.lstrip(' \t"').startswith("#")


def _split(line: str, delimiter: str) -> list[str]:
    line = " ".join(line.split()) if delimiter == " " else line
    try:
        return [c.strip() for c in next(csv.reader([line], **_dialect(delimiter)), [])]
    except csv.Error:
        return []


def _dialect(delimiter: str) -> dict[str, Any]:
    return {"delimiter": delimiter, "skipinitialspace": True}


def _sextractor(head: list[str]) -> _Layout | None:
    """SExtractor lists its columns one a line, and only the first of a vector's."""
    listed = [match for line in head if (match := _SEXTRACTOR.match(line))]
    first = next((line for line in head if line.strip() and not _is_comment(line)), "").split()
    if len(listed) < 2 or listed[0][1] != "1" or not all(map(cells.is_number, first)):
        return None
    names = {int(match[1]): f"{match[2]} [{match[3] or ''}]" for match in listed}
    return _Layout([names.get(i + 1, "") for i in range(max(len(first), *names))], " ", 0)


def _by_names(head: list[str], known: Collection[str]) -> _Layout | None:
    """The line that names the most known columns, even if it is written as a comment."""
    best, most, plain = None, (1, True), 0
    for index, line in enumerate(head):
        comment = _is_comment(line)
        plain += bool(line.strip()) and not comment
        if plain > _SAMPLE_ROWS:
            break
        for delimiter in _DELIMITERS:
            headings = [h.lstrip("# ") for h in _split(line.lstrip("# "), delimiter)]
            count = len({split_heading(heading)[0] for heading in headings}.intersection(known))
            # Prose may mention the columns too, but the rows below it would not line up.
            if count > 1 and delimiter == " " and not _aligned(head[index + 1 :], len(headings)):
                continue
            if (count, not comment) > most:
                best, most = _Layout(headings, delimiter, index + 1), (count, not comment)
    return best


def _aligned(lines: list[str], width: int) -> bool:
    rows = (line for line in lines if not _RULE.fullmatch(line) and not _is_comment(line))
    return all(len(_split(line, " ")) == width for line in islice(rows, 1))


def _by_shape(path: Path, head: list[str]) -> _Layout:
    """The first line that is as wide as the rows, or the comment above it if it is a row."""
    plain = [
        i for i, line in enumerate(head) if not _RULE.fullmatch(line) and not _is_comment(line)
    ]
    if not plain:
        raise InputError(f"{path}: the table is empty.")
    last = head[plain[:_SAMPLE_ROWS][-1]]
    delimiter = next((d for d in _DELIMITERS if len(_split(last, d)) > 1), ",")
    width = sum(map(bool, _split(last, delimiter)))
    index = next(i for i in plain if sum(map(bool, _split(head[i], delimiter))) >= width)
    for line in head[index], *filter(_is_comment, head[:index][-1:]):
        headings = _split(line.lstrip("# "), delimiter)
        if len(headings) >= width and not any(map(cells.is_number, headings)):
            return _Layout(headings, delimiter, index + (line is head[index]))
    raise InputError(f"{path}, line {index + 1}: expected a header line that names the columns.")


def _rows(
    path: Path, text: str, layout: _Layout, skipped: list[str]
) -> Iterator[tuple[int, list[str | None]]]:
    """Each row's line number and cells.

    Comments that look like rows are told in `skipped`, unless there are no other rows.
    """
    width, line_number = len(layout.headings), layout.start
    named = max((i + 1 for i, heading in enumerate(layout.headings) if heading), default=0)
    below = (line for line in islice(_lines(text), layout.start, None) if not _RULE.fullmatch(line))
    all_marked = all(line.lstrip().startswith("#") for line in below)

    def lines() -> Iterator[str]:
        nonlocal line_number
        for line in islice(_lines(text), layout.start, None):
            line_number += 1
            if line.lstrip().startswith("#"):
                if sum(map(cells.is_number, _split(line, layout.delimiter))) < 2:
                    continue
                if not all_marked:
                    skipped.append(
                        f"{path}, line {line_number}: skipped, as it starts with #. If that is "
                        "part of its first cell, put the cell in quotes."
                    )
                    continue
            if not _RULE.fullmatch(line):
                yield " ".join(line.split()) if layout.delimiter == " " else line

    problems = []
    reader = csv.reader(lines(), **_dialect(layout.delimiter))
    try:
        for raw in reader:
            row = [cell.strip() or None for cell in raw]
            if not any(row) or (row[0] == layout.headings[0] and raw == layout.headings):
                continue
            if len(row) < named or any(row[width:]):
                problems.append(
                    f"{path}, line {line_number}: {len(row)} cells under {width} headings. "
                    "Give every row one cell for each, with quotes round any that holds "
                    f"{layout.delimiter!r}, and start a comment with #."
                )
            elif "\n" in raw[-1] and _swallows_rows(raw[-1], layout.delimiter, width):
                problems.append(f"{path}, above line {line_number}: a quote is never closed.")
            else:
                yield line_number, (row + [None] * (width - len(row)))[:width]
    except csv.Error as error:
        problems.append(f"{path}, line {line_number}: {error}. Is a quote left open?")
    if problems:
        raise InputError(*abridged(problems, 10))


def _swallows_rows(cell: str, delimiter: str, width: int) -> bool:
    return any(line.count(delimiter) >= width - 1 for line in cell.split("\n")[1:])
