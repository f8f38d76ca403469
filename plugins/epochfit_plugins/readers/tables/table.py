"""A user's table, whatever it came from, with its cells still as they were written."""

import hashlib
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from difflib import get_close_matches
from numbers import Number
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from astropy import units

from epochfit.plugin import Array, InputError
from epochfit_plugins.readers import cells
from epochfit_plugins.readers.problems import abridged

_HEADING = re.compile(r"(.*?\S)\s*[\[(]([^\[\]()]*)[\])]")
_SPELLINGS = {
    **dict.fromkeys(("degree", "degrees", "°"), "deg"),
    **dict.fromkeys(("h", "hr", "hour", "hours", "h:m:s", "hms", "hh:mm:ss"), "hourangle"),
    **dict.fromkeys(("d:m:s", "dms", "dd:mm:ss"), "deg"),
    **dict.fromkeys(("radian", "radians"), "rad"),
    **dict.fromkeys(("arcsecs", "arcseconds", "″"), "arcsec"),
    **dict.fromkeys(("ab", "abmag", "mag(ab)", "ab mag"), "mag"),
    **dict.fromkeys(("day", "days", "mjd", "jd"), "d"),
    **dict.fromkeys(("year", "years", "a"), "yr"),
    **dict.fromkeys(("sec", "secs", "second", "seconds"), "s"),
    **dict.fromkeys(("mas/year", "mas/y", "masyr", "mas per year", "mas yr^-1"), "mas/yr"),
    **dict.fromkeys(("arcsec/year", "arcsec/y", "″/yr", "as/yr"), "arcsec/yr"),
    **dict.fromkeys(("j2000", "icrs", "utc", "---"), ""),
}


def split_heading(heading: str) -> tuple[str, str]:
    """A column's plain lower-case name, and the unit in a heading such as `RA [deg]`."""
    heading = heading.strip()[:200]
    match = _HEADING.fullmatch(heading)
    name, unit = match.groups() if match else (heading, "")
    return re.sub(r"[\s-]+", "_", name.lower()), unit


@dataclass(frozen=True)
class Table:
    """Columns under plain lower-case names."""

    name: str
    """What messages call it."""
    folder: Path
    """What its paths are relative to."""
    columns: Mapping[str, pa.Array | list[Any]]
    """Arrow arrays, or lists where the cells are arrays or other objects."""
    units: Mapping[str, str] = field(default_factory=dict)
    lines: Array | None = None
    """The line of each row in a text file."""
    mark: cells.DecimalMark = "."
    warnings: tuple[str, ...] = ()
    taken: Sequence[int] | None = None
    """The rows, by which a `place` is asked for, if some were left out."""

    @classmethod
    def of(
        cls, name: str, folder: Path, columns: Sequence[tuple[str, Any, str]], **rest: Any
    ) -> "Table":
        """From each column's heading, values and unit."""
        values, found_units = {}, {}
        for heading, column, unit in columns:
            key, written = split_heading(heading)
            if key in values:
                raise InputError(f"{name}: two columns are called '{key}'. Rename one.")
            unit = (unit or written).strip(' "')
            values[key], found_units[key] = column, _SPELLINGS.get(unit.lower(), unit)
        if len({len(column) for column in values.values()}) > 1:
            raise InputError(f"{name}: its columns differ in length.")
        return cls(name, folder, values, found_units, **rest)

    def __len__(self) -> int:
        return len(next(iter(self.columns.values()), ()))

    def place(self, row: int) -> str:
        """Where a row is, for a message."""
        row = row if self.taken is None else self.taken[row]
        if self.lines is None:
            return f"{self.name}, row {row + 1}"
        return f"{self.name}, line {self.lines[row]}"

    def find(self, *names: str) -> str | None:
        """The first of `names` that is a column."""
        return next((name for name in names if name in self.columns), None)

    def cells(self, name: str) -> list[Any]:
        """A column as Python values."""
        column = self.columns[name]
        return column if isinstance(column, list) else column.to_pylist()

    def plain_numbers(self, name: str) -> Array | None:
        """A column at Arrow's speed, NaN where empty, if it holds nothing but plain numbers."""
        column = self.columns[name]
        if isinstance(column, list) or self.mark == ",":
            return None
        try:
            return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)
        except pa.ArrowException:
            return None

    def parse(self, name: str, parser: Callable[[Any], float]) -> Array:
        """A column through `parser`, NaN where empty."""
        values, problems = np.full(len(self), np.nan), []
        for row, cell in enumerate(self.cells(name)):
            try:
                values[row] = np.nan if cells.is_missing(cell) else parser(cell)
            except InputError as error:
                problems.append(f"{self.place(row)}, column {name}: {error}")
        if problems:
            raise InputError(*abridged(problems, 10))
        return values

    def numbers(self, name: str) -> Array:
        """A column of numbers, NaN where empty."""
        values = self.plain_numbers(name)
        return self.parse(name, lambda c: cells.number(c, self.mark)) if values is None else values

    def factor(self, name: str, unit: str) -> float:
        """What turns a column into `unit`; 1 if the column states none."""
        written = re.sub(r"\s*/\s*(pixel|pix|px)$", "", self.units.get(name, ""))
        for spelling in (written, written.lower()):
            try:
                return float(units.Unit(spelling or unit).to(unit))
            except (ValueError, TypeError):
                continue
        raise InputError(
            f"{self.name}, column {name}: cannot convert its unit '{written}' to "
            f"{unit or 'a pure number'}."
        )

    def misspellings(self, wanted: Collection[str], known: Collection[str]) -> list[str]:
        """A warning for each column that is not `known`, but is close to a `wanted` one."""
        absent = [name for name in wanted if name not in self.columns]
        return [
            f"{self.name}: the column '{name}' is not one that is read. Did you mean '{close[0]}'?"
            for name in self.columns
            if name not in known and (close := get_close_matches(name, absent, 1, cutoff=0.75))
        ]

    def digest(self) -> str:
        """A hash of the contents, leaving out objects such as a WCS."""
        digest = hashlib.sha256()
        for name in sorted(self.columns):
            digest.update(repr((name, self.units.get(name))).encode())
            for cell in self.cells(name):
                if isinstance(cell, str | Number | date | None):
                    digest.update(f"{cell!r},".encode())
                elif name != "wcs" and (values := _as_array(cell)) is not None:
                    digest.update(np.ascontiguousarray(np.ma.filled(values)).data)
                    digest.update(repr(values.shape).encode())
                    digest.update(str(getattr(cell, "unit", None) or "").encode())
        return digest.hexdigest()


def _as_array(cell: Any) -> Array | None:
    """Whatever NumPy makes an array of, such as a CCDData with its mask."""
    try:
        values = np.asanyarray(cell)
    except (TypeError, ValueError):
        return None
    return None if values.dtype.hasobject else values
