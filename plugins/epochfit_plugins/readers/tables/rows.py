"""The columns of the exposure table, and each row's cells in our units."""

import math
import re
from collections.abc import Collection, Iterator, Mapping
from typing import Any

import numpy as np

from epochfit.plugin import Array, InputError
from epochfit_plugins.readers import cells
from epochfit_plugins.readers.headers.bands import band_name
from epochfit_plugins.readers.headers.magnitudes import system_name
from epochfit_plugins.readers.problems import Problems
from epochfit_plugins.readers.tables.table import Table

NOISE = ("weight", "variance", "sigma")
PLANES = ("image", *NOISE, "mask", "psf", "sky", "wcs", "noise_correlation")
# With no WCS, a source at (x, y) is at pixel (x0 + xx x + xy y, y0 + yx x + yy y).
REGISTRATION = {"grid_x0": 0, "grid_xx": 1, "grid_xy": 0, "grid_y0": 0, "grid_yx": 0, "grid_yy": 1}
# Each column of numbers, with its unit; None is the image's own.
NUMBERS = {
    "psf_oversampling": "",
    "psf_fraction": "",
    "zeropoint": "mag",
    "exposure_time": "s",
    "wavelength": "nm",
    "zenith_angle": "deg",
    "parallactic_angle": "deg",
    "gain": None,
    "saturation": None,
    "pixel_scale": "arcsec",
    "ra_offset": "arcsec",
    "dec_offset": "arcsec",
    **dict.fromkeys(REGISTRATION, ""),
    "sky_err": None,
    "zeropoint_err": "mag",
    "astrom_err": "arcsec",
    "confusion_err": "",
    "psf_size_err": "",
    "psf_shape_err": "",
}
_POSITIVE = ("psf_oversampling", "psf_fraction", "exposure_time", "gain", "pixel_scale")
# In nm. A smaller number is an optical or infrared band's in micrometres, or in metres.
_LEAST_WAVELENGTH = 30.0
PASSED_ON = ("exposure_time", "wavelength", "zenith_angle", "parallactic_angle")
ERRORS = tuple(name for name in NUMBERS if name.endswith("_err"))
SWITCHES = ("psf_pixel_response", "flat_fielded")
_OTHERS = ("mask_bits", "band", "mjd", "psf_chip", "magnitude_system", "instrument")
OWN = {*PLANES, *NUMBERS, *SWITCHES, *_OTHERS}.difference(ERRORS, PASSED_ON)
"""The columns that the reader uses up. The rest are passed on to the calibrations."""
ALIASES = {
    "band": ("filter",),
    "mjd": ("mjd_avg", "mjd_mid", "jd"),
    "zeropoint": ("zero_point", "zp", "magzero", "magzp"),
    "magnitude_system": ("magsys", "zpsys", "photsys"),
    "weight": ("invvar", "ivar"),
    "variance": ("var",),
    "pixel_scale": ("pixscale",),
}
KNOWN = {*OWN, *NUMBERS, *sum(ALIASES.values(), ()), "psf_basis"}
_SPREADSHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]")
# These may hold the exposure's start, or the day on which the file was made.
_DOUBTFUL_TIMES = ("date", "date_obs", "mjd_obs", "time")
# Few digital images are older than 1990, and that is where a year, or a spreadsheet's serial date
# up to 2031, falls when it is read as an MJD.
_DOUBTFUL_MJDS = (1900, cells.mjd_of_year(1990))


def check_columns(table: Table, problems: Problems, supplied: Collection[str]) -> None:
    """Refuse a table that lacks a column which is needed, and which no instrument `supplied`."""
    problems.warnings.extend(column_warnings(table))
    missing = [
        f"{table.name}: needs a column {' or '.join(names)}. It has: {', '.join(table.columns)}."
        for names in (("image",), NOISE, ("psf",))
        if not any(_column(table, name) or name in supplied for name in names)
    ]
    if missing:
        raise InputError(*missing, *_slips(table))


def column_warnings(table: Table) -> list[str]:
    """The warnings of the table itself, and of columns that may not be read as they were meant."""
    warnings = [*table.warnings, *_slips(table)]
    if not _column(table, "mjd") and (name := table.find(*_DOUBTFUL_TIMES)):
        warnings.append(
            f"{table.name}: the column '{name}' is not read. Call it mjd if it is mid-exposure."
        )
    return warnings + _mjd_warnings(table)


def _slips(table: Table) -> list[str]:
    return table.misspellings(sorted({*OWN, *ERRORS}), KNOWN)


def _mjd_warnings(table: Table) -> list[str]:
    """A warning for the first time that looks like another kind of number than an MJD."""
    name, (low, high) = _column(table, "mjd"), _DOUBTFUL_MJDS
    for row, cell in enumerate(table.cells(name) if name else ()):
        if cells.is_number(cell) and low < (days := cells.number(cell, "either")) < high:
            return [
                f"{table.place(row)}: the {name} {cell} is in {cells.year_of_mjd(days)}. If it is "
                "a year or a spreadsheet's serial date, write dates as 2024-01-31T05:30:00."
            ]
    return []


def _column(table: Table, name: str) -> str | None:
    return table.find(name, *ALIASES.get(name, ()))


def stated_unit(table: Table, row: dict[str, Any], name: str) -> str:
    """The unit of a row's cell: that of a `Quantity` or a `CCDData`, or else its column's."""
    own = getattr(row.get(name), "unit", None)
    return str(own or table.units.get(_column(table, name) or "", ""))


def read_rows(table: Table, problems: Problems) -> Iterator[dict[str, Any]]:
    """Each row's filled cells under our names. One that is wrong is reported, and left out."""
    ours = {_column(table, name): name for name in ALIASES}
    columns = {column: table.cells(column) for column in table.columns}
    factors = dict.fromkeys(columns, 1.0)
    for column in columns:
        with problems.at():
            if (unit := NUMBERS.get(ours.get(column, column))) is not None:
                factors[column] = table.factor(column, unit)
    for index in range(len(table)):
        row = {}
        for column, values in columns.items():
            name = ours.get(column, column)
            if name == "noise_correlation" and (word := _correlation_word(values[index])):
                row[name] = word
            elif not cells.is_missing(values[index]):
                with problems.at(f"{table.place(index)}, column {column}"):
                    row[name] = _value(name, values[index], factors[column], table.mark)
        yield row


def was_measured(what: str, row: Mapping[str, Any]) -> bool:
    """Whether `prepare` measured this row's `sky`, `noise` or `psf`. It did so on the whole frame,
    knowing its sources, so a check on a sample of the pixels has nothing to add."""
    return what in str(row.get("measured")).split()


def registration(row: dict[str, Any]) -> Array | None:
    """(2, 3): from a source's (1, x, y) to this exposure's pixel, if the row gives any of it."""
    if not REGISTRATION.keys() & row.keys():
        return None
    affine = np.reshape([row.get(*item) for item in REGISTRATION.items()], (2, 3)).astype(float)
    if abs(np.linalg.det(affine[:, 1:])) < 1e-6:
        raise InputError("grid_xx, grid_xy, grid_yx and grid_yy make a singular matrix.")
    return affine


def _value(name: str, cell: Any, factor: float, mark: cells.DecimalMark) -> Any:
    if name == "band":
        return band_name(cell)
    if name == "magnitude_system":
        return system_name(cell)
    if name == "instrument":
        return str(cell).strip()
    if name == "mjd":
        return cells.mjd(cell, mark)
    if name in ("mask_bits", "psf_chip"):
        return cells.whole_number(cell)
    if name in SWITCHES:
        return _switch(cell)
    if name in PLANES and isinstance(cell, str) and _SPREADSHEET_ERROR.fullmatch(cell):
        raise InputError(f"{cell} is a spreadsheet's error. Mend its formula, and export again.")
    if name not in NUMBERS:
        return cells.number(cell, mark) if isinstance(cell, str) and cells.is_number(cell) else cell
    value = cells.number(cell, mark) * factor
    if not math.isfinite(value) and not (value > 0 and name in ("gain", "saturation")):
        raise InputError(f"must be finite, not {cell}.")
    if value <= 0 and name in _POSITIVE:
        raise InputError(f"must be positive, not {cell}. Leave it empty if it does not apply.")
    if name == "wavelength" and value < (_LEAST_WAVELENGTH if factor == 1 else math.ulp(0)):
        raise InputError(
            f"must be positive and in nm, not {cell}. For another unit, head it wavelength [um]."
        )
    if name == "zenith_angle" and not 0 <= value < 90:
        raise InputError(f"must be from 0 to under 90 degrees, not {cell}.")
    if value > 1 and name == "psf_fraction":
        raise InputError(f"must be a share of at most 1, such as 0.96, not {cell}.")
    if value < 0 and name in ERRORS:
        raise InputError(f"must be 0 or more, not {cell}.")
    return value


def _correlation_word(cell: Any) -> str | None:
    """In this column alone, `none` is not an empty cell."""
    word = cell.strip().lower() if isinstance(cell, str) else None
    return word if word in ("auto", "none") else None


def _switch(cell: Any) -> bool:
    text = str(cell).strip().lower()
    if text in ("true", "t", "yes", "y", "1", "1.0"):
        return True
    if text in ("false", "f", "no", "n", "0", "0.0"):
        return False
    raise InputError(f"must be true or false, not {cell!r:.60}.")
