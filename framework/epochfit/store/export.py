"""Arrow tables as astropy tables, and as files of the format that their names give."""

import io
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from itertools import chain, count, takewhile
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from epochfit.interfaces.format import tag_of
from epochfit.interfaces.samples import padded
from epochfit.store.parquet_metadata import column_metadata
from epochfit.store.writing import atomic_write, output_errors, parquet_writer, remove_leftovers
from epochfit_registry import InputError

if TYPE_CHECKING:
    from astropy.table import Table

FORMATS = {
    **dict.fromkeys([".fits", ".fit", ".fts"], "fits"),
    **dict.fromkeys([".parquet", ".parq", ".pq"], "parquet"),
    ".ecsv": "ecsv",
}
# Names that promise a format which is not written.
OTHER_FORMATS = {
    *(".csv", ".tsv", ".txt", ".dat", ".cat", ".json", ".xml", ".vot", ".html", ".xlsx"),
    *(".h5", ".hdf5", ".npy", ".npz", ".feather", ".arrow", ".gz", ".fz", ".bz2", ".zip"),
}
MAX_FITS_COLUMNS = 999  # the standard's limit
FITS_BLOCK = 2880  # bytes
CREATOR = "epochfit export"  # marks the files that a later export may replace


def to_astropy(table: pa.Table) -> "Table":
    """`table` with its units and descriptions. Nulls are masked; lists become padded arrays."""
    from astropy.table import Column, MaskedColumn, Table
    from astropy.units import Unit

    result = Table()
    for field, column in zip(table.schema, table.columns, strict=True):
        unit = Unit(text, parse_strict="silent") if (text := tag_of(field, "unit")) else None
        about: dict[str, Any] = {"unit": unit, "description": tag_of(field, "description") or None}
        values = _to_numpy(column)
        if column.null_count and values.ndim == 1:
            result[field.name] = MaskedColumn(values, mask=column.is_null().to_numpy(), **about)
        else:
            result[field.name] = Column(values, **about)
    return result


def _is_list(kind: pa.DataType) -> bool:
    return bool(pa.types.is_list(kind) or pa.types.is_fixed_size_list(kind))


def _to_numpy(column: pa.ChunkedArray) -> Any:
    kind = column.type
    if _is_list(kind):
        leaf = kind.value_type
        if pa.types.is_floating(leaf) or pa.types.is_integer(leaf):
            return padded(column)
        return np.array([",".join(map(str, row or ())) for row in column.to_pylist()], dtype=str)
    if pa.types.is_string(kind):
        return column.fill_null("").to_numpy().astype(str)
    if pa.types.is_integer(kind) or pa.types.is_boolean(kind):
        return column.fill_null(pa.scalar(0).cast(kind)).to_numpy()
    return column.to_numpy().astype(float) if pa.types.is_null(kind) else column.to_numpy()


def format_of(path: Path, default: str | None = None) -> str:
    """`parquet`, `fits` or `ecsv`, by the name's ending; the `default` if that names no format."""
    suffix = path.suffix.lower()
    kind = FORMATS.get(suffix, None if suffix in OTHER_FORMATS else default)
    if kind is None:
        raise InputError(f"{path}: the name must end in .parquet, .fits or .ecsv.")
    return kind


@contextmanager
def table_writer(
    path: Path, schema: pa.Schema, kind: str, creator: str, texts: Mapping[str, Sequence[str]]
) -> Iterator[Callable[[pa.Table], None]]:
    """Yield a function that takes rows. The file appears when the block succeeds.

    Parquet is written as the rows come; for the other formats they wait in memory. `texts` has
    the values that each column of text may hold.
    """
    if kind == "fits":
        _check_ascii(path, chain(schema.names, *texts.values()))
    remove_leftovers([path])
    with atomic_write(path) as temporary:
        if kind == "parquet":
            about = column_metadata(schema, to_astropy(schema.empty_table()), texts)
            marked = schema.with_metadata({**(schema.metadata or {}), **about, "creator": creator})
            with parquet_writer(temporary, marked) as writer:
                yield writer.write_table
            return
        pieces = [schema.empty_table()]
        yield pieces.append
        table = to_astropy(pa.concat_tables(pieces))
        if kind == "fits":
            temporary.write_bytes(_as_fits(table, path, creator))
        else:
            table.meta["creator"] = creator
            with temporary.open("w", encoding="utf-8", newline="") as file:
                table.write(file, format="ascii.ecsv")


def export_table(table: pa.Table, path: str | PathLike[str]) -> None:
    """Write the format that the name's ending gives, replacing only an earlier export."""
    path = Path(path)
    kind = format_of(path)
    with output_errors(path):
        if path.exists() and not _is_export(path):
            raise InputError(
                f"{path} exists, and is not an earlier export. Choose another name, or remove it."
            )
        with table_writer(path, table.schema, kind, CREATOR, texts_of(table)) as write:
            write(table)


def texts_of(table: pa.Table) -> dict[str, list[str]]:
    """The distinct values of each column of text, or of lists of text."""
    texts = {}
    for name, column in zip(table.column_names, table.columns, strict=True):
        values = pc.list_flatten(column) if _is_list(column.type) else column
        if pa.types.is_string(values.type):
            texts[name] = values.unique().drop_null().to_pylist()
    return texts


def _is_export(path: Path) -> bool:
    """Whether its first FITS block, its ECSV header or its Parquet schema has the mark."""
    with suppress(pa.ArrowInvalid):
        return bool((pq.read_schema(path).metadata or {}).get(b"creator") == CREATOR.encode())
    with path.open("rb") as file:
        if f"CREATOR = '{CREATOR}'".encode() in file.read(FITS_BLOCK):
            return True
        file.seek(0)
        comments = takewhile(lambda line: line[:1] == b"#", file)
        return any(f"creator: {CREATOR}".encode() in line for line in comments)


def _check_ascii(path: Path, texts: Iterable[str]) -> None:
    """Refuse names or values that a FITS file cannot hold."""
    for text in texts:
        if not text.isascii():
            raise InputError(f"{path}: FITS holds only ASCII, which '{text}' is not. Use .ecsv.")


def _rename_twins(table: "Table", path: Path) -> None:
    """Number the columns whose names repeat an earlier one's but for case, which FITS ignores."""
    taken, seen, renamed = {name.lower() for name in table.colnames}, set(), {}
    for name in table.colnames:
        if name.lower() in seen:
            numbered = (f"{name}_{number}" for number in count(2))
            renamed[name] = next(new for new in numbered if new.lower() not in taken)
            taken.add(renamed[name].lower())
        seen.add(name.lower())
    if renamed:
        table.rename_columns(list(renamed), list(renamed.values()))
        changes = ", ".join(f"{old} is {new}" for old, new in renamed.items())
        warnings.warn(f"FITS ignores case in columns' names, so in {path} {changes}.", stacklevel=2)


def _as_fits(table: "Table", path: Path, creator: str) -> memoryview:
    from astropy.io import fits
    from astropy.utils.exceptions import AstropyWarning

    if len(table.columns) > MAX_FITS_COLUMNS:
        raise InputError(f"{path}: FITS holds at most {MAX_FITS_COLUMNS} columns. Use .ecsv.")
    _rename_twins(table, path)
    for column in table.columns.values():
        if hasattr(column, "mask") and column.dtype.kind == "i":
            column.fill_value = np.iinfo(column.dtype).min
        elif hasattr(column, "mask") and column.dtype.kind in "bU":
            column.fill_value = column.dtype.type()
    with warnings.catch_warnings(action="ignore", category=AstropyWarning):
        hdu = fits.table_to_hdu(table)
        hdu.name = "CATALOG"
        # TOPCAT shows TCOMMn as a column's description.
        for number, column in enumerate(table.columns.values(), 1):
            words = unicodedata.normalize("NFKD", (column.description or "").replace("χ", "chi"))
            hdu.header[f"TCOMM{number}"] = " ".join(
                words.encode("ascii", "ignore").decode().split()
            )
        primary = fits.PrimaryHDU(header=fits.Header({"CREATOR": creator}))
        fits.HDUList([primary, hdu]).writeto(file := io.BytesIO())
    # A null boolean is a zero byte in FITS, where astropy writes an F.
    start = len(primary.header.tostring()) + len(hdu.header.tostring())
    rows = np.ndarray(len(table), hdu.columns.dtype, file.getbuffer(), start)
    for name, column in zip(hdu.columns.names, table.columns.values(), strict=True):
        if hasattr(column, "mask") and column.dtype.kind == "b":
            rows[name][column.mask] = 0
    return file.getbuffer()
