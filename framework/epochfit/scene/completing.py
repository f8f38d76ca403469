"""Completes a tile's scene with the sources that its residuals show.

A companion that made no peak of its own on the data makes one once its neighbour is subtracted.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from epochfit.arrays import Array
from epochfit.interfaces.detector import Detector, checked_detections
from epochfit.scene.best_fits import BestFits
from epochfit.scene.footprints import MIN_RADIUS
from epochfit.scene.job import Job
from epochfit.scene.profiles import POSITION
from epochfit.scene.residual_image import Grid, residual_image
from epochfit.scene.tiles import Tile, TileScene, locate, rules_for, scene_of_tile

# Each round can part one more source from a blend.
ROUNDS = 3


@dataclass(frozen=True, eq=False)
class Completed:
    """A tile's best fits."""

    listed: BestFits
    added: BestFits
    """Their rows count from 0."""
    positions: Array
    """(added, 2): where each was detected, in the terms of the table of sources."""


def complete_tile(job: Job, item: tuple[Tile, Detector, Sequence[str]]) -> Completed:
    """Fit a tile, and add sources with these labels until its residuals show no more."""
    tile, detector, labels = item
    if not (fitted := scene_of_tile(job, tile)) or not any(fitted.scene.sources):
        listed, added = (BestFits.blank(own, len(job.bands)) for own in (tile.rows, tile.rows[:0]))
        return Completed(listed, added, np.zeros((0, 2)))
    scene, search = fitted.scene, _Search(job, fitted, detector)
    for _ in range(ROUNDS):
        new = search.add_peaks(labels)
        scene.fit()
        for number in reversed(range(len(fitted.rows), len(scene.sources))):
            if not scene.stands_apart(number):
                scene.remove(number)
        scene.fit()
        if not any(scene.sources[number] for number in new):
            break
    kept = np.array([n for n in search.own_additions if scene.sources[n]], int)
    added = scene.best_fits(kept, np.arange(len(kept)))
    return Completed(scene.best_fits(fitted.owned, tile.rows), added, search.positions[kept])


class _Search:
    """Finds peaks beside a tile's listed sources. The first detection has covered the rest."""

    def __init__(self, job: Job, fitted: TileScene, detector: Detector) -> None:
        self._job, self._fitted, self._detector = job, fitted, detector
        scene, self._key = fitted.scene, fitted.rows[fitted.owned[0]]
        self.positions = job.positions(fitted.rows, job.mean_time)
        """Of every source that the scene has had."""
        self.own_additions: list[int] = []
        """The numbers of the new sources that are nearest to one of the tile's own."""
        self._seeings = np.full(len(scene.exposures), np.nan)
        for source in filter(None, scene.sources):
            self._seeings[source.exposures] = source.seeings
        self._seeing, axes = float(np.nanmedian(self._seeings)), job.axes_at(self.positions)
        reaches = [MIN_RADIUS * own.seeing + 3 * own.width if own else 0.0 for own in scene.sources]
        self._reaches, points = np.array(reaches), job.points_at(self.positions)
        self._grid = Grid.around(points, axes[fitted.owned[0]], max(reaches), self._seeing)
        self._cells = self._grid.cells(points)
        self._turns = self._grid.axes @ axes.mT / self._grid.scale
        self._pixels, jacobians = self._locate(self.positions)
        self._to_cells = self._turns @ jacobians

    def add_peaks(self, labels: Sequence[str]) -> range:
        """Add a source at each peak that is not where one has been tried; returns their numbers."""
        job, scene, first = self._job, self._fitted.scene, len(self.positions)
        positions, nearest = self._peaks()
        if len(positions):
            self.positions = np.vstack([self.positions, positions])
            points, (pixels, jacobians) = job.points_at(positions), self._locate(positions)
            every = KDTree(job.points_at(self.positions))
            rules = rules_for(job, [labels] * len(points), points, every, jacobians)
            scene.add(points, job.axes_at(positions), pixels, jacobians, rules)
        self.own_additions += (
            first + np.flatnonzero(np.isin(nearest, self._fitted.owned))
        ).tolist()
        return range(first, len(self.positions))

    def _peaks(self) -> tuple[Array, Array]:
        """Their positions, and the number of the listed source that is nearest to each."""
        scene, grid = self._fitted.scene, self._grid
        anchors = self._cells, self._pixels, self._to_cells
        image = residual_image(scene.windows, grid, *anchors, self._seeings)
        cells = checked_detections(self._detector, image)
        distances, nearest = KDTree(self._cells).query(cells)
        taken = [
            scene.fitted_place(n) if source else self._job.points_at(self.positions[n, None])[0]
            for n, source in enumerate(scene.sources)
        ]
        is_new = KDTree(grid.cells(np.array(taken))).query(cells)[0] > image.seeing / 2
        kept = is_new & (distances * grid.scale < self._reaches[nearest])
        cells, nearest = cells[kept], nearest[kept]
        offsets = np.linalg.solve(self._turns[nearest], (cells - self._cells[nearest])[..., None])
        positions = self._job.displaced(self.positions[nearest], offsets[..., 0]).round(8)
        seen = np.isfinite(self._locate(positions)[0][..., 0]).any(axis=0)
        return positions[seen], nearest[seen]

    def _locate(self, positions: Array) -> tuple[Array, Array]:
        exposures = self._fitted.scene.windows.exposures
        return locate(exposures, np.full(len(positions), self._key), [positions] * len(exposures))


def centred(job: Job, fits: BestFits, positions: Array, chosen: Array) -> Array:
    """Move the `chosen` of the `fits`' listed `positions` to where they were fitted. The `fits` are
    changed to suit, and the new positions are returned."""
    offsets = fits.values[:, POSITION] * chosen[:, None]
    fits.values[:, POSITION] -= offsets
    fits.second_peak[:] -= offsets
    return np.where(chosen[:, None], job.displaced(positions, offsets).round(8), positions)
