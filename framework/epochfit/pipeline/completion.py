"""`run`'s search of the residuals, which completes the source table that `prepare` wrote.

The scene is fitted on the way, and is left in the prepared folder for the run to take up.
"""

import shutil
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree
from threadpoolctl import threadpool_limits

from epochfit.arrays import Array
from epochfit.calibrate.exposure_table import write_csv
from epochfit.calibrate.source_list import with_added
from epochfit.drafting.table import PREPARATION
from epochfit.interfaces.detector import Detector
from epochfit.interfaces.reader import MODEL_SEPARATOR
from epochfit.pipeline.pools import Workforce
from epochfit.pipeline.prepared_config import SOURCES
from epochfit.pipeline.preparing import ACCOUNT, STEPS, Steps, read_record, read_source_columns
from epochfit.pipeline.scene_file import SCENE, write_scene
from epochfit.scene.best_fits import BestFits
from epochfit.scene.completing import Completed, centred, complete_tile
from epochfit.scene.job import Job
from epochfit.scene.scene import LEAST_SEPARATION
from epochfit.scene.tiles import plan_tiles
from epochfit.store.lock import locked
from epochfit.store.writing import write_json

# The completed table waits here until the search is on record, so that it is never made twice.
PENDING = ".sources.csv"


def complete_sources(
    job: Job, folder: Path, detector: Detector, workforce: Workforce, progress: bool
) -> bool:
    """Add what the residuals show to the sources of a prepared `folder`, once.

    Returns whether the table changed, so that the `job` is out of date.
    """
    record = read_record(folder)
    if record["detect"] != "none" and not record.get("searched"):
        models = record["added_models"]
        labels = models.split(MODEL_SEPARATOR) if models else list(job.config.recipes)
        with locked(folder), threadpool_limits(1), workforce.pool(job, {}) as pool:
            steps = Steps(pool, folder / STEPS / job.survey.fingerprint[:16], progress, "tiles")
            items = {n: (tile, detector, labels) for n, tile in enumerate(plan_tiles(job))}
            tiles = steps.each("Modelling the scene", complete_tile, items)
            _write(job, [*tiles.values()], folder, models)
            write_json(record | {"searched": True}, folder / PREPARATION)
            shutil.rmtree(folder / STEPS, ignore_errors=True)
    if is_pending := (folder / PENDING).exists():
        (folder / PENDING).replace(folder / SOURCES)
    return is_pending


def is_repeat(points: Array, radii: Array) -> Array:
    """Which `points` (n, 3) are within their `radii` of an earlier one."""
    near = KDTree(points).query_ball_point(points, radii)
    return np.array([min(own) < number for number, own in enumerate(near)], bool)


def _write(job: Job, tiles: list[Completed], folder: Path, models: str | None) -> None:
    """The scene, and the table with the new sources and with each detection where it was fitted."""
    sources, listed = job.survey.sources, BestFits.joined([tile.listed for tile in tiles])
    firsts = np.cumsum([0, *(len(tile.added) for tile in tiles)]).tolist()
    pairs = zip(tiles, firsts, strict=False)
    added = BestFits.joined([tile.added.renumbered(tile.added.rows + n) for tile, n in pairs])
    found = np.vstack([tile.positions for tile in tiles])
    found = centred(job, added, found, np.ones(len(added), bool))
    # Two tiles may both see a peak on their border.
    kept = np.flatnonzero(~is_repeat(job.points_at(found), LEAST_SEPARATION * added.seeing[:, 0]))
    added = added.of(kept).renumbered(len(sources) + np.arange(len(kept)))
    detected = np.array([way == "coadd" for way in sources.found_by or [None] * len(sources)])
    positions = centred(job, listed, sources.positions, detected)
    columns = read_source_columns(job, folder)
    for name, values in zip(list(columns)[1:3], positions.T.tolist(), strict=True):
        for row in np.flatnonzero(detected).tolist():
            columns[name][row] = values[row]
    write_scene(BestFits.joined([listed, added]), folder / SCENE)
    write_csv(with_added(columns, found[kept], "residual", models), folder / PENDING)
    with (folder / ACCOUNT).open("a", encoding="utf-8") as account:
        account.write(f"Sources added from the residuals: {len(kept):,}.\n")
