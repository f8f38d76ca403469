"""A run from end to end: read the input, claim the folder, and do the stages that are not done."""

import shutil
from collections.abc import Iterable, Mapping
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from epochfit.arguments import whole_number
from epochfit.notices import warn
from epochfit.pipeline.completion import complete_sources
from epochfit.pipeline.discovery import search_for_transients
from epochfit.pipeline.folder import (
    CURE,
    PREPARED,
    changed_versions,
    claimed,
    refuse_foreign,
    strings_in,
    with_file_digests,
)
from epochfit.pipeline.former_defaults import as_begun, is_from_first_release
from epochfit.pipeline.inputs import ConfigSource, Request
from epochfit.pipeline.plan_file import possible_edits
from epochfit.pipeline.pools import Workforce
from epochfit.pipeline.preparing import plugins_for, prepare_request, read_record
from epochfit.pipeline.stages import fit_survey, is_sampled, measure
from epochfit.results.catalog.columns import check_columns
from epochfit.results.runs import Run, open_run
from epochfit.scene.job import Job, prepare
from epochfit.store.identity import noise_digests
from epochfit.store.reading import CATALOG, MANIFEST, read_manifest
from epochfit.store.writing import write_json, write_manifest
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
    quick: bool = False,
) -> Run:
    """Fit every source and write the folder `out`, or resume the same run there.

    `config` is a TOML file or the equivalent mapping, and `seed` replaces its seed. A folder of
    frames, or a configuration with gaps, is first prepared into `out/prepared`. The work is
    shared among `workers` local processes, or the workers of the Dask `scheduler` at that address;
    the result is the same. `plugins` are classes that are not installed, as in a notebook.

    A `quick` run stops at each best fit, with Gaussian errors. A later run of that folder which is
    not `quick` takes up its scene, and samples.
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
            _write_manifest(job, settings, folder, config, quick)
            for warning in (*job.warnings, *_preparation_of(config).get("warnings", ())):
                claim.log(f"warning: {warning}")
        warn(edits := possible_edits(folder, job.survey))
        for warning in edits:
            claim.log(f"warning: {warning}")
        quick = _begin_sampling(folder, quick)
        if unfinished := not is_sampled(job, claim):
            fit_survey(job, pool, claim, progress, quick)
        same_operators = _same_operators(job, read_manifest(folder))
        if unfinished or not same_operators or not (folder / CATALOG).exists():
            measure(job, claim, plugins)
            if not same_operators:
                _write_manifest(job, settings, folder, config, quick)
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
    if search_for_transients(job, path.parent, workforce, progress):
        job = read()
    detector = request.load(plugins).estimators.detector
    if complete_sources(job, path.parent, detector, workforce, progress):
        job = read()
    return path, job


def _preparation_of(config: ConfigSource) -> dict[str, Any]:
    """What `prepare` recorded, if it wrote this configuration."""
    return {} if isinstance(config, Mapping) else read_record(Path(config).parent)


def _write_manifest(
    job: Job, settings: Mapping[str, Any], folder: Path, config: ConfigSource, quick: bool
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
        notes=_preparation_of(config).get("notes", ()),
        noise_digests=() if is_old else noise_digests(job.survey),
        quick=quick,
    )


def _begin_sampling(folder: Path, quick: bool) -> bool:
    """Clear a quick run's results, if samples are now wanted. Returns whether the run is still a
    quick one: samples are never given up for best fits."""
    manifest = read_manifest(folder)
    if quick or not manifest.pop("quick", False):
        return bool(manifest.get("quick"))
    # A part is done only while it has its stamps, so those go first.
    for name in ("stamps", "fits", "samples"):
        if (folder / name).exists():
            shutil.rmtree(folder / name)
    (folder / CATALOG).unlink(missing_ok=True)
    write_json(manifest, folder / MANIFEST)
    return False
