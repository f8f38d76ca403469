"""The table of sources, under our column names or those of SExtractor, VizieR and Gaia."""

import hashlib
import unicodedata
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from epochfit.plugin import Array, InputError, Sources
from epochfit_plugins.readers import cells
from epochfit_plugins.readers.problems import Problems, abridged
from epochfit_plugins.readers.tables import motions
from epochfit_plugins.readers.tables.table import Table

# Each in order of preference.
IDS = (
    *("id", "source_id", "source", "object_id", "objectid", "objid"),
    *("number", "name", "designation", "recno"),
)
SKY_PAIRS = (
    ("ra", "dec"),
    ("ra_icrs", "de_icrs"),
    ("ra_icrs", "dec_icrs"),
    ("alphawin_j2000", "deltawin_j2000"),
    ("alpha_j2000", "delta_j2000"),
    ("raj2000", "dej2000"),
    ("raj2000", "decj2000"),
    ("_raj2000", "_dej2000"),
    ("_ra.icrs", "_de.icrs"),
    ("ra_j2000", "dec_j2000"),
    ("ra_deg", "dec_deg"),
    ("radeg", "dedeg"),
    ("ra", "de"),
    ("_ra", "_de"),
    ("ra", "decl"),
    ("right_ascension", "declination"),
    ("xwin_world", "ywin_world"),
    ("x_world", "y_world"),
)
PIXEL_PAIRS = (("x", "y"), ("xwin_image", "ywin_image"), ("x_image", "y_image"))
EPOCHS = ("epoch", "ref_epoch")
# Beside a proper motion these can only mean the position's epoch.
MOTION_EPOCHS = ("refepoch", "pm_epoch", "pos_epoch", "epoch_mean", "epochmean", "ep", "obstime")
LIFETIME = ("absent_before", "absent_after")
KNOWN = {
    *(*IDS, *sum(SKY_PAIRS + PIXEL_PAIRS, ()), "model", "group", "found_by"),
    *(*EPOCHS, *MOTION_EPOCHS, *motions.EAST, *motions.NORTH, *LIFETIME),
}


def has_sky_positions(table: Table) -> bool:
    """Whether the table has RA and Dec."""
    return _pair(table, SKY_PAIRS) is not None


def has_pixel_positions(table: Table) -> bool:
    """Whether the table has x and y."""
    return _pair(table, PIXEL_PAIRS) is not None


def read_sources(table: Table, pixel_scale: float | None, problems: Problems) -> Sources | None:
    """The sources, by x and y if there is a `pixel_scale`; None after any problem."""
    before = len(problems.errors)
    problems.warnings.extend(table.warnings)
    with problems.at():
        ids = _ids(table, problems)
    with problems.at():
        positions = _positions(table, pixel_scale is None, problems)
    moving = None
    with problems.at():
        moving = motions.read_motions(table, pixel_scale is None, problems.warnings)
    with problems.at():
        epochs = _epochs(table, EPOCHS if moving is None else EPOCHS + MOTION_EPOCHS, problems)
    with problems.at():
        lifetimes = _lifetimes(table)
    if len(problems.errors) > before:
        return None
    problems.warnings.extend(table.misspellings(("model", "group", "epoch", *LIFETIME), KNOWN))
    models, groups = _labels(table, "model"), _labels(table, "group")
    found_by = _labels(table, "found_by")
    return Sources(ids, positions, pixel_scale, models, groups, epochs, moving, found_by, lifetimes)


def sources_digest(sources: Sources) -> str:
    """A hash of everything that was read."""
    digest = hashlib.sha256(np.ascontiguousarray(sources.positions).data)
    for start in range(0, len(sources), 2**16):
        digest.update(repr(sources.ids[start : start + 2**16].to_pylist()).encode())
    digest.update(repr((sources.pixel_scale, sources.models, sources.groups)).encode())
    digest.update(b"" if sources.epochs is None else sources.epochs.tobytes())
    if sources.motions is not None and sources.motions.any():
        digest.update(sources.motions.tobytes())
    digest.update(b"" if sources.lifetimes is None else sources.lifetimes.tobytes())
    return digest.hexdigest()


def _pair(table: Table, pairs: tuple[tuple[str, str], ...]) -> tuple[str, str] | None:
    return next((pair for pair in pairs if all(map(table.find, pair))), None)


def _refuse(table: Table, bad: Array, column: str, reason: str) -> None:
    rows = np.flatnonzero(bad)
    if len(rows):
        listed = [f"{table.place(row)}, column {column}: {reason}" for row in rows[:5]]
        raise InputError(*listed, *([f"... and {len(rows) - 5} more."] if len(rows) > 5 else []))


def _ids(table: Table, problems: Problems) -> pa.Array:
    name = table.find(*IDS)
    if name is None:
        problems.warnings.append(f"{table.name}: no id column, so the ids are row numbers from 0.")
        return pa.array(np.arange(len(table)))
    ids = table.columns[name]
    if isinstance(ids, list) or not pa.types.is_integer(ids.type):
        ids = _exact_ids(table, name)
    elif ids.type != pa.uint64():
        ids = ids.cast(pa.int64())
    _refuse(table, np.asarray(ids.is_null()), name, "the id is empty.")
    if len(ids.unique()) < len(ids):
        first: dict[Any, int] = {}
        repeats = [
            f"{table.place(row)}: the id {value!r} is a duplicate of that at "
            f"{table.place(first[value]).rpartition(', ')[2]}. Give each source its own."
            for row, value in enumerate(ids.to_pylist())
            if first.setdefault(value, row) != row
        ]
        raise InputError(*abridged(repeats, 5))
    return ids


def _exact_ids(table: Table, name: str) -> pa.Array:
    """Integers if every id is written as one would be printed, and otherwise text."""
    text = table.columns[name]
    if isinstance(text, list) or text.type != pa.string():
        values = table.cells(name)
        exact = 2**24 if getattr(text, "type", None) == pa.float32() else 2**53
        rounded = np.array([isinstance(v, float) and abs(v) >= exact for v in values])
        _refuse(table, rounded, name, "a float this large has lost digits. Store ids as integers.")
        text = pa.array([_text(value) for value in values], pa.string())
    rounded = pc.match_substring_regex(text, r"^\d[.,]\d+[eE]\+\d\d$").fill_null(False)
    reason = "a spreadsheet has rounded this id. Export the column again, as text."
    _refuse(table, np.asarray(rounded), name, reason)
    if pc.all(pc.match_substring_regex(text, r"^(0|-?[1-9][0-9]*)$")).as_py():
        for kind in (pa.int64(), pa.uint64()):
            try:
                return text.cast(kind)
            except pa.ArrowInvalid:
                continue
    return pc.if_else(pc.equal(text, ""), None, text)


def _text(cell: Any) -> str | None:
    if isinstance(cell, bytes):
        cell = cell.decode(errors="replace")
    if isinstance(cell, str):
        return cell.strip() or None
    if cells.is_missing(cell):
        return None
    return str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell)


def _labels(table: Table, name: str) -> list[str | None] | None:
    if name not in table.columns:
        return None
    labels = (None if cells.is_missing(cell) else _text(cell) for cell in table.cells(name))
    # An accent or a space can be stored in two ways, which must not make two groups.
    return [label and unicodedata.normalize("NFC", label).replace("\xa0", " ") for label in labels]


def _positions(table: Table, on_sky: bool, problems: Problems) -> Array:
    pair = _pair(table, SKY_PAIRS if on_sky else PIXEL_PAIRS)
    if pair is None:
        wanted = "ra and dec" if on_sky else "x and y, as the exposures have a pixel_scale"
        if on_sky and has_pixel_positions(table):
            wanted += " (or, to use x and y, give the exposures a pixel_scale)"
        found = ", ".join(list(table.columns)[:20])
        raise InputError(f"{table.name}: needs the columns {wanted}. It has: {found}.")
    positions = np.full((len(table), 2), np.nan)
    for axis, name in enumerate(pair):
        with problems.at():
            values = _angles(table, name, is_ra=axis == 0) if on_sky else _pixels(table, name)
            _refuse(table, ~np.isfinite(values), name, "the position is empty or not finite.")
            if on_sky:
                limit = (360, 90)[axis]
                cure = ("Is it in another unit?", "Are ra and dec swapped?")[axis]
                _refuse(table, np.abs(values) > limit, name, f"beyond ±{limit} degrees. {cure}")
            positions[:, axis] = values
    if on_sky:
        positions[positions[:, 0] < 0, 0] += 360
    column = table.columns[pair[0]]
    if on_sky and getattr(column, "type", None) == pa.float32():
        problems.warnings.append(f"{table.name}: {pair[0]} is float32, so is good to only 0.05″.")
    return positions


def _pixels(table: Table, name: str) -> Array:
    """Pixels from 0."""
    if (unit := table.units[name]).lower() not in ("", "px", "pix", "pixel", "pixels"):
        raise InputError(f"{table.name}, column {name}: must be in pixels, not '{unit}'.")
    # SExtractor counts from 1.
    return table.numbers(name) - name.endswith("_image")


def _angles(table: Table, name: str, *, is_ra: bool) -> Array:
    """Degrees. A sexagesimal RA is in hours, unless its marks say otherwise."""
    factor = table.factor(name, "deg")
    if (values := table.plain_numbers(name)) is not None:
        return values * factor

    def parse(cell: Any) -> float:
        bare = cell.rstrip("°d") if isinstance(cell, str) else cell
        if cells.is_number(bare):
            # No angle runs into thousands, so either mark is a decimal one.
            return cells.number(bare, "either") * (factor if bare == cell else 1)
        angle = cells.sexagesimal(str(cell), hours=is_ra)
        if table.units[name] == "deg" and angle != cells.sexagesimal(str(cell), hours=False):
            raise InputError(
                f"{cell!r} looks like hours, but the column's unit is degrees. "
                "Remove the unit, or write decimal degrees."
            )
        return angle

    return table.parse(name, parse)


def _epochs(table: Table, names: tuple[str, ...], problems: Problems) -> Array | None:
    name = table.find(*names)
    if name is None:
        return None
    epochs = table.plain_numbers(name)
    if epochs is None or (np.abs(epochs) > 1e6).any():
        epochs = table.parse(name, lambda cell: cells.mjd(_bare_year(cell), table.mark))
    # As MJDs these would be in 1864.
    years = (epochs > 1900) & (epochs < 2200) & (table.units[name] != "d")
    if years.any() and name == "epoch" and table.units[name] != "yr":
        problems.warnings.append(f"{table.name}: epochs from 1900 to 2200 are taken as years.")
    return np.where(years, cells.mjd_of_year(epochs), epochs)


def _lifetimes(table: Table) -> Array | None:
    lifetimes = np.full((len(table), 2), np.nan)
    for end, name in enumerate(map(table.find, LIFETIME)):
        if name:
            lifetimes[:, end] = table.parse(name, lambda cell: cells.mjd(cell, table.mark))
    reason = "it is before absent_before, so the source would never be there."
    _refuse(table, lifetimes[:, 1] < lifetimes[:, 0], LIFETIME[1], reason)
    return None if np.isnan(lifetimes).all() else lifetimes


def _bare_year(cell: Any) -> Any:
    return cell.removeprefix("J") if isinstance(cell, str) else cell
