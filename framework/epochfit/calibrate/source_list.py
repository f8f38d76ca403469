"""The table of sources: the user's, and the detections that are added to it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import count, islice
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from epochfit.arrays import Array
from epochfit.calibrate.detection import Detections
from epochfit.calibrate.placement import Placement, unit_vectors
from epochfit.interfaces.reader import Frames, Sources
from epochfit.scene.job import MAS_A_YEAR
from epochfit.sky import ARCSEC, from_plane

LEAST_RADIUS = 2.0  # FWHM: how far a listed source's fit reaches, however faint it is
SAME_PLACE = 0.05  # arcsec


@dataclass(frozen=True, eq=False)
class Grid:
    """The pixels in which sources are given when no frame has a WCS."""

    placement: Placement
    """That of the first frame."""
    affine: Array
    """(3, 2): from a source's (1, x, y) to that frame's pixel."""
    pixel_scale: float
    frame: int
    """That frame's number."""

    def to_sky(self, points: Array) -> Array:
        return self.placement.to_sky(self.affine[0] + points @ self.affine[1:])

    def from_sky(self, sky: Array) -> Array:
        return (self.placement.to_pixels(sky) - self.affine[0]) @ np.linalg.inv(self.affine[1:])


def tracks(listed: Sources, sky: Array, times: Sequence[float]) -> Array:
    """(n, 2): where the listed sources, which are at `sky`, are at any of these `times`."""
    times = [time for time in times if np.isfinite(time)]
    if listed.motions is None or listed.epochs is None or not times:
        return sky
    moving = np.flatnonzero(listed.motions.any(axis=1) & np.isfinite(listed.epochs))
    # A star's place is the same for weeks on end, and an asteroid's for no more than a minute.
    fastest = np.abs(listed.motions[moving] * MAS_A_YEAR).max(initial=0.0)
    step = min(10.0, SAME_PLACE / max(fastest, 1e-30))
    days = np.unique(np.round(np.divide(times, step)))[:, None] * step - listed.epochs[moving]
    moved = from_plane(sky[moving], days[..., None] * listed.motions[moving] * MAS_A_YEAR)
    return np.concatenate([np.delete(sky, moving, axis=0), moved.reshape(-1, 2)])


def unlisted(found: Detections, listed: Array, seeing: float, neighbours_only: bool) -> Array:
    """Which detections are not at the `listed` positions, or only those that could disturb one."""
    if not len(listed) or not len(found.snr):
        return np.full(len(found.snr), not neighbours_only)
    ours, theirs = (unit_vectors(sky) / ARCSEC for sky in (found.positions, listed))
    tree = KDTree(ours)
    distances, nearest = tree.query(theirs)
    same = distances < np.maximum(found.cores[nearest], 0.7 * seeing)
    added = ~np.isin(np.arange(len(ours)), nearest[same])
    if neighbours_only:
        reach = np.maximum(np.where(same, found.radii[nearest], 0), LEAST_RADIUS * seeing)
        close = np.zeros(len(ours), bool)
        for i, others in enumerate(tree.query_ball_point(theirs, reach + found.radii.max())):
            apart = np.linalg.norm(ours[others] - theirs[i], axis=1)
            close[others] |= apart < reach[i] + np.maximum(found.radii[others], seeing)
        added &= close
    return added


def listed_columns(found: Frames, on_sky: bool, models: str | None) -> dict[str, list[Any]]:
    """The user's source table, perhaps of no rows. `models` fills the empty `model` cells."""
    listed, names = found.sources, ("ra", "dec") if on_sky else ("x", "y")
    ids = [] if listed is None else listed.ids.to_pylist()
    positions = np.zeros((0, 2)) if listed is None else listed.positions
    columns = {"id": ids, **dict(zip(names, positions.T.tolist(), strict=True))}
    columns |= {name: list(cells) for name, cells in found.source_cells.items()}
    for name, default in (("found_by", "listed"), ("model", models)):
        if default:
            columns[name] = [cell or default for cell in columns.get(name, [None] * len(ids))]
    return columns


def new_ids(taken: Sequence[Any], number: int) -> list[Any]:
    """Ids of the same type as those `taken`, and none of them."""
    used = set(taken)
    if taken and isinstance(taken[0], str):
        names: Any = (f"added-{i}" for i in count(1))
    else:
        after = max(taken, default=0) + 1
        names = count(after if after + number < 2**63 else 1)
    return list(islice((name for name in names if name not in used), number))


def with_added(
    columns: Mapping[str, Sequence[Any]], positions: Array, found_by: str, models: str | None
) -> dict[str, list[Any]]:
    """A source table, whose first columns are the id and the position, with rows added."""
    ids, first, second = list(columns)[:3]
    number = len(positions)
    added: dict[str, Any] = {"found_by": [found_by] * number, "model": [models] * number}
    added |= {ids: new_ids(columns[ids], number), first: positions[:, 0], second: positions[:, 1]}
    before = len(columns[ids])
    names = [*columns, *["model"] * (models is not None and "model" not in columns)]
    return {
        name: [*columns.get(name, [None] * before), *added.get(name, [None] * number)]
        for name in names
    }
