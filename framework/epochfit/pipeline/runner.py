"""A run from end to end: claim the folder, plan, fit what is not yet fitted, and measure."""

import logging
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from epochfit.arguments import whole_number
from epochfit.arrays import Array
from epochfit.fitting.batch import BatchResult, fit_batch
from epochfit.notices import warn
from epochfit.pipeline.discovery import search_for_transients
from epochfit.pipeline.folder import (
    CURE,
    LOG,
    PREPARED,
    Claim,
    changed_versions,
    claimed,
    refuse_foreign,
    strings_in,
    with_file_digests,
)
from epochfit.pipeline.former_defaults import as_begun, is_from_first_release
from epochfit.pipeline.inputs import ConfigSource, Request
from epochfit.pipeline.plan_file import PLAN, plan_digest, possible_edits, read_plan, write_plan
from epochfit.pipeline.pools import Workforce, progress_bar
from epochfit.pipeline.preparing import plugins_for, prepare_request, read_record
from epochfit.pipeline.second_pass import search_residuals
from epochfit.pipeline.workers import MAX_ATTEMPTS, Pool, WorkerError, distribute
from epochfit.results.catalog.building import write_catalog
from epochfit.results.catalog.columns import check_columns
from epochfit.results.runs import Run, open_run
from epochfit.store.identity import noise_digests
from epochfit.store.reading import CATALOG, MANIFEST, read_manifest
from epochfit.store.writing import part_is_done, write_manifest, write_part
from epochfit.survey.footprints import measure_footprints
from epochfit.survey.job import Job, prepare
from epochfit.survey.plan import Batch, plan_batches, survey_batches
from epochfit_registry import InputError, Plugin


def run(
    config: ConfigSource,
    out: str | PathLike[str],
    *,
    workers: int = 1,
    scheduler: str | None = None,
    seed: int | None = None,
    plugins: Iterable[type[Plugin]] = (),
    progress: bool = True,
) -> Run:
    """Fit every source and write the folder `out`, or resume the same run there.

    `config` is a TOML file or the equivalent mapping, and `seed` replaces its seed. A folder of
    frames, or a configuration with gaps, is first prepared into `out/prepared`. The work is
    shared among `workers` local processes, or the workers of the Dask `scheduler` at that address;
    the result is the same. `plugins` are classes that are not installed, as in a notebook.
    """
    workforce, folder, plugins = Workforce(workers, scheduler), Path(out), tuple(plugins)
    seed = None if seed is None else whole_number("seed", seed, 0)
    config, job = _read_input(config, folder, workforce, seed, plugins, progress)
    warn(job.warnings)
    if (folder / MANIFEST).is_file():
        job = as_begun(job, read_manifest(folder))
    settings = with_file_digests(job.settings)
    reader = getattr(job.config.reader, "name", "")
    versions = job.config.versions_of([reader, *strings_in(settings)])
    with (
        threadpool_limits(1),
        workforce.pool(job, versions) as pool,
        claimed(folder, job.survey.fingerprint, settings, versions) as claim,
    ):
        if not (folder / MANIFEST).exists():
            _write_manifest(job, settings, folder, config)
            for warning in job.warnings:
                claim.log(f"warning: {warning}")
            for note in read_manifest(folder).get("notes", ()):
                claim.log(f"note: {note}")
        warn(edits := possible_edits(folder, job.survey))
        for warning in edits:
            claim.log(f"warning: {warning}")
        batches = _plan(job, pool, claim, progress)
        unfinished = {i: batch for i, batch in enumerate(batches) if not part_is_done(folder, i)}
        if unfinished:
            _fit(job, unfinished, pool, claim, progress)
        same_operators = _same_operators(job, read_manifest(folder))
        if unfinished or not same_operators or not (folder / CATALOG).exists():
            with _logging_to(claim):
                write_catalog(
                    folder,
                    job.config.operators,
                    classes=plugins,
                    found_by=job.survey.sources.found_by,
                )
            if not same_operators:
                _write_manifest(job, settings, folder, config)
    return open_run(folder, plugins=plugins)


def _same_operators(job: Job, manifest: Mapping[str, Any]) -> bool:
    """Whether the stored run has the job's operators, with their settings and versions."""
    operators = [operator.selection() for operator in job.config.operators]
    versions = job.config.versions_of(strings_in(operators))
    return manifest["operators"] == operators and not changed_versions(manifest, versions)


def _read_input(
    config: ConfigSource,
    folder: Path,
    workforce: Workforce,
    seed: int | None,
    plugins: tuple[type[Plugin], ...],
    progress: bool,
) -> tuple[ConfigSource, Job]:
    """The configuration to fit and its job, having prepared the input if it has gaps."""
    request = Request.of(config)
    if not request.asks_to_prepare:
        try:
            return config, prepare(config, seed=seed, plugins=plugins)
        except InputError:
            if not request.has_gaps(plugins):
                raise
    if not (folder / MANIFEST).is_file():
        refuse_foreign(folder)
    elif not (folder / PREPARED).is_dir():
        raise InputError(f"{folder} holds a run of other inputs. {CURE}")
    path = prepare_request(request, folder / PREPARED, workforce, plugins, progress)
    read = partial(prepare, path, seed=seed, plugins=plugins_for(request, plugins))
    job = read()
    job = read() if search_for_transients(job, path.parent, workforce, progress) else job
    return path, read() if search_residuals(job, path.parent, workforce, progress) else job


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


def _write_manifest(
    job: Job, settings: Mapping[str, Any], folder: Path, config: ConfigSource
) -> None:
    is_old = (folder / MANIFEST).exists() and is_from_first_release(read_manifest(folder))
    check_columns(job.descriptions.values(), job.config.operators)
    write_manifest(
        folder,
        descriptions=job.descriptions,
        exposures=[exposure.info for exposure in job.survey.exposures],
        settings=settings,
        operators=job.config.operators,
        fingerprint=job.survey.fingerprint,
        config_path=None if isinstance(config, Mapping) else config,
        n_sources=len(job.survey.sources),
        notes=()
        if isinstance(config, Mapping)
        else read_record(Path(config).parent).get("notes", ()),
        noise_digests=() if is_old else noise_digests(job.survey),
    )


def _plan(job: Job, pool: Pool, claim: Claim, progress: bool) -> Sequence[Batch]:
    """The batches: those of the stored plan, if this run has one."""
    if (claim.folder / PLAN).exists():
        footprints, digest = read_plan(claim.folder)
        batches = plan_batches(job, footprints)
        if digest != plan_digest(batches):
            raise InputError(f"{claim.folder} was begun by another release of epochfit. {CURE}")
        return batches
    if any((claim.folder / "stamps").glob("*.parquet")):
        raise InputError(f"{claim.folder} has results but no {PLAN}, so cannot be resumed. {CURE}")
    footprints = np.empty((len(job.survey.sources), 3))
    pending = dict(enumerate(survey_batches(job)))
    with progress_bar("Surveying", len(footprints), 0, progress) as bar:
        for index, found in distribute(pool, measure_footprints, dict(pending), claim.log):
            footprints[pending.pop(index)] = found
            bar.update(len(found))
    _refuse_lost(job, list(pending.values()), claim)
    batches = plan_batches(job, footprints)
    write_plan(claim.folder, footprints, batches)
    return batches


def _fit(job: Job, batches: Mapping[int, Batch], pool: Pool, claim: Claim, progress: bool) -> None:
    pending = {index: batch.rows for index, batch in batches.items()}
    total, faults = len(job.survey.sources), 0
    items = {item[0]: item for item in batches.items()}
    with progress_bar("Fitting", total, total - sum(map(len, pending.values())), progress) as bar:
        for index, result in distribute(pool, partial(_fit_part, claim), items, claim.log):
            if result is not None:
                for entry in result.log:
                    claim.log(entry)
                faults += len(result.log)
                _write_once(claim, index, result)
            bar.update(len(pending.pop(index)))
    if faults:
        warnings.warn(f"{claim.folder / LOG} has the tracebacks of {faults} faults.", stacklevel=3)
    _refuse_lost(job, list(pending.values()), claim)


def _fit_part(claim: Claim, job: Job, item: tuple[int, Batch]) -> BatchResult | None:
    """Fit a batch on a worker, and return it unless the worker could write it.

    One process cannot compress the samples of a whole cluster, so workers write what they can.
    The parent alone keeps the log and reports a full disk.
    """
    index, batch = item
    result = fit_batch(job, batch)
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
