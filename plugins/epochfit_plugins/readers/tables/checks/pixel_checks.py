"""The source list and the PSFs against the pixels, at a bounded cost."""

from collections.abc import Iterator, Sequence

import numpy as np

from epochfit.plugin import Sources
from epochfit_plugins.readers.images.image import ImageExposure
from epochfit_plugins.readers.psf.psf_checks import fwhm, psf_warning
from epochfit_plugins.readers.tables.checks import patches, position_checks
from epochfit_plugins.readers.tables.checks.nearby import CHUNK, Nearby, locate_on
from epochfit_plugins.readers.tables.checks.position_checks import Sighting
from epochfit_plugins.readers.tables.checks.star_checks import star_warning
from epochfit_plugins.readers.tables.rows import was_measured
from epochfit_plugins.readers.tables.table import Table

MAX_EXPOSURES = 100  # that are looked at: a few seconds' work
MAX_MOTION = 20  # mas a year; in a decade a faster star leaves its listed pixel


def pixel_warnings(
    table: Table, listed: Table, found: Sources, exposures: Sequence[ImageExposure]
) -> Iterator[str]:
    """Warnings from some evenly spread exposures. `found` was read from `listed`."""
    still = slice(None) if found.motions is None else np.hypot(*found.motions.T) < MAX_MOTION
    nearby = Nearby(found.positions[still])
    sightings, warnings = [], []
    count = min(len(exposures), MAX_EXPOSURES)
    for index in np.linspace(0, len(exposures) - 1, count).round().astype(int).tolist():
        exposure = exposures[index]
        name = f"{table.place(index)} ({exposure.info.name})"
        near = nearby.positions(exposure)
        places, jacobians = locate_on(exposure, near[:: len(near) // CHUNK + 1])
        if not len(places):
            continue
        [psf] = exposure.psf.at(places[:1])
        if not (np.isfinite(psf.samples).all() and psf.samples.sum() > 0):
            continue
        width = max(fwhm(psf), 1.0)
        cut = patches.cut_patches(exposure.pixels, exposure.info.flux_scale, places, width)
        peaks, ratios = patches.find_peaks(cut, width), patches.significance_at(cut, places)
        places, ratios = places[np.isfinite(ratios)], ratios[np.isfinite(ratios)]
        area = sum(patch.values.size for patch in cut)
        error = exposure.info.columns.get("astrom_err", 0.0)
        sightings.append(Sighting(name, places, ratios, peaks, width, area, jacobians[0], error))
        # A PSF that is wrong in itself has its own warning.
        checked = not was_measured("psf", exposure.info.columns) and not psf_warning(psf)
        if checked and (warning := star_warning(exposure, cut, peaks, places, width)):
            warnings.append(f"{name}: {warning}")
    on_grid = found.pixel_scale is not None
    yield from position_checks.list_warnings(listed.name, sightings, on_grid)
    # Registered frames are not meant to share their pixels.
    if on_grid and all(getattr(e.mapping, "affine", None) is None for e in exposures):
        yield from position_checks.alignment_warnings(sightings)
    yield from warnings
