"""Tables from files of any format, and from the objects that Python users hold."""

import io
import re
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from epochfit.plugin import InputError, decode_text, limits, open_unpacked
from epochfit_plugins.readers import cells
from epochfit_plugins.readers.fits.fits_files import MAX_GZIP_BYTES, Files, split_reference
from epochfit_plugins.readers.problems import check_length, unreadable
from epochfit_plugins.readers.tables.delimited import read_delimited
from epochfit_plugins.readers.tables.table import Table

_VOTABLE_START = 2**13  # bytes within which its first tag comes, after any comments
_Columns = list[tuple[str, Any, str]]
_SUMMARY = re.compile(r"((grand|sub) ?)?(totals?|sum|mean|average|median|count)\s*:?", re.I)


def read_table(path: str | PathLike[str]) -> pa.Table:
    """A CSV, ECSV, FITS, Parquet or VOTable table, in any form that the source table may take.

    Column names are in lower case, and a stated unit is in the field's metadata under `unit`.
    In a text file, a column of nothing but numbers is float64. Empty cells are null.
    """
    table = load_table(Path(path), "")
    fields, arrays = [], []
    for name, column in table.columns.items():
        values = table.cells(name)
        if table.lines is not None and all(
            cells.is_missing(c) or cells.is_number(c) for c in values
        ):
            column = pa.array(table.numbers(name), from_pandas=True)
        elif isinstance(column, list):
            column = pa.array([np.asarray(cell).tolist() for cell in column])
        unit = table.units[name]
        fields.append(pa.field(name, column.type, metadata={"unit": unit} if unit else None))
        arrays.append(column)
    return pa.table(arrays, schema=pa.schema(fields))


def load_table(
    given: Any, name: str, known: Collection[str] = (), limit: int = limits.MAX_SOURCES
) -> Table:
    """A table with at least one row, from a path or from an object that messages call `name`."""
    if isinstance(given, Path):
        table = _from_file(given, known, limit)
    else:
        with unreadable(name, "a table"):
            table = Table.of(name, Path.cwd(), _from_object(given))
    check_length(table.name, len(table), limit)
    if known:
        table = _without_summary(table)
    if not len(table):
        raise InputError(f"{table.name}: the table is empty. Add a row for each entry.")
    return table


def _without_summary(table: Table) -> Table:
    """Less any last rows that are a spreadsheet's totals. A mean position may be on an image."""
    length, skipped = len(table), []
    while length > 1 and (label := _summary_label(table, length - 1)):
        length -= 1
        skipped.append(f"{table.place(length)}: skipped, as '{label}' marks a summary of the rows.")
    if not skipped:
        return table
    return replace(
        table,
        columns={name: column[:length] for name, column in table.columns.items()},
        lines=None if table.lines is None else table.lines[:length],
        warnings=(*table.warnings, *reversed(skipped)),
    )


def _summary_label(table: Table, row: int) -> str | None:
    """The row's first filled cell, if it is a word such as Total."""
    found = (c[row] if isinstance(c, list) else c[row].as_py() for c in table.columns.values())
    first = next((cell for cell in found if not cells.is_missing(cell)), None)
    return first if isinstance(first, str) and _SUMMARY.fullmatch(first.strip()) else None


def _from_file(given: Path, known: Collection[str], limit: int) -> Table:
    path, _ = split_reference(given.parent, given.name)
    with unreadable(path, "a table"), warnings.catch_warnings(action="ignore"):
        with path.open("rb") as stream:
            magic = stream.read(9)
        if _is_votable(path):
            columns = _from_votable(path)
        elif magic.startswith((b"SIMPLE  =", b"\x1f\x8b", b"BZh")):
            hdu = Files().table(given.parent, given.name)
            check_length(path, hdu.header["NAXIS2"], limit)
            columns = _from_object(hdu.table())
        elif magic.startswith(b"PAR1"):
            from pyarrow import parquet

            with parquet.ParquetFile(path) as file:
                check_length(path, file.metadata.num_rows, limit)
                columns = _from_object(file.read())
        elif magic.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
            raise InputError(f"{path}: this is a spreadsheet or an archive. Save it as CSV.")
        elif (text := decode_text(path)).lstrip().startswith("# %ECSV"):
            from astropy.io import ascii as ascii_tables

            columns = _from_object(ascii_tables.read(text.strip().split("\n"), format="ecsv"))
        else:
            table = read_delimited(path, text, known, limit)
            return replace(table, warnings=table.warnings + _encoding_warning(path, text))
    return Table.of(str(path), path.parent, columns)


def _is_votable(path: Path) -> bool:
    with open_unpacked(path) as stream:
        start = stream.read(_VOTABLE_START).lstrip(b"\xef\xbb\xbf \t\r\n")
    return start.startswith(b"<") and b"VOTABLE" in start


def _from_votable(path: Path) -> _Columns:
    """The first table, by its columns' names. A table that points to its data is not followed."""
    from astropy.io import votable

    with open_unpacked(path) as stream:
        text = stream.read(MAX_GZIP_BYTES + 1)
    if len(text) > MAX_GZIP_BYTES:
        raise InputError(f"{path}: is over 2 GB. Save it as FITS or Parquet.")
    if re.search(rb"<(\w+:)?STREAM\b[^>]*\bhref", text):
        raise InputError(f"{path}: its rows are kept elsewhere. Save it with its data inside.")
    table = votable.parse(io.BytesIO(text), verify="ignore").get_first_table()
    return _from_object(table.to_table(use_names_over_ids=True))


def _encoding_warning(path: Path, text: str) -> tuple[str, ...]:
    """A warning if the text was not Unicode, since its code page can only be guessed."""
    if text.isascii() or b"\0" in (raw := path.read_bytes()):
        return ()
    try:
        raw.decode()
    except UnicodeDecodeError as error:
        line = raw.count(b"\n", 0, error.start) + 1
        return (
            f"{path}, line {line}: not UTF-8, so read as Windows-1252. "
            "If names look wrong, save the table as UTF-8.",
        )
    return ()


def _from_object(given: Any) -> _Columns:
    if isinstance(given, pa.Table):
        return [
            (field.name, _values(column), (field.metadata or {}).get(b"unit", b"").decode())
            for field, column in zip(given.schema, given.columns, strict=True)
        ]
    if isinstance(given, Sequence):
        names = dict.fromkeys(name for row in given for name in row.keys())  # noqa: SIM118
        given = {name: [row.get(name) for row in given] for name in names}
    elif isinstance(given, np.ndarray):
        given = {name: given[name] for name in given.dtype.names or ()}
    elif not isinstance(given, Mapping):
        # A pandas index that has a name is a column, and often the ids.
        if hasattr(given, "reset_index") and given.index.name not in (None, *given.columns):
            given = given.reset_index()
        given = {name: given[name] for name in given.columns}
    return [part for name, column in given.items() for part in _unpack(str(name), column)]


def _unpack(name: str, column: Any) -> _Columns:
    """One column, or the plain ones that stand for an astropy coordinate, time or quantity."""
    if hasattr(column, "icrs"):
        return _coordinates(column)
    if hasattr(column, "mjd"):
        return [(name, pa.array(column.mjd), "d")]
    if isinstance(column, list) and (units := [c.unit for c in column if _is_quantity(c)]):
        values = [c if c is None else c.to_value(units[0]) for c in column]
        return [(name, _values(values), str(units[0]))]
    unit = column.unit if isinstance(column, np.ndarray) and hasattr(column, "unit") else None
    return [(name, _values(column), str(unit or ""))]


def _coordinates(given: Any) -> _Columns:
    """Of a SkyCoord: its position, and any proper motion with its epoch."""
    units = {"ra": "deg", "dec": "deg"}
    if given.data.differentials:
        units |= {"pm_ra_cosdec": "mas/yr", "pm_dec": "mas/yr"}
    icrs = given.icrs
    found = [(name, pa.array(getattr(icrs, name).to_value(u)), u) for name, u in units.items()]
    if given.data.differentials and (epoch := getattr(given, "obstime", None)) is not None:
        found.append(("obstime", pa.array(np.full(len(given), epoch.mjd)), "d"))
    return found


def _is_quantity(cell: Any) -> bool:
    return hasattr(cell, "to_value") and np.ndim(cell) == 0


def _values(column: Any) -> pa.Array | list[Any]:
    if isinstance(column, pa.ChunkedArray):
        column = column.combine_chunks()
    if isinstance(column, pa.Array):
        if pa.types.is_nested(column.type):
            return [cell if cell is None else np.array(cell) for cell in column.to_pylist()]
        if isinstance(column, pa.FixedShapeTensorArray):
            return list(column.to_numpy_ndarray())
        return column.dictionary_decode() if pa.types.is_dictionary(column.type) else column
    if hasattr(column, "isna"):
        column = column.astype(object).where(~column.isna(), None)
    if isinstance(column, np.ndarray) and column.ndim == 1 and column.dtype.kind in "iufSU":
        data, mask = np.asarray(column), np.ma.getmaskarray(column)
        if data.dtype.kind in "SU":
            data = np.char.strip(
                np.char.decode(data, errors="replace") if data.dtype.kind == "S" else data
            )
        return pa.array(data.astype(data.dtype.newbyteorder("=")), mask=np.asarray(mask))
    if isinstance(column, str) or not hasattr(column, "__iter__"):
        raise TypeError(f"a column must list one value for each row, not {column!r:.40}")
    return [_plain(cell) for cell in column]


def _plain(cell: Any) -> Any:
    if isinstance(cell, PathLike | np.datetime64):
        return str(cell)
    if isinstance(cell, np.generic | np.ndarray) and cell.ndim == 0:
        return None if cell is np.ma.masked else cell.item()
    return float(cell.mjd) if hasattr(cell, "mjd") else cell
