"""Arrow tables as astropy tables, FITS and ECSV, with their units."""

import unicodedata
import warnings
from itertools import takewhile
from os import PathLike
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from epochfit.store.format import tag_of
from epochfit.store.samples import padded
from epochfit.store.writing import atomic_write
from epochfit_registry import InputError

if TYPE_CHECKING:
    from astropy.table import Table

FORMATS = {".fits": "fits", ".fit": "fits", ".ecsv": "ascii.ecsv"}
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


def _to_numpy(column: pa.ChunkedArray) -> Any:
    kind = column.type
    if pa.types.is_list(kind) or pa.types.is_fixed_size_list(kind):
        leaf = kind.value_type
        if pa.types.is_floating(leaf) or pa.types.is_integer(leaf):
            return padded(column)
        return np.array([",".join(map(str, row or ())) for row in column.to_pylist()], dtype=str)
    if pa.types.is_string(kind):
        return column.fill_null("").to_numpy().astype(str)
    if pa.types.is_integer(kind) or pa.types.is_boolean(kind):
        return column.fill_null(pa.scalar(0).cast(kind)).to_numpy()
    return column.to_numpy().astype(float) if pa.types.is_null(kind) else column.to_numpy()


def export_table(table: pa.Table, path: str | PathLike[str]) -> None:
    """Write FITS or ECSV, as the name's ending says, replacing only an earlier export."""
    path = Path(path)
    kind = FORMATS.get(path.suffix.lower())
    if kind is None:
        raise InputError(f"{path}: the name must end in .fits or .ecsv.")
    converted = to_astropy(table)
    try:
        if path.exists() and not _is_export(path):
            raise InputError(
                f"{path} exists, and is not an earlier export. Choose another name, or remove it."
            )
        with atomic_write(path) as temporary:
            if kind == "fits":
                _write_fits(converted, temporary, path)
            else:
                converted.meta["creator"] = CREATOR
                with temporary.open("w", encoding="utf-8", newline="") as file:
                    converted.write(file, format=kind)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error}") from None


def _is_export(path: Path) -> bool:
    """Whether its first FITS block, or its ECSV header, has the mark."""
    with path.open("rb") as file:
        if f"CREATOR = '{CREATOR}'".encode() in file.read(FITS_BLOCK):
            return True
        file.seek(0)
        comments = takewhile(lambda line: line[:1] == b"#", file)
        return any(f"creator: {CREATOR}".encode() in line for line in comments)


def _write_fits(table: "Table", temporary: Path, path: Path) -> None:
    from astropy.io import fits
    from astropy.utils.exceptions import AstropyWarning

    if len(table.columns) > MAX_FITS_COLUMNS:
        raise InputError(f"{path}: FITS holds at most {MAX_FITS_COLUMNS} columns. Use .ecsv.")
    for name, column in table.columns.items():
        text = "".join(np.unique(np.asarray(column))) if column.dtype.kind == "U" else ""
        if not (name + text).isascii():
            raise InputError(f"{path}: FITS holds only ASCII, which '{name}' is not. Use .ecsv.")
        if hasattr(column, "mask") and column.dtype.kind == "i":
            column.fill_value = np.iinfo(column.dtype).min
        elif hasattr(column, "mask") and column.dtype.kind in "bU":
            column.fill_value = column.dtype.type()
    with warnings.catch_warnings(action="ignore", category=AstropyWarning):
        hdu = fits.table_to_hdu(table, name="CATALOG")
        # TOPCAT shows TCOMMn as a column's description.
        for number, column in enumerate(table.columns.values(), 1):
            words = unicodedata.normalize("NFKD", (column.description or "").replace("χ", "chi"))
            hdu.header[f"TCOMM{number}"] = " ".join(
                words.encode("ascii", "ignore").decode().split()
            )
        primary = fits.PrimaryHDU(header=fits.Header({"CREATOR": CREATOR}))
        fits.HDUList([primary, hdu]).writeto(temporary)
