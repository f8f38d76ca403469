"""Proper motions in the table of sources."""

from collections.abc import Iterator, Sequence

import numpy as np

from epochfit.plugin import Array, Exposure, Sources
from epochfit_plugins.readers.tables.table import Table

# Each in order of preference. As in Gaia, the motion in RA includes cos(dec).
EAST = (
    *("pm_ra_cosdec", "pmra_cosdec", "pmracosdec", "pmra*", "pmra", "pm_ra", "ra_pm", "mu_ra"),
    "pmalpha_j2000",
)
NORTH = ("pmdec", "pm_dec", "pmde", "pm_de", "dec_pm", "mu_dec", "pmdelta_j2000")
FASTEST = 11_000  # mas a year: a little more than Barnard's Star
_PLACEHOLDERS = (99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999)


def read_motions(table: Table, on_sky: bool, warnings: list[str]) -> Array | None:
    """(n, 2) in mas a year, with 0 where unknown; None if the table has none that can be used."""
    east, north = table.find(*EAST), table.find(*NORTH)
    if not (east and north):
        if east or north:
            warnings.append(
                f"{table.name}: the column '{east or north}' is not used, as a proper motion "
                f"needs both pmra and pmdec. Add {'pmdec' if east else 'pmra'}."
            )
        return None
    if not on_sky:
        warnings.append(
            f"{table.name}: proper motions are not used, as a pixel_scale does not say where "
            "north is. To use them, give the images a WCS and list the sources by ra and dec."
        )
        return None
    written = np.column_stack([table.numbers(east), table.numbers(north)])
    marks = np.isin(np.abs(written).round(2), _PLACEHOLDERS)
    unknown = ~np.isfinite(written)
    unknown[marks.all(axis=1)] = True
    factors = [table.factor(name, "mas/yr") for name in (east, north)]
    motions = np.where(unknown, 0.0, written) * factors
    speeds = np.hypot(*motions.T)
    if speeds.max() > FASTEST and not table.units[east]:
        warnings.append(
            f"{table.place(int(speeds.argmax()))}: a proper motion of {speeds.max():.6g} mas a "
            "year is faster than any star's. If it stands for unknown, leave the cells empty; if "
            f"it is in another unit, state that, as in '{east} [uas/yr]' or '{east} [arcsec/h]'."
        )
    elif 0 < speeds.max() < 1 and not table.units[east]:
        warnings.append(
            f"{table.name}: proper motions are taken as mas a year, but all are under 1. State "
            f"their unit, as in '{east} [arcsec/yr]' or '{east} [mas/yr]'."
        )
    return motions


def motion_warnings(listed: Table, found: Sources, exposures: Sequence[Exposure]) -> Iterator[str]:
    """Motions that cannot be followed, for want of a time."""
    if found.motions is None or not (moving := found.motions.any(axis=1)).any():
        return
    untimed = [exposure.info.name for exposure in exposures if np.isnan(exposure.info.mjd)]
    if untimed:
        yield (
            f"{listed.name} has proper motions, but {len(untimed)} of the {len(exposures)} "
            f"exposures, such as {untimed[0]}, have no time at which to place a moving source. "
            "Add an mjd column to the exposures."
        )
    undated = moving if found.epochs is None else moving & np.isnan(found.epochs)
    if undated.any():
        yield (
            f"{listed.place(int(undated.argmax()))}: a proper motion with no epoch"
            f"{_more(int(undated.sum()) - 1)}, so the position is taken to hold at the exposures' "
            "mean time. Give it in an epoch column: 2016.0 for Gaia DR3."
        )


def _more(count: int) -> str:
    return f" (and {count} more)" if count else ""
