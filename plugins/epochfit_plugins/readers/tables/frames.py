"""The two tables as they stand, with their gaps, for `prepare`."""

import hashlib
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from epochfit.plugin import Array, Frame, Frames, InputError, Instruments, Sources, limits
from epochfit_plugins.readers import cells
from epochfit_plugins.readers.fits.fits_files import Files, split_reference
from epochfit_plugins.readers.fits.planes import ArrayPlane, FitsPlane
from epochfit_plugins.readers.headers.bands import name_bands
from epochfit_plugins.readers.headers.mapping import SkyMapping
from epochfit_plugins.readers.images.image import ImageExposure
from epochfit_plugins.readers.problems import Problems
from epochfit_plugins.readers.tables import rows, sources
from epochfit_plugins.readers.tables.cameras import Camera, Cameras
from epochfit_plugins.readers.tables.exposures import Reading, RowReader
from epochfit_plugins.readers.tables.repeats import repeats
from epochfit_plugins.readers.tables.table import Table
from epochfit_plugins.readers.tables.table_files import load_table
from epochfit_plugins.readers.tables.zeropoints import misleading_keywords

# What lets the rest of a row be read, for each thing that it may lack.
STAND_INS: dict[str, dict[str, Any]] = {
    "noise": {"sigma": 1.0, "noise_correlation": "none"},
    "psf": {"psf": np.outer(*[np.exp(-(np.arange(-7, 8) ** 2) / 4.5)] * 2)},
    "band": {"band": "unknown"},
    "zeropoint": {"zeropoint": 31.4},
    "wcs": {"pixel_scale": 1.0},
}


@dataclass(frozen=True, eq=False)
class ImageFrame(Frame):
    """A row of the exposure table."""

    exposure: ImageExposure
    gaps: frozenset[str]
    cells: dict[str, Any]
    shape: tuple[int, int]
    centre: Array | None
    saturation: float | None

    def read(self, rows: slice, columns: slice) -> tuple[Array, Array, Array]:
        shape = (rows.stop - rows.start, columns.stop - columns.start)
        values, variances, sky = self.exposure.pixels.stored([(rows, columns)])
        return values.reshape(shape), variances.reshape(shape), sky.reshape(shape)

    def areas(self, pixels: Array) -> Array:
        return self.exposure.areas.at(pixels) if self.exposure.areas else np.ones(len(pixels))


def read_frames(
    exposures: Any, listed: Any, reference: Path | None, trust_piff: bool, instruments: Instruments
) -> Frames:
    """Read whatever the tables give. An image that cannot be read does not stop the others."""
    problems = Problems()
    table = load_table(exposures, "exposures", rows.KNOWN, limits.MAX_EXPOSURES)
    if not table.find("image"):
        raise InputError(f"{table.name}: needs a column image. It has: {', '.join(table.columns)}.")
    entries, files = list(rows.read_rows(table, problems)), Files()
    cameras = Cameras(instruments, files, table.folder).complete(table, entries, problems)
    problems.raise_errors()
    warnings = rows.column_warnings(table) + problems.warnings
    listed = None if listed is None else load_table(listed, "sources", sources.KNOWN)
    scale = shared_pixel_scale(entries, listed)
    opened, said, unreadable = [], [], []
    for index, (row, camera) in enumerate(zip(entries, cameras, strict=True)):
        name = row["image"] if isinstance(row.get("image"), str) else f"exposure {index}"
        try:
            opened.append(_open(row, camera, name, table.folder, files, trust_piff, scale))
            said.append(camera.said)
        except InputError as error:
            unreadable.append((name, " ".join(error.problems)))
    bands = name_bands([reading.filter for reading, *_ in opened], warnings)
    frames = [_frame(*parts, band, table.folder) for parts, band in zip(opened, bands, strict=True)]
    repeated = repeats([f.exposure for f in frames], said, [len(f.gaps) for f in frames])
    warnings += [f"{frames[row].exposure.info.name}: {why}" for row, why in repeated.items()]
    warnings += [
        f"{frame.exposure.info.name}: {warning}"
        for frame, each in zip(frames, said, strict=True)
        if "zeropoint" in frame.gaps and (warning := misleading_keywords(each))
    ]
    frames = [frame for row, frame in enumerate(frames) if row not in repeated]
    # Some pipelines write the word, as the stand-in does.
    if (unknown := sum(f.exposure.info.band.strip("_").lower() == "unknown" for f in frames)) > 1:
        warnings.append(
            f"{unknown} frames name no band, so they are taken to share one, and their zero points "
            "are adjusted until their stars agree. If their filters differ, that removes the "
            "colours: give each a FILTER, or list them in a table with a band column."
        )
    digest = hashlib.sha256((table.digest() + files.digest()).encode())
    digest.update(repr(list(repeated)).encode() * bool(repeated))
    found = Frames(frames, "", unreadable)
    if listed and frames:
        on_sky = any(frame.centre is not None for frame in frames)
        if not on_sky and not sources.has_pixel_positions(listed):
            raise InputError(
                f"{listed.name}: no frame has a WCS, so give the sources' x and y, in the first "
                "frame's pixels from 0. Or add a wcs column to the exposures."
            )
        catalog = _sources(listed, None if on_sky else scale or 1.0, warnings)
        found = replace(found, sources=catalog, source_cells=_other_columns(listed))
        digest.update(listed.digest().encode())
    if reference:
        stars = load_table(reference, "reference", sources.KNOWN)
        names = [name for name in stars.columns if name.startswith("mag_")]
        magnitudes = {name.removeprefix("mag_"): stars.numbers(name) for name in names}
        found = replace(found, reference=_sources(stars, None, []), magnitudes=magnitudes)
        digest.update(stars.digest().encode())
        warnings += stars.warnings
    return replace(found, fingerprint=digest.hexdigest(), warnings=tuple(dict.fromkeys(warnings)))


def shared_pixel_scale(entries: list[dict[str, Any]], listed: Table | None) -> float | None:
    """The scale of the shared grid, if the sources are given on one."""
    if listed and sources.has_sky_positions(listed) and not sources.has_pixel_positions(listed):
        return None
    return next((row["pixel_scale"] for row in entries if "pixel_scale" in row), None)


def _open(
    row: dict[str, Any],
    camera: Camera,
    name: str,
    folder: Path,
    files: Files,
    trust: bool,
    scale: float | None,
) -> tuple[Reading, set[str], dict[str, Any]]:
    """The row's reading, with a stand-in for each gap; those gaps; and the row."""
    filled: dict[str, Any] = {"pixel_scale": scale} if scale else {}
    gaps: set[str] = set()

    def attempt() -> tuple[Reading | None, Problems]:
        reader = RowReader(filled | row, camera, folder, files, trust, with_sky=False)
        grid = (filled | row)["pixel_scale"] if "pixel_scale" in filled else None
        return reader.read(name, grid), reader.problems

    while True:
        reading, problems = attempt()
        if reading:
            break
        if problems.gaps <= gaps:
            raise InputError(*problems.errors)
        gaps |= problems.gaps
        for gap in problems.gaps:
            filled |= STAND_INS[gap]
        if "noise" in problems.gaps:
            # Filled borders and a header's saturation level are judged against the noise.
            filled["sigma"] = _rough_noise(row.get("image"), folder, files)
    return reading, gaps | ({"wcs"} if scale else set()), row


def _rough_noise(cell: Any, folder: Path, files: Files) -> float:
    with suppress(InputError):  # It is reported when the row is read.
        image = (
            FitsPlane.of(files.image(folder, cell)) if isinstance(cell, str) else ArrayPlane(cell)
        )
        ny, nx = image.shape
        window = slice(max(ny // 2 - 32, 0), min(ny // 2 + 32, ny)), slice(0, nx)
        with np.errstate(all="ignore"):
            steps = np.abs(np.diff(image.gather([window]).astype(float)))
        if len(steps := steps[(steps > 0) & (steps < np.inf)]):
            return float(np.median(steps))
    return 1.0


def _frame(
    reading: Reading, gaps: set[str], row: dict[str, Any], band: str, folder: Path
) -> ImageFrame:
    exposure = replace(reading.exposure, info=replace(reading.exposure.info, band=band))
    centre = None
    if isinstance(exposure.mapping, SkyMapping):
        x, y, z = exposure.mapping.centre
        centre = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
    given = {name: _absolute(cell, folder) for name, cell in row.items()}
    pixels = exposure.pixels
    return ImageFrame(
        exposure, frozenset(gaps), given, pixels.image.shape, centre, pixels.saturation
    )


def _absolute(cell: Any, folder: Path) -> Any:
    with suppress(InputError):
        if isinstance(cell, str):
            path, selector = split_reference(folder, cell)
            return (
                f"{path.parent.resolve() / path.name}{'' if selector is None else f'[{selector}]'}"
            )
    return cell


def _sources(table: Table, pixel_scale: float | None, warnings: list[str]) -> Sources:
    problems = Problems(warnings=warnings)
    found = sources.read_sources(table, pixel_scale, problems)
    problems.raise_errors()
    assert found is not None
    return found


def _other_columns(table: Table) -> dict[str, list[Any]]:
    """Those of single values that are not about the id or the position."""
    skipped = {table.find(*sources.IDS), *sum(sources.SKY_PAIRS + sources.PIXEL_PAIRS, ())}
    columns = {}
    for name in table.columns:
        values: list[Any] = [None if cells.is_missing(cell) else cell for cell in table.cells(name)]
        if name in skipped or any(np.ndim(cell) for cell in values):
            continue
        if table.mark == ",":
            values = [c.replace(",", ".") if cells.is_number(c) else c for c in values]
        unit = table.units.get(name)
        columns[f"{name} [{unit}]" if unit else name] = values
    return columns
