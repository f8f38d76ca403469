"""The usual reader: a table of exposures and a table of sources."""

import hashlib
from collections.abc import Sequence
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, ClassVar

import numpy as np
from pydantic import AfterValidator, PlainSerializer, TypeAdapter, ValidationInfo

from epochfit.plugin import Reader, SettingsPath, Sources, Survey, limits
from epochfit_plugins.readers import rows, sources
from epochfit_plugins.readers.exposures import RowReader
from epochfit_plugins.readers.fits_files import Files
from epochfit_plugins.readers.image import ImageExposure
from epochfit_plugins.readers.mapping import SkyMapping
from epochfit_plugins.readers.problems import Problems, abridged
from epochfit_plugins.readers.psfs import psf_doubt
from epochfit_plugins.readers.table import Table
from epochfit_plugins.readers.table_files import load_table


def _resolve(given: Any, info: ValidationInfo) -> Any:
    if isinstance(given, str | PathLike):
        return TypeAdapter(SettingsPath).validate_python(given, context=info.context)
    if not hasattr(given, "__len__"):
        raise ValueError(f"expected a file's name or a table, not {given!r:.60}.")
    return given


def _describe(given: Any) -> str | None:
    return str(given) if isinstance(given, Path) else "(in memory)"


TableSetting = Annotated[
    Any, AfterValidator(_resolve), PlainSerializer(_describe, when_used="json")
]


class Tables(Reader):
    """Images and sources that are listed in two tables."""

    name: ClassVar[str] = "tables"

    exposures: TableSetting
    """A CSV, ECSV, FITS or Parquet file. From Python, also a table or a list of dicts."""
    sources: TableSetting
    """Likewise, or a dict of columns."""

    trust_piff: bool = False
    """Load Piff files whatever their pickles hold. Such a file can run any code."""

    def read(self) -> Survey:
        problems = Problems()
        listed = table = found = None
        with problems.at():
            listed = load_table(self.sources, "sources", sources.KNOWN)
        with problems.at():
            loaded = load_table(self.exposures, "exposures", rows.KNOWN, limits.MAX_EXPOSURES)
            rows.check_columns(loaded, problems)
            table = loaded
        cells = list(rows.read_rows(table, problems)) if table else []
        pixel_scale = _pixel_scale(cells, listed)
        if listed and (table or sources.has_sky_positions(listed)):
            found = sources.read_sources(listed, pixel_scale, problems)
        files, exposures = Files(), []
        for index, row in enumerate(cells):
            assert table
            reader = RowReader(row, table.folder, files, self.trust_piff)
            exposures.append(reader.exposure(f"exposure {index}", pixel_scale))
            place = table.place(index)
            problems.errors += [f"{place}: {text}" for text in reader.problems.errors]
            name = f" ({row['image']})" if isinstance(row.get("image"), str) else ""
            problems.warnings += [f"{place}{name}: {text}" for text in reader.problems.warnings]
        if table:
            _check_together(table, exposures, problems)
        problems.raise_errors()
        assert table and found
        complete = [exposure for exposure in exposures if exposure]
        _check_coverage(table, complete, found, problems)
        digest = hashlib.sha256((table.digest() + files.digest()).encode())
        digest.update(sources.sources_digest(found).encode())
        for exposure, row in zip(complete, cells, strict=True):
            # A header or a WCS in memory counts by what was made of it.
            if "wcs" in row and isinstance(exposure.mapping, SkyMapping):
                info = exposure.info
                digest.update(f"{info.notes}{exposure.mapping.digest}".encode())
        return Survey(found, complete, digest.hexdigest(), abridged(problems.warnings))


def _pixel_scale(cells: list[dict[str, Any]], listed: Table | None) -> float | None:
    """The scale of the shared grid, if the sources are given on one."""
    if listed and sources.has_sky_positions(listed) and not sources.has_pixel_positions(listed):
        return None
    return next((row["pixel_scale"] for row in cells if "pixel_scale" in row), None)


def _check_together(
    table: Table, exposures: Sequence[ImageExposure | None], problems: Problems
) -> None:
    """Look for what is wrong only between rows."""
    seen: dict[Any, int] = {}
    bands: dict[str, str] = {}
    for index, exposure in enumerate(exposures):
        if exposure is None:
            continue
        first = seen.setdefault(exposure.pixels.image, index)
        if first != index:
            problems.warnings.append(
                f"{table.place(index)}: the same image as at {table.place(first)}. "
                "Its pixels will count twice, and the errors will be too small."
            )
        band = exposure.info.band
        if (other := bands.setdefault(band.lower(), band)) != band:
            problems.warnings.append(
                f"{table.name}: the bands '{other}' and '{band}' differ only in letter case, "
                "and are fitted as two bands."
            )


def _check_coverage(
    table: Table, exposures: Sequence[ImageExposure], found: Sources, problems: Problems
) -> None:
    """Warn of an exposure that covers no source, or whose PSF looks wrong at one that it does."""
    positions = found.positions[np.argsort(found.positions[:, 1])]
    latitudes = np.ascontiguousarray(positions[:, 1])
    for index, exposure in enumerate(exposures):
        near, mapping = positions, exposure.mapping
        if isinstance(mapping, SkyMapping):
            middle = np.degrees(np.arcsin(mapping.centre[2]))
            reach = np.degrees(2 * np.arcsin(min(mapping.radius / 2, 1)))
            near = near[slice(*np.searchsorted(latitudes, [middle - reach, middle + reach]))]
        doubt: str | None = "covers no source."
        size = np.array(mapping.shape[::-1])
        for start in range(0, len(near), 4096):
            pixels, _ = mapping.locate(near[start : start + 4096])
            pixels = pixels[((pixels >= -0.5) & (pixels <= size - 0.5)).all(axis=1)]
            if len(pixels):
                doubt = psf_doubt(exposure.psf.at(pixels[:1])[0])
                break
        if doubt:
            problems.warnings.append(f"{table.place(index)} ({exposure.info.name}): {doubt}")
