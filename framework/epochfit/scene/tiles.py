"""Fits the scene of a job's listed sources, a tile at a time.

The tiles and their margins depend on the input alone, so no result depends on the workers.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from epochfit.arrays import Array
from epochfit.interfaces.model import PointModel
from epochfit.interfaces.parameter import Parameter
from epochfit.interfaces.reader import Exposure, WholeExposure
from epochfit.limits import MAX_STAMP_RADIUS
from epochfit.scene.best_fits import BestFits
from epochfit.scene.job import Job
from epochfit.scene.least_squares import ValuePrior
from epochfit.scene.positions import position_limit
from epochfit.scene.profiles import profile_for
from epochfit.scene.scene import Scene
from epochfit.scene.source import Rules
from epochfit.scene.windows import Windows

# A tile holds at most this many sources, and this many pixels of all its exposures: 250 MB.
TILE_SOURCES, TILE_PIXELS = 2000, 20_000_000
# Sources with more pixels each than this are quicker to read one at a time.
SPARSE = 40_000
# A tile's first margin is this many pixels, or this share of its side. It grows where a source's
# light needs more.
MARGIN, MARGIN_SHARE = 32, 0.1
# A source's stamps may have this many pixels in all, and in any case the radius that follows.
STAMP_PIXELS, USUAL_RADIUS = 3_000_000, 128


@dataclass(frozen=True, eq=False)
class Tile:
    """Sources whose best fits are found together. Any others in its margin are fitted too."""

    rows: Array
    """Ascending."""


def plan_tiles(job: Job) -> list[Tile]:
    """Halve the sources until each part is small and compact."""
    rows, exposures = np.arange(len(job.survey.sources)), job.survey.exposures
    if not all(isinstance(exposure, WholeExposure) for exposure in exposures):
        return [Tile(row) for row in rows[:, None]]
    return [Tile(np.sort(own)) for own in _halves(job, job.points(rows), rows)]


def _halves(job: Job, points: Array, rows: Array) -> Iterator[Array]:
    if len(rows) <= TILE_SOURCES:
        sizes = _boxes(_locate(job, rows, rows)[1], MARGIN)[:, 2:].prod(axis=1)
        if len(rows) == 1 or sizes.sum() <= min(TILE_PIXELS, SPARSE * len(rows) * len(sizes)):
            yield rows
            return
    own = points[rows]
    for half in np.array_split(
        rows[np.argsort(own[:, np.ptp(own, axis=0).argmax()], kind="stable")], 2
    ):
        yield from _halves(job, points, half)


@dataclass(frozen=True, eq=False)
class TileScene:
    """The scene of a tile, and where it lies in the job."""

    scene: Scene
    rows: Array
    """Those of its listed sources, with any in its margins. They are the scene's first."""
    owned: Array
    """The numbers in the scene of the tile's own."""


def fit_tile(job: Job, tile: Tile) -> BestFits:
    """The best fits of a tile's own sources."""
    if not (fitted := scene_of_tile(job, tile)):
        return BestFits.blank(tile.rows, len(job.bands))
    return fitted.scene.best_fits(fitted.owned, tile.rows)


def scene_of_tile(job: Job, tile: Tile) -> TileScene | None:
    """None if no exposure shows it. Its windows are widened until they hold its sources' light."""
    numbers, own_pixels, jacobians = _locate(job, tile.rows, tile.rows)
    if not len(numbers):
        return None
    coarsest = float(np.nanmax(np.abs(jacobians)))
    exposures, fitted = [job.survey.exposures[n] for n in numbers], None
    margin = max(MARGIN, int(MARGIN_SHARE * np.median(_boxes(own_pixels, 0)[:, 2:])))
    while True:
        windows = Windows(exposures, _boxes(own_pixels, margin), int(tile.rows[0]))
        rows, pixels, jacobians = _sources_in(job, tile, numbers, windows, 2 * margin * coarsest)
        start = BestFits.blank(np.setdiff1d(rows, fitted.rows if fitted else []), len(job.bands))
        scene, points = Scene(windows, numbers, job.bands), job.points(rows)
        labels = [*map(job.labels, rows.tolist())]
        rules = rules_for(job, labels, points, KDTree(points), jacobians)
        axes = job.axes_at(job.positions(rows, job.mean_time))
        scene.add(
            points, axes, pixels, jacobians, rules, fitted and BestFits.joined([fitted, start])
        )
        scene.fit()
        owned = np.searchsorted(rows, tile.rows)
        needed = max((source.half_side for i in owned if (source := scene.sources[i])), default=0)
        wider = Windows.clipped(exposures, _boxes(own_pixels, 2 * needed))
        if needed <= margin or np.array_equal(wider, windows.boxes):
            return TileScene(scene, rows, owned)
        margin, fitted = 2 * needed, scene.best_fits(np.arange(len(rows)), rows)


def _locate(job: Job, rows: Array, keys: Array, numbers: Array | None = None) -> tuple[Array, ...]:
    """The exposures that show any of some sources, or else those of these `numbers`; and there the
    sources' pixels and Jacobians. `keys` are the rows whose cut-outs to look in."""
    asked = job.exposures_near(rows) if numbers is None else numbers
    exposures = [job.survey.exposures[n] for n in asked.tolist()]
    positions = [job.positions(rows, exposure.info.mjd) for exposure in exposures]
    pixels, jacobians = locate(exposures, keys, positions)
    kept = np.isfinite(pixels[..., 0]).any(axis=1) | (numbers is not None)
    return asked[kept], pixels[kept], jacobians[kept]


def locate(
    exposures: Sequence[Exposure], keys: Array, positions: Sequence[Array]
) -> tuple[Array, Array]:
    """Pixels (exposure, source, 2) and their Jacobians, for each exposure's own `positions`."""
    pairs = zip(exposures, positions, strict=True)
    found = [exposure.locate(keys, own) for exposure, own in pairs if len(keys)]
    shape = len(exposures), len(keys), 2
    pixels, jacobians = ([own[i] for own in found] for i in range(2))
    return np.reshape(pixels, shape), np.reshape(jacobians, (*shape, 2))


def _boxes(pixels: Array, margin: int) -> Array:
    """(exposure, [x0, y0, nx, ny]): around `pixels` (exposure, source, 2), which may be NaN."""
    low, high = np.fmin.reduce(pixels, axis=1), np.fmax.reduce(pixels, axis=1)
    return np.hstack([np.floor(low) - margin, np.ceil(high - low) + 2 * margin + 2]).astype(int)


def _sources_in(
    job: Job, tile: Tile, numbers: Array, windows: Windows, arcsec: float
) -> tuple[Array, Array, Array]:
    """The rows of the tile's sources and of those in its margins, with their pixels and Jacobians.
    A variable is left off the exposures on which it is absent."""
    rows = np.union1d(tile.rows, job.sources_near(tile.rows, arcsec))
    _, pixels, jacobians = _locate(job, rows, np.full(len(rows), tile.rows[0]), numbers)
    corners, sides = windows.boxes[:, None, :2], windows.boxes[:, None, 2:]
    inside = (np.abs(pixels - corners - sides / 2) < sides / 2 + MARGIN / 4).all(axis=2)
    kept = inside.any(axis=0) | np.isin(rows, tile.rows)
    mjd = np.array([exposure.info.mjd for exposure in windows.exposures])
    for i, row in enumerate(rows.tolist()):
        if (lifetime := job.lifetime(row)) and _only_varies(job, row):
            pixels[(mjd < lifetime[0]) | (mjd > lifetime[1]), i] = np.nan
    return rows[kept], pixels[:, kept], jacobians[:, kept]


def largest_radius(job: Job, exposures: Array) -> Array:
    """In pixels: that of the stamps of a source that is on this many exposures."""
    if given := job.config.fit.max_stamp_radius:
        return np.full(exposures.shape, given)
    return (np.sqrt(STAMP_PIXELS / exposures.clip(1)) / 2).clip(USUAL_RADIUS, MAX_STAMP_RADIUS)


def _only_varies(job: Job, row: int) -> bool:
    descriptions = [job.descriptions[label] for label in job.labels(row)]
    return all(all(own.per_exposure for own in d.parts or [d]) for d in descriptions)


def rules_for(
    job: Job, labels: Sequence[Sequence[str]], points: Array, every: KDTree, jacobians: Array
) -> list[Rules]:
    """For sources that have these models and `points`, which are among `every` one of a scene's.
    `jacobians` are (exposure, source, 2, 2)."""
    pixels = int(largest_radius(job, np.array(len(jacobians))))
    largest = pixels * float(np.nanmin(np.abs(jacobians).max(axis=(2, 3))))
    separations, rules = every.query(points, [2])[0][:, 0], []
    for own_labels, separation in zip(labels, separations.tolist(), strict=True):
        recipes = [job.config.recipes[label] for label in own_labels]
        sigma = max(_spread(job.descriptions[own.label].parameters[0]) for own in recipes)
        furthest = sigma * position_limit(sigma, separation, largest, job.angular_scale)
        prior = ValuePrior.of(
            profile_for([own.model for own in recipes]), sigma, furthest, largest, job.angular_scale
        )
        points_only = [isinstance(own.model, PointModel) for own in recipes]
        varies = any(own.sharing.per_exposure for own in recipes)
        rules.append(Rules(prior, any(points_only), not all(points_only), varies, pixels))
    return rules


def _spread(parameter: Parameter) -> float:
    return (parameter.bounds[1] - parameter.bounds[0]) / 3 if parameter.bounds else parameter.sigma
