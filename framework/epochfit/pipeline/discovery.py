"""`run`'s search for transients, which adds them to the input that `prepare` wrote."""

import shutil
import tomllib
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w
from scipy.spatial import KDTree
from threadpoolctl import threadpool_limits

from epochfit.arrays import Array
from epochfit.calibrate.exposure_table import write_csv
from epochfit.calibrate.placement import unit_vectors
from epochfit.calibrate.source_list import with_added
from epochfit.calibrate.transients.cells import from_sky, plan_cells, to_sky
from epochfit.calibrate.transients.vetting import Findings, Verdict, search_cell
from epochfit.drafting.table import PREPARATION
from epochfit.interfaces.reader import MODEL_SEPARATOR
from epochfit.pipeline.pools import Workforce
from epochfit.pipeline.prepared_config import CONFIG, SOURCES
from epochfit.pipeline.preparing import ACCOUNT, STEPS, Steps, read_record, read_source_columns
from epochfit.scene.job import Job
from epochfit.sky import ARCSEC
from epochfit.store.lock import locked
from epochfit.store.writing import atomic_write, write_json

LABEL = "transient"
# Arcsec. Its position comes from a difference, so is better than the default prior supposes.
POSITION_SIGMA = 0.25
Columns = dict[str, list[Any]]


def search_for_transients(job: Job, folder: Path, workforce: Workforce, progress: bool) -> bool:
    """Add the transients to a prepared `folder` that asks for them, once.

    Returns whether its input changed, so that the `job` is out of date.
    """
    record = read_record(folder)
    if not record.get("transients_wanted"):
        return False
    with locked(folder), threadpool_limits(1), workforce.pool(job, {}) as pool:
        steps = Steps(pool, folder / STEPS / job.survey.fingerprint[:16], progress, "cells")
        rows = steps.each("Seeking transients", search_cell, dict(enumerate(plan_cells(job))))
        found = Findings.of(np.vstack([np.zeros((0, 8)), *rows.values()]))
        # In this order, a search that is stopped leaves an input that can be searched again.
        others = MODEL_SEPARATOR.join(label for label in job.config.recipes if label != LABEL)
        columns, added = _read_sources(job, folder, others), record["added_models"] or others
        write_csv(columns, folder / SOURCES)
        _add_model(job, folder)
        write_csv(_with_transients(job, columns, found, added or None), folder / SOURCES)
        notes = [*record["notes"], _note(job, found)]
        with (folder / ACCOUNT).open("a", encoding="utf-8") as account:
            account.write(notes[-1] + "\n")
        done = {"transients_wanted": False, "added_models": added or None, "notes": notes}
        write_json(record | done, folder / PREPARATION)
        shutil.rmtree(folder / STEPS, ignore_errors=True)
    return True


def _read_sources(job: Job, folder: Path, others: str) -> Columns:
    """The source table. Unless the user has a model of that label, none is yet a transient."""
    columns, count = read_source_columns(job, folder), len(job.survey.sources)
    if LABEL not in job.config.recipes:
        columns["model"] = [cell or others for cell in columns.get("model", [None] * count)]
    return columns


def _add_model(job: Job, folder: Path) -> None:
    if LABEL in job.config.recipes:
        return
    text = (folder / CONFIG).read_text("utf-8")
    table = tomllib.loads(text)
    prior = {"plugin": "free_epochs", "position_sigma": POSITION_SIGMA * job.angular_scale}
    table["models"][LABEL] = {"plugin": "point", "coefficients": "variable", "prior": prior}
    with atomic_write(folder / CONFIG) as temporary:
        temporary.write_text(text.partition("\n")[0] + "\n\n" + tomli_w.dumps(table), "utf-8")


def _with_transients(job: Job, columns: Columns, found: Findings, models: str | None) -> Columns:
    """The table with each transient and its host, and without the coadd's view of the two."""
    sources, recipes = job.survey.sources, job.config.recipes
    tree = KDTree(_points(to_sky(job, job.positions(np.arange(len(sources)), job.mean_time))))
    kept, new, hosts = np.ones(len(sources), bool), list[int](), np.zeros((0, 2))
    for i in np.flatnonzero(found.verdicts == Verdict.TRANSIENT).tolist():
        here, host, seeing = found.positions[i], found.hosts[i], found.seeing[i]
        near = tree.query_ball_point(_points(here), seeing)
        detected = [row for row in near if sources.found_by and sources.found_by[row] == "coadd"]
        labels = [label for row in set(near) - set(detected) for label in job.labels(row)]
        if any(recipes[label].sharing.per_exposure for label in labels):
            continue  # It is already listed as a variable.
        if _is_near(found.positions[new], here, seeing):
            continue
        new.append(i)
        # On a coadd, a transient makes a source of its own, or draws its host's peak aside.
        kept[detected] = False
        if np.isfinite(host).all() and not _is_near(hosts, host, seeing):
            others = tree.query_ball_point(_points(host), seeing)
            hosts = hosts if kept[others].any() else np.vstack([hosts, host])
    columns = {
        name: [c for c, k in zip(cells, kept, strict=True) if k] for name, cells in columns.items()
    }
    columns = with_added(columns, from_sky(job, hosts).round(8), "coadd", models)
    before = len(columns["found_by"])
    columns = with_added(columns, from_sky(job, found.positions[new]).round(8), "difference", LABEL)
    for name, dates in zip(("absent_before", "absent_after"), found.lifetimes[new].T, strict=True):
        if np.isfinite(dates).any():
            cells = [None if np.isnan(date) else date for date in dates.round(6).tolist()]
            columns[name] = [*columns.get(name, [None] * before)[:before], *cells]
    return columns


def _points(sky: Array) -> Array:
    return unit_vectors(sky) / ARCSEC


def _is_near(sky: Array, position: Array, arcsec: float) -> bool:
    return bool((np.linalg.norm(_points(sky) - _points(position), axis=1) < arcsec).any())


def _note(job: Job, found: Findings) -> str:
    if len(job.bands) == len(job.survey.exposures):
        return "No transient could be sought: that takes two exposures in one band."
    counts = Counter(found.verdicts.tolist())
    return (
        f"Transients found: {counts[Verdict.TRANSIENT]:,}. Other candidates: "
        f"{counts[Verdict.VARIABLE_STAR]:,} variable stars, "
        f"{counts[Verdict.COSMIC_RAY_OR_HOT_PIXEL]:,} cosmic rays or hot pixels, "
        f"{counts[Verdict.NOISE_OR_BAD_SUBTRACTION]:,} noise or bad subtractions."
    )
