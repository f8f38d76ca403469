"""Divides the sky that the frames cover into tiles, for detection."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from epochfit.arrays import Array
from epochfit.calibrate.placement import Placement, to_angles, unit_vectors
from epochfit.estimation.polynomials import lattice
from epochfit.sky import ARCSEC, from_plane, local_axes, to_plane

SIDE, MARGIN = 1400, 64  # of the tile's own pixels


@dataclass(frozen=True, eq=False)
class Tiling:
    """Rows of latitude, each cut in longitude, on a globe whose origin is the first frame."""

    axes: Array
    scale: float
    """Arcsec a pixel."""

    def keys(self, sky: Array) -> Array:
        """(n, 2): the row and the column of the tile that owns each position."""
        longitude, latitude = np.radians(to_angles(unit_vectors(sky) @ self.axes[[2, 0, 1]].T)).T
        rows = np.rint(latitude / self._step)
        count = self._columns(rows)
        return np.c_[rows, np.rint(longitude / (2 * np.pi) * count) % count].astype(int)

    def centre(self, key: tuple[int, int]) -> Array:
        angles = np.r_[2 * np.pi * key[1] / self._columns(np.array(key[0])), key[0] * self._step]
        return to_angles(unit_vectors(np.degrees(angles)) @ self.axes[[2, 0, 1]])

    @property
    def _step(self) -> float:
        return SIDE * self.scale * ARCSEC

    def _columns(self, rows: Array) -> Array:
        widest = np.cos(np.maximum(np.abs(rows) - 0.5, 0) * self._step)
        return np.ceil(2 * np.pi * widest / self._step).clip(1)


@dataclass(frozen=True, eq=False)
class Tile:
    """A grid of pixels, with its axes west and north. It reaches past the sky that it owns."""

    tiling: Tiling
    key: tuple[int, int]
    corner: Array
    """The first pixel's (x, y), in pixels from the tile's centre."""
    shape: tuple[int, int]
    frames: tuple[int, ...]

    def to_sky(self, pixels: Array) -> Array:
        return from_plane(self.tiling.centre(self.key), (pixels + self.corner) * self.tiling.scale)

    def owns(self, sky: Array) -> Array:
        return (self.tiling.keys(sky) == self.key).all(axis=1)


def plan_tiles(placements: Mapping[int, Placement], scale: float, near: Array | None) -> list[Tile]:
    """Tiles of `scale` arcsec a pixel: all of them, or those `near` some positions."""
    tiling = Tiling(local_axes(next(iter(placements.values())).middle), scale)
    members = defaultdict(list)
    for number, placement in placements.items():
        count = int(2 * placement.radius / scale / MARGIN) + 3
        sky = placement.to_sky(lattice(placement.shape, min(count, 200)))
        for key in _keys_near(tiling, sky):
            members[key].append(number)
    wanted = members.keys() if near is None else members.keys() & _keys_near(tiling, near)
    tiles, reach = [], SIDE // 2 + MARGIN
    for key in sorted(wanted):
        outline = [placements[n].to_sky(lattice(placements[n].shape, 3)) for n in members[key]]
        pixels = to_plane(tiling.centre(key), np.concatenate(outline)) / scale
        low = np.floor(pixels.min(axis=0)).clip(-reach, reach)
        nx, ny = (np.ceil(pixels.max(axis=0)).clip(-reach, reach) - low + 1).astype(int).tolist()
        # A sliver that lies wholly in the margin belongs to the next tile.
        if (low < SIDE / 2).all() and (low + np.array([nx, ny]) > -SIDE / 2).all():
            tiles.append(Tile(tiling, key, low, (ny, nx), tuple(members[key])))
    return tiles


def _keys_near(tiling: Tiling, sky: Array) -> set[tuple[int, int]]:
    steps = MARGIN * tiling.scale * np.array([[1, 1], [1, -1], [-1, 1], [-1, -1]])
    keys = tiling.keys(from_plane(sky[:, None], steps).reshape(-1, 2))
    return set(map(tuple, np.unique(keys, axis=0).tolist()))
