"""`run`'s search of the residuals, which completes the source table that `prepare` wrote."""

import csv
import shutil
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from scipy.spatial import KDTree
from threadpoolctl import threadpool_limits

from epochfit.arrays import Array
from epochfit.drafting.table import PREPARATION
from epochfit.fitting.unlisted import NEW, search_batch
from epochfit.interfaces.reader import MODEL_SEPARATOR, Sources
from epochfit.pipeline.pools import Workforce
from epochfit.pipeline.prepared_config import SOURCES
from epochfit.pipeline.preparing import ACCOUNT, STEPS, Steps, read_record
from epochfit.preparation.exposure_table import write_csv
from epochfit.preparation.source_list import with_added
from epochfit.sky import ARCSEC, local_axes
from epochfit.store.lock import locked
from epochfit.store.writing import write_json
from epochfit.survey.footprints import measure_footprints
from epochfit.survey.job import Job
from epochfit.survey.plan import plan_batches, survey_batches
from epochfit.text import decode_text


def search_residuals(job: Job, folder: Path, workforce: Workforce, progress: bool) -> bool:
    """Add what the residuals show to the sources of a prepared `folder`, once.

    Returns whether the table changed, so that the `job` is out of date.
    """
    record = read_record(folder)
    if record["detect"] == "none" or record.get("searched"):
        return False
    models = record["added_models"]
    labels = models.split(MODEL_SEPARATOR) if models else list(job.config.recipes)
    labels.sort(key=lambda label: len(job.descriptions[label].parameters))
    with locked(folder), threadpool_limits(1), workforce.pool(job, {}) as pool:
        steps = Steps(pool, folder / STEPS / job.survey.fingerprint[:16], progress, "batches")
        footprints, parts = (
            np.empty((len(job.survey.sources), 3)),
            dict(enumerate(survey_batches(job))),
        )
        for key, own in steps.each("Planning the search", measure_footprints, parts).items():
            footprints[parts[key]] = own
        items = {i: (batch, labels) for i, batch in enumerate(plan_batches(job, footprints))}
        searched = steps.each("Searching the residuals", search_batch, items).values()
        found = without_repeats(job.survey.sources, np.concatenate([s.found for s in searched]))
        if faults := [fault for own in searched for fault in own.faults]:
            note = (
                f"Searches of the residuals that raised an exception: {len(faults):,}. Sources "
                f"may be missing there; {ACCOUNT} has the tracebacks."
            )
            warnings.warn(note, stacklevel=4)
            record["notes"] = [*record.get("notes", ()), note]
        added = np.sum(found[:, 0] == NEW)
        if added:
            write_csv(_completed(job, folder / SOURCES, found, models), folder / SOURCES)
        with (folder / ACCOUNT).open("a", encoding="utf-8") as account:
            account.writelines(faults)
            account.write(f"Sources added from the residuals: {added:,}.\n")
        write_json(record | {"searched": True}, folder / PREPARATION)
        shutil.rmtree(folder / STEPS, ignore_errors=True)
    return bool(added)


def without_repeats(sources: Sources, found: Array) -> Array:
    """What `search_batch` `found`, less each new source that is at the place of an earlier one.

    Groups that are not neighbours may still both see a peak between them.
    """
    new, positions = found[:, 0] == NEW, sources.positions.copy()
    positions[found[~new, 0].astype(int)] = found[~new, 1:3]
    every, scale = np.vstack([positions, found[new, 1:3]]), sources.pixel_scale
    points = every * scale if scale else local_axes(every)[:, 2] / ARCSEC
    near = KDTree(points).query_ball_point(points[len(positions) :], found[new, 3])
    repeats = [min(own) < row for row, own in enumerate(near, len(positions))]
    return np.delete(found, np.flatnonzero(new)[repeats], axis=0)


def source_columns(job: Job, path: Path) -> dict[str, list[Any]]:
    """The prepared source table as it is written, but for the type of its ids."""
    heading, *rows = csv.reader(decode_text(path).splitlines(keepends=True))
    columns = dict(zip(heading, map(list, zip(*rows, strict=True)), strict=True))
    return columns | {heading[0]: job.survey.sources.ids.to_pylist()}


def _completed(job: Job, path: Path, found: Array, models: str | None) -> Mapping[str, Any]:
    """The source table with the new sources, and with the detections beside them moved."""
    columns = source_columns(job, path)
    sources, places, heading = job.survey.sources, found[:, 1:3].round(8), list(columns)
    for row, place in zip(found[:, 0].astype(int).tolist(), places.tolist(), strict=True):
        if row != NEW and sources.found_by and sources.found_by[row] == "coadd":
            columns[heading[1]][row], columns[heading[2]][row] = place
    return with_added(columns, places[found[:, 0] == NEW], "residual", models)
