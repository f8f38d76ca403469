"""Finds the reference stars among the objects on the frames."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from epochfit.arrays import Array
from epochfit.calibrate.matching import match_points
from epochfit.calibrate.placement import to_angles
from epochfit.calibrate.registration import Registration
from epochfit.interfaces.reader import Frames
from epochfit.scene.job import MAS_A_YEAR
from epochfit.sky import from_plane, to_plane
from epochfit_registry import InputError

# Catalogues write 0, 99 or −999 for a magnitude that is unknown. No usable star is outside these.
BRIGHTEST, FAINTEST = 0.0, 40.0


@dataclass(frozen=True, eq=False)
class Reference:
    """For each object; NaN where it is no reference star."""

    positions: Array
    """(object, 2): at the frames' mean time."""
    magnitudes: dict[str, Array]
    """By band, in lower case."""
    warnings: list[str]


def match_reference(found: Frames, registration: Registration, seeing: float) -> Reference:
    """`seeing` is the FWHM in arcsec."""
    count, stars = len(registration.snr), found.reference
    matched = np.full(count, -1)
    if stars is None:
        return Reference(np.full((count, 2), np.nan), {}, [])
    if all(frame.centre is None for frame in found.frames):
        raise InputError("prepare.reference: no frame has a WCS with which to find its stars.")
    positions, warnings = stars.positions, []
    times = [t for frame in found.frames if np.isfinite(t := frame.exposure.info.mjd)]
    if stars.motions is not None:
        epochs = np.full(len(positions), np.nan) if stars.epochs is None else stars.epochs
        days = (np.mean(times) if times else np.nan) - epochs
        positions = from_plane(positions, stars.motions * MAS_A_YEAR * np.nan_to_num(days)[:, None])
        if undated := np.sum(np.isnan(days) & stars.motions.any(axis=1)):
            lack = "they have no epoch (2016.0 for Gaia DR3)" if times else "no frame has a time"
            warnings.append(
                f"prepare.reference: the proper motions of {undated} stars are not used, as {lack}."
            )
    magnitudes = {
        band: np.where((values > BRIGHTEST) & (values < FAINTEST), values, np.nan)
        for band, values in found.magnitudes.items()
    }
    brightness = np.fmin.reduce([np.full(len(positions), FAINTEST), *magnitudes.values()])
    for number, placement in registration.placements.items():
        objects = registration.objects[number]
        near = np.flatnonzero(placement.covers(positions, 0.05 * max(placement.shape)))
        near = near[np.argsort(brightness[near], kind="stable")]
        if not len(near) or np.isin(near, matched).mean() > 0.5:
            continue
        ours = to_plane(placement.centre, to_angles(registration.vectors[objects]))
        theirs = to_plane(placement.centre, positions[near])
        match = match_points(
            ours, theirs, seeing / 2, np.prod(placement.shape) * placement.scale**2
        )
        if match:
            distances, nearest = KDTree(theirs).query(match.apply(ours))
            matched[objects[distances < seeing / 2]] = near[nearest[distances < seeing / 2]]
    if (matched < 0).all():
        raise InputError("prepare.reference: none of its stars could be found on the frames.")
    return Reference(
        np.vstack([positions, [np.nan] * 2])[matched],
        {band: np.append(values, np.nan)[matched] for band, values in magnitudes.items()},
        warnings,
    )
