"""The algorithm, stage by stage. Each keeps its result in the run's folder, and resumes."""

import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from functools import partial

import numpy as np

from epochfit.arrays import Array
from epochfit.inference.batch import BatchResult, fit_batch
from epochfit.pipeline.folder import (
    CURE,
    LOG,
    PREPARED,
    Claim,
)
from epochfit.pipeline.plan_file import PLAN, plan_digest, read_plan, write_plan
from epochfit.pipeline.pools import progress_bar
from epochfit.pipeline.scene_file import SCENE, join_tiles, read_scene, tile_path, write_scene
from epochfit.pipeline.workers import MAX_ATTEMPTS, Pool, WorkerError, distribute
from epochfit.results.catalog.building import write_catalog
from epochfit.scene.best_fits import BestFits
from epochfit.scene.footprints import footprints_of
from epochfit.scene.job import Job
from epochfit.scene.plan import Batch, plan_batches
from epochfit.scene.tiles import fit_tile, plan_tiles
from epochfit.store.writing import part_is_done, write_part
from epochfit_registry import InputError, Plugin


def fit_survey(job: Job, pool: Pool, claim: Claim, progress: bool, quick: bool) -> None:
    """From the pixels to the stored samples. `measure` then makes the catalogue from those.

    The exposures come with their sky subtracted, and with the errors of their calibrations.
    """
    # 1. The scene: every source at its best fit, a tile at a time (`scene.tiles.fit_tile`). From
    #    bare frames it is at hand, as it was fitted to find the sources that the residuals show.
    scene = _scene(job, pool, claim, progress)

    # 2. The plan: each source's pixels, from its light in the scene; and the groups that overlap.
    batches = _plan(job, scene, claim)

    # 3. The posteriors, a group at a time (`inference.group.fit_group`):
    #    - its neighbours are subtracted, as the scene has them (`scene.neighbours.conditional`);
    #    - their errors, and those of the sky and the other calibrations, are marginalised as modes;
    #    - each hypothesis climbs from the scene's values to its peak, and is sampled. That gives
    #      its evidence, which `inference.member_rows` compares with that of the source's absence.
    _sample(job, scene, batches, pool, claim, progress, quick)


def measure(job: Job, claim: Claim, plugins: Sequence[type[Plugin]]) -> None:
    """Run the operators over the stored samples, and write the catalogue."""
    with _logging_to(claim):
        found_by = job.survey.sources.found_by
        write_catalog(claim.folder, job.config.operators, classes=plugins, found_by=found_by)


def is_sampled(job: Job, claim: Claim) -> bool:
    if not (claim.folder / PLAN).exists():
        if any((claim.folder / "stamps").glob("*.parquet")):
            problem = f"{claim.folder} has results but no {PLAN}, so cannot be resumed."
            raise InputError(f"{problem} {CURE}")
        return False
    footprints, digest = read_plan(claim.folder)
    batches = plan_batches(job, footprints)
    if digest != plan_digest(batches):
        raise InputError(f"{claim.folder} was begun by another release of epochfit. {CURE}")
    return all(part_is_done(claim.folder, index) for index in range(len(batches)))


def _scene(job: Job, pool: Pool, claim: Claim, progress: bool) -> BestFits:
    """The run's scene, of which only the tiles that it does not yet have are fitted."""
    if (prepared := claim.folder / PREPARED / SCENE).exists():
        prepared.replace(claim.folder / SCENE)
    if (claim.folder / SCENE).exists():
        return read_scene(claim.folder / SCENE)
    tiles, total = plan_tiles(job), len(job.survey.sources)
    pending = {n: tile for n, tile in enumerate(tiles) if not tile_path(claim.folder, n).exists()}
    done = total - sum(len(tile.rows) for tile in pending.values())
    with progress_bar("Modelling the scene", total, done, progress) as bar:
        for number, fitted in distribute(pool, fit_tile, dict(pending), claim.log):
            write_scene(fitted, tile_path(claim.folder, number))
            bar.update(len(pending.pop(number).rows))
    _refuse_lost(job, [tile.rows for tile in pending.values()], claim)
    return join_tiles(claim.folder, len(tiles))


def _plan(job: Job, scene: BestFits, claim: Claim) -> Sequence[Batch]:
    """The batches: those of the stored plan, if this run has one."""
    if (claim.folder / PLAN).exists():
        return plan_batches(job, read_plan(claim.folder)[0], scene.extent)
    footprints = footprints_of(job, scene)
    batches = plan_batches(job, footprints, scene.extent)
    write_plan(claim.folder, footprints, batches)
    return batches


def _sample(
    job: Job,
    scene: BestFits,
    batches: Sequence[Batch],
    pool: Pool,
    claim: Claim,
    progress: bool,
    quick: bool,
) -> None:
    pending = {i: own.rows for i, own in enumerate(batches) if not part_is_done(claim.folder, i)}
    total, faults = len(job.survey.sources), 0
    items = {index: (index, batches[index], scene.of(batches[index].seen)) for index in pending}
    with progress_bar("Fitting", total, total - sum(map(len, pending.values())), progress) as bar:
        for index, result in distribute(pool, partial(_fit_part, claim, quick), items, claim.log):
            if result is not None:
                for entry in result.log:
                    claim.log(entry)
                faults += len(result.log)
                _write_once(claim, index, result)
            bar.update(len(pending.pop(index)))
    if faults:
        warnings.warn(f"{claim.folder / LOG} has the tracebacks of {faults} faults.", stacklevel=3)
    _refuse_lost(job, list(pending.values()), claim)


def _fit_part(
    claim: Claim, quick: bool, job: Job, item: tuple[int, Batch, BestFits]
) -> BatchResult | None:
    """Fit a batch on a worker, and return it unless the worker could write it.

    One process cannot compress the samples of a whole cluster, so workers write what they can.
    The parent alone keeps the log and reports a full disk.
    """
    index, batch, scene = item
    result = fit_batch(job, batch, scene, quick)
    with suppress(OSError):
        if not result.log and claim.holds():
            _write_once(claim, index, result)
            return None
    return result


def _write_once(claim: Claim, index: int, result: BatchResult) -> None:
    # A worker may have died after writing this part, and before saying so.
    if not part_is_done(claim.folder, index):
        write_part(claim.folder, index, result.samples, result.fits, result.stamps)


def _refuse_lost(job: Job, lost: Sequence[Array], claim: Claim) -> None:
    """Stop, if there are batches of rows that no worker survived."""
    if lost:
        ids = job.survey.sources.ids.take(np.concatenate(lost)).to_pylist()
        claim.log(f"No worker survived the batches of these sources: {', '.join(map(str, ids))}")
        raise WorkerError(
            f"{len(ids)} sources are in batches that killed {MAX_ATTEMPTS} workers each, for want "
            f"of memory or by a plugin's crash. {claim.folder / LOG} lists them."
        )


@contextmanager
def _logging_to(claim: Claim) -> Iterator[None]:
    """Keep the operators' tracebacks in the run's log, beside those of the fits."""

    class Handler(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            claim.log(self.format(record))

    logger, handler = logging.getLogger("epochfit.results.catalog"), Handler()
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
