"""Finds the exposures near a part of the sky, without asking the others."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from epochfit.arrays import Array
from epochfit.interfaces.reader import Exposure
from epochfit.sky import local_axes


class ExposureIndex:
    """A tree of the exposures' circles. One that gives no circle is near everything."""

    def __init__(self, exposures: Sequence[Exposure]) -> None:
        circles = np.array([exposure.circle or [np.nan] * 3 for exposure in exposures]).reshape(
            -1, 3
        )
        known = np.isfinite(circles).all(axis=1)
        self._known, self._unknown = np.flatnonzero(known), np.flatnonzero(~known)
        self._tree = KDTree(local_axes(circles[known, :2])[:, 2])
        self._radii = np.radians(circles[known, 2])

    def near(self, positions: Array) -> Array:
        """The exposures, in order, that touch a circle around `positions` (n, [ra, dec])."""
        points = local_axes(positions)[:, 2]
        middle = points.mean(axis=0)
        # An arc is longer than its chord, so nothing is missed.
        extent = np.linalg.norm(points - middle, axis=1).max()
        reach = extent + self._radii.max(initial=0.0)
        found = np.array(self._tree.query_ball_point(middle, reach), int)
        apart = np.linalg.norm(self._tree.data[found] - middle, axis=1)
        return np.union1d(self._known[found[apart <= extent + self._radii[found]]], self._unknown)
