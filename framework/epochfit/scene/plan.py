"""Groups the sources, finds their neighbours, and deals the groups into compact batches.

The plan depends on the input alone, so no result depends on how many workers there are.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from epochfit.arrays import Array
from epochfit.scene.job import Job

# Large batches share each exposure's set-up; small ones keep the workers of a small job busy.
MIN_BATCH, MAX_BATCH = 8, 64
# Sources within this many stamp radii are nearly all neighbours, so stay in one batch.
CROWD = 3.0
PAIR_CHUNK = 50_000
# Members of a given group that are over twice this many radii apart share no pixel or noise, so
# they are fitted apart rather than on one huge stamp.
GIVEN_REACH = 4
# A stamp ends where it would hold this many listed sources, as the middle of a star cluster would.
MAX_NEIGHBOURS = 200


@dataclass(frozen=True, eq=False, slots=True)
class Group:
    """Sources that are fitted together. The first sets the tangent plane."""

    rows: Array
    footprints: Array
    """(member, [reach, radius, body]), in arcsec."""
    separation: Array
    """(member,): arcsec to the nearest source that it overlaps; infinite if there is none."""
    split: bool
    neighbours: Array
    """The rows of other sources whose light falls on the group's pixels."""
    neighbour_reach: Array

    @property
    def number(self) -> int:
        return int(self.rows.min())


@dataclass(frozen=True, eq=False, slots=True)
class Batch:
    """The work of one output part."""

    groups: tuple[Group, ...]

    @property
    def rows(self) -> Array:
        return np.concatenate([group.rows for group in self.groups])

    @property
    def seen(self) -> Array:
        """The rows of its sources, and of their neighbours."""
        return np.unique(np.concatenate([self.rows, *(group.neighbours for group in self.groups)]))


def plan_batches(job: Job, footprints: Array, extents: Array | None = None) -> list[Batch]:
    """The batches, from every source's footprint. A source is a neighbour as far as its `extents`,
    in arcsec, or else as far as its reach."""
    points = job.points(np.arange(len(footprints)))
    footprints = footprints if job.config.fit.stamp_radius else _uncrowded(points, footprints)
    reach, radius, body = footprints.T
    given = job.survey.sources.groups or [None] * len(points)
    # A source that moves off its own stamp is no one's companion, only a passing neighbour.
    fast = (job.track_lengths(np.arange(len(points))) > 2 * radius) & (radius > 0)
    fast &= np.array([name is None for name in given], bool)
    pairs, distance = _overlaps(points, reach, radius * ~fast, given)
    # A small source in a giant's wings has no say in the giant's fit, and sees a smooth slope.
    smaller, larger = np.sort(body[pairs], axis=1).T
    closeness = distance / (smaller + np.clip(4 * smaller**2 / larger, smaller, larger))
    number, split = np.arange(len(points)), np.zeros(len(points), bool)
    if job.config.blend:
        sizes = {label: len(d.parameters) for label, d in job.descriptions.items()}
        parameters = np.array(
            [max(map(sizes.__getitem__, job.labels(row))) for row in number.tolist()]
        )
        number, split = job.config.blend.groups(pairs, closeness, given, parameters)
    number = np.unique(number, return_inverse=True)[1]
    # The widest member leads, then the order is by place: never by the order of the input.
    order = np.lexsort((*points.T, -reach, number))
    members = np.split(order, np.flatnonzero(np.diff(number[order])) + 1)

    extents = reach if extents is None else np.maximum(extents, reach)
    lit, apart = _overlaps(points, extents, radius * ~fast, [None] * len(points))
    seer, seen = np.concatenate([lit, lit[:, ::-1]]).T
    touches = (np.tile(apart, 2) < radius[seer] + extents[seen]) & (number[seer] != number[seen])
    links = np.vstack([np.column_stack([seer, seen])[touches], _passings(job, footprints, fast)])
    links = np.unique(np.column_stack([number[links[:, 0]], links[:, 1]]), axis=0)
    neighbours = np.split(links[:, 1], np.searchsorted(links[:, 0], np.arange(1, len(members))))
    separation = np.full(len(points), np.inf)
    np.minimum.at(separation, pairs.ravel(), distance.repeat(2))
    groups = [
        Group(rows, footprints[rows], separation[rows], bool(split[rows].any()), near, reach[near])
        for rows, near in zip(members, neighbours, strict=True)
    ]

    size = int(np.clip(len(points) / 16, MIN_BATCH, MAX_BATCH))
    crowd = CROWD * float(np.median(radius))
    leaders = points[[rows[0] for rows in members]]
    dealt = _split(leaders, np.arange(len(groups)), np.bincount(number), size, crowd)
    return [Batch(tuple(groups[i] for i in chosen)) for chosen in dealt]


def _uncrowded(points: Array, footprints: Array) -> Array:
    """The footprints, with no reach or radius beyond `MAX_NEIGHBOURS`. The bodies stay."""
    if len(points) <= MAX_NEIGHBOURS:
        return footprints
    usual, limited = np.median(footprints[:, 1]), footprints.copy()
    large = np.flatnonzero(footprints[:, 1] > 2 * usual)
    furthest = KDTree(points).query(points[large], [MAX_NEIGHBOURS])[0]
    limited[large, :2] = np.minimum(footprints[large, :2], np.maximum(furthest, 2 * usual))
    return limited


def _passings(job: Job, footprints: Array, fast: Array) -> Array:
    """(pair, 2): sources, and others whose light is on their pixels as a `fast` one passes."""
    (reach, radius, _), found = footprints.T, [np.zeros((0, 2), int)]
    movers, still = np.flatnonzero(fast), np.flatnonzero(~fast & (radius > 0))
    if not len(movers):
        return found[0]
    points, widest = job.points(np.arange(len(fast))), 2 * footprints.max()
    tree = KDTree(points[still])
    for mjd in np.unique(job.times).tolist():
        points[movers] = job.points(movers, mjd)
        passing = KDTree(points[movers])
        for others, rows in ((tree, still), (passing, movers)):
            near = passing.sparse_distance_matrix(others, widest, output_type="ndarray")
            ends = movers[near["i"]], rows[near["j"]]
            for seer, seen in (ends, ends[::-1]):
                touches = (near["v"] < radius[seer] + reach[seen]) & (seer != seen)
                found.append(np.column_stack([seer, seen])[touches])
    return np.concatenate(found)


def _split(
    points: Array, which: Array, counts: Array, size: int, crowd: float = 0.0
) -> Iterator[Array]:
    """Halve `which` across its widest extent until each part's `counts` sum to at most `size`; or
    to `MAX_BATCH`, for a part that is narrower than a `crowd`."""
    own, total = points[which], counts[which].sum()
    extents = np.ptp(own, axis=0)
    if len(which) == 1 or total <= size or (total <= MAX_BATCH and extents.max() < crowd):
        yield which
        return
    ordered = which[np.argsort(own[:, extents.argmax()], kind="stable")]
    for half in np.array_split(ordered, 2):
        yield from _split(points, half, counts, size, crowd)


def _overlaps(
    points: Array, reach: Array, radius: Array, given: Sequence[str | None]
) -> tuple[Array, Array]:
    """The pairs (pair, 2) in which one's light falls on the other's pixels, and their distances.

    Members of a `given` group count from further off.
    """
    present, names = np.flatnonzero(radius > 0), np.array(given, dtype=object)
    named = np.array([name is not None for name in given])
    tree, extent, found = (
        KDTree(points[present]),
        np.maximum(reach, radius),
        [np.zeros((0, 2), int)],
    )
    extent[named] *= GIVEN_REACH
    for start in range(0, len(present), PAIR_CHUNK):
        rows = present[start : start + PAIR_CHUNK]
        # The larger of each pair finds it, so one giant does not widen every search.
        near = tree.query_ball_point(points[rows], 2 * extent[rows])
        a, b = np.repeat(rows, list(map(len, near))), present[np.concatenate(near)]
        larger = (extent[a] > extent[b]) | ((extent[a] == extent[b]) & (a < b))
        found.append(np.column_stack([a, b])[larger])
    pairs = np.concatenate(found)
    distance = np.linalg.norm(points[pairs[:, 0]] - points[pairs[:, 1]], axis=1)
    touching = distance < (radius[pairs] + reach[pairs[:, ::-1]]).max(axis=1, initial=0.0)
    touching |= named[pairs[:, 0]] & (names[pairs[:, 0]] == names[pairs[:, 1]])
    return pairs[touching], distance[touching]
