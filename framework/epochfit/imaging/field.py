"""A survey's exposures as one field: the steps that the files and the report share."""

from collections.abc import Iterator, Mapping

import numpy as np

from epochfit.arrays import Array
from epochfit.imaging.coadds import Coadd, Overlap
from epochfit.imaging.grids import Grid, Tracing
from epochfit.imaging.models import Canvas
from epochfit.interfaces.reader import WholeExposure
from epochfit.scene.job import Job
from epochfit.sky import local_axes
from epochfit_registry import InputError


def trace(job: Job) -> dict[int, Tracing]:
    """The geometry of each exposure that is a whole image, by its row."""
    tracings = {
        row: Tracing.of(exposure, job.survey.sources.pixel_scale)
        for row, exposure in enumerate(job.survey.exposures)
        if isinstance(exposure, WholeExposure)
    }
    if not tracings:
        raise InputError(
            f"the reader '{job.config.reader.name}' gives a cut-out for each source, and no whole "
            "images. `epochfit.plots.RunImages` gives the cut-outs' models and residuals."
        )
    return tracings


def field_grid(job: Job, tracings: Mapping[int, Tracing]) -> tuple[Grid, Array]:
    """The grid that holds the exposures, and the pixel of the most central source."""
    sources = job.survey.sources
    points = sources.positions if sources.pixel_scale else local_axes(sources.positions)[:, 2]
    central = sources.positions[np.square(points - np.median(points, axis=0)).sum(axis=1).argmin()]
    grid = Grid.over(list(tracings.values()), central)
    return grid, np.nan_to_num(grid.pixels(central[None])[0])


def overlaps(grid: Grid, tracings: Mapping[int, Tracing]) -> dict[int, Overlap]:
    """Those of the exposures that reach the grid, by row."""
    return {row: found for row, t in tracings.items() if (found := Overlap.of(t, grid))}


def coadd_bands(
    grid: Grid, reaching: Mapping[int, Overlap], canvases: Mapping[int, Canvas]
) -> Iterator[tuple[str, Coadd]]:
    """Each band that has any pixel on the grid, one at a time."""
    bands = {row: overlap.tracing.exposure.info.band for row, overlap in reaching.items()}
    for band in dict.fromkeys(bands.values()):
        coadd = Coadd(grid)
        for row in (row for row in reaching if bands[row] == band):
            coadd.add(reaching[row], canvases[row])
        if coadd.count:
            yield band, coadd
