"""Finds the map between two lists of points that are partly the same stars."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.spatial import KDTree
from scipy.special import pdtrc

from epochfit.arrays import Array

BRIGHTEST = 60  # points that propose maps; all of them judge those
NEIGHBOURS = 6  # of each point, with which it forms triangles
FALSE_MATCH = 1e-3  # the accepted chance that unrelated lists pass for the same
MAX_TRIALS, MAX_POINTS = 300, 500


@dataclass(frozen=True, eq=False)
class Match:
    """`points @ matrix.T + shift` falls on the reference."""

    shift: Array
    matrix: Array
    count: int

    def apply(self, points: Array) -> Array:
        return points @ self.matrix.T + self.shift


def match_points(
    points: Array, reference: Array, radius: float, area: float, searches: int = 1
) -> Match | None:
    """A shift, or else any turn, flip and change of scale, that brings stars within `radius`.

    Both lists (n, 2) run from the brightest down, and the `points` are spread over this `area`.
    The more such `searches` are made, the surer each must be.
    """
    if not len(points) or not len(reference):
        return None
    points, tree = points[:MAX_POINTS], KDTree(reference[:2000])
    if len(points) > 2:
        # Points that keep to one part of it, as a cluster's do, meet more often by chance.
        area = min(area, np.ptp(points, axis=0).prod() * (1 + 2 / (len(points) - 1)) ** 2)
    spread = max(area, float(np.ptp(tree.data, axis=0).prod()), np.pi * radius**2)
    chance = len(points) * tree.n * np.pi * radius**2 / spread
    identity = Match(np.zeros(2), np.eye(2), 0)
    best = None
    # Each kind of trial comes with the number of stars that it is sure to match.
    for trials, free in (
        ([identity], 0),
        (_shifts(points, reference, radius), 1),
        (_turns(points, reference), 3),
    ):
        counted = [(_pairs(trial, points, tree, radius)[0].size, trial) for trial in trials]
        if not counted:
            continue
        count, trial = max(counted, key=lambda entry: entry[0])
        tried = min(len(points), BRIGHTEST) * min(tree.n, BRIGHTEST) if free else 1
        if count > free and searches * tried * pdtrc(count - free - 1, chance) < FALSE_MATCH:
            found = _refined(trial, points, tree, radius, turned=free == 3)
            best = found if best is None or found.count > 1.2 * best.count else best
        # A small turn leaves a few stars matched about its axis, so a weak match is not the end.
        if best and best.count > 0.5 * min(len(points), tree.n):
            break
    return best


def _pairs(trial: Match, points: Array, tree: KDTree, radius: float) -> tuple[Array, Array]:
    distances, nearest = tree.query(trial.apply(points), distance_upper_bound=radius)
    close = np.flatnonzero(np.isfinite(distances))
    theirs, first = np.unique(nearest[close], return_index=True)
    return close[first], theirs


def _refined(trial: Match, points: Array, tree: KDTree, radius: float, turned: bool) -> Match:
    for _ in range(5):
        ours, theirs = _pairs(trial, points, tree, radius)
        if len(ours) >= (3 if turned else 8):
            mirrored = np.linalg.det(trial.matrix) < 0
            trial = _similarity(points[ours], tree.data[theirs], mirrored)
        elif len(ours):
            step = np.median(tree.data[theirs] - trial.apply(points[ours]), axis=0)
            trial = Match(trial.shift + step, trial.matrix, len(ours))
    return trial


def _similarity(ours: Array, theirs: Array, mirrored: bool) -> Match:
    flip = np.diag([1.0, -1.0 if mirrored else 1.0])
    a, b = ((v - v.mean(axis=0)) @ [1, 1j] for v in (ours @ flip, theirs))
    factor = np.vdot(a, b) / np.vdot(a, a)
    matrix = np.array([[factor.real, -factor.imag], [factor.imag, factor.real]]) @ flip
    return Match(theirs.mean(axis=0) - matrix @ ours.mean(axis=0), matrix, len(ours))


def _shifts(points: Array, reference: Array, radius: float) -> Iterator[Match]:
    """The offsets that most pairs of bright stars share."""
    offsets = (reference[: 3 * BRIGHTEST, None] - points[:BRIGHTEST]).reshape(-1, 2)
    votes = KDTree(offsets).query_ball_point(offsets, radius, return_length=True)
    for best in np.argsort(-votes, kind="stable")[:20]:
        yield Match(offsets[best], np.eye(2), 0)


def _turns(points: Array, reference: Array) -> Iterator[Match]:
    """The maps between the triangles of neighbouring stars that are most alike in shape."""
    for count in (BRIGHTEST // 4, BRIGHTEST):
        ours, our_shapes = _triangles(points[:count])
        theirs, their_shapes = _triangles(reference[: count * 3 // 2])
        if not len(ours) or not len(theirs):
            return
        distances, nearest = KDTree(their_shapes).query(our_shapes)
        for i in np.argsort(distances)[: MAX_TRIALS // 2]:
            a, b = ours[i], theirs[nearest[i]]
            found = _similarity(a, b, np.linalg.det(a[1:] - a[0]) * np.linalg.det(b[1:] - b[0]) < 0)
            if 0.05 < abs(np.linalg.det(found.matrix)) < 20:
                yield found


def _triangles(points: Array) -> tuple[Array, Array]:
    """Corners (n, 3, 2), in order of the opposite side's length, and two ratios of the sides."""
    if len(points) < 3:
        return np.zeros((0, 3, 2)), np.zeros((0, 2))
    near = KDTree(points).query(points, min(NEIGHBOURS, len(points)))[1]
    triples = near[:, list(combinations(range(near.shape[1]), 3))].reshape(-1, 3)
    corners = points[np.unique(np.sort(triples, axis=1), axis=0)]
    sides = np.linalg.norm(np.roll(corners, 1, axis=1) - np.roll(corners, 2, axis=1), axis=2)
    corners = np.take_along_axis(corners, np.argsort(sides, axis=1)[..., None], axis=1)
    sides.sort(axis=1)
    return corners, sides[:, :2] / sides[:, 2:]
