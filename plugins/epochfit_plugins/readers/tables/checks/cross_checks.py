"""Warnings that no one row gives: of exposures against each other, and against the sources."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from epochfit.plugin import Sources
from epochfit_plugins.readers import cells
from epochfit_plugins.readers.images.image import ImageExposure
from epochfit_plugins.readers.psf.psf_checks import psf_warning
from epochfit_plugins.readers.tables.checks.nearby import CHUNK, Nearby, locate_on
from epochfit_plugins.readers.tables.checks.pixel_checks import pixel_warnings
from epochfit_plugins.readers.tables.rows import was_measured
from epochfit_plugins.readers.tables.table import Table

# A spreadsheet's serial date, read as an MJD, is 41 years early.
MAX_EPOCH_YEARS = 30


def survey_warnings(
    table: Table,
    listed: Table,
    found: Sources,
    exposures: Sequence[ImageExposure],
    placements: Sequence[object],
) -> Iterator[str]:
    """All that concerns the whole survey. `listed` is the table that `found` was read from."""
    yield from grid_warnings(table, placements)
    yield from epoch_warnings(listed, found, exposures)
    yield from repeat_warnings(table, exposures)
    yield from pixel_warnings(table, listed, found, exposures)


def repeat_warnings(table: Table, exposures: Sequence[ImageExposure]) -> Iterator[str]:
    """An image that is listed twice, or a band that is spelt in two ways."""
    seen: dict[Any, int] = {}
    bands: dict[str, str] = {}
    for index, exposure in enumerate(exposures):
        first = seen.setdefault(exposure.pixels.image, index)
        if first != index:
            yield (
                f"{table.place(index)}: the same image as at {table.place(first)}. "
                "Its pixels will count twice, and the errors will be too small."
            )
        band = exposure.info.band
        if (other := bands.setdefault(band.lower(), band)) != band:
            yield (
                f"{table.name}: the bands '{other}' and '{band}' differ only in letter case, "
                "and are fitted as two bands."
            )


def grid_warnings(table: Table, placements: Sequence[object]) -> Iterator[str]:
    """Images that are taken to share one grid, though their `Keywords.placement`s differ."""
    placed = [row for row, placement in enumerate(placements) if placement]
    if others := [row for row in placed if placements[row] != placements[placed[0]]]:
        yield (
            f"{table.place(others[0])}: the WCS differs from that at {table.place(placed[0])}, but "
            "with a pixel_scale the images are taken to share one grid. Unless they do, remove "
            "pixel_scale, and list the sources by ra and dec."
        )


def epoch_warnings(
    listed: Table, found: Sources, exposures: Sequence[ImageExposure]
) -> Iterator[str]:
    """Epochs that are decades from every exposure."""
    times = [exposure.info.mjd for exposure in exposures if np.isfinite(exposure.info.mjd)]
    if found.epochs is None or not times:
        return
    years = np.maximum(min(times) - found.epochs, found.epochs - max(times)) / cells.YEAR
    if len(rows := np.flatnonzero(years > MAX_EPOCH_YEARS)):
        others = f", and {len(rows) - 1} more are decades off" if len(rows) > 1 else ""
        yield (
            f"{listed.place(rows[0])}: the epoch is in {cells.year_of_mjd(found.epochs[rows[0]])}, "
            f"{years[rows[0]]:.0f} years from the nearest exposure{others}. If it is a "
            "spreadsheet's serial date, write dates as 2024-01-31."
        )


def coverage_warnings(
    table: Table, found: Sources, exposures: Sequence[ImageExposure]
) -> Iterator[str]:
    """An exposure that covers no source, or whose PSF looks wrong at one that it does."""
    nearby = Nearby(found.positions)
    for index, exposure in enumerate(exposures):
        near = nearby.positions(exposure)
        warning: str | None = "covers no source."
        for start in range(0, len(near), CHUNK):
            pixels, _ = locate_on(exposure, near[start : start + CHUNK])
            if len(pixels):
                given = not was_measured("psf", exposure.info.columns)
                warning = psf_warning(exposure.psf.at(pixels[:1])[0]) if given else None
                break
        if warning:
            yield f"{table.place(index)} ({exposure.info.name}): {warning}"
