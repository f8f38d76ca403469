"""Forced photometry from end to end: check, plan, measure and write."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
from threadpoolctl import threadpool_limits
from tqdm import tqdm

from epochfit.arguments import MAX_WORKERS, whole_number
from epochfit.arrays import Array
from epochfit.config import Config, Recipe, load_config
from epochfit.interfaces.format import Description
from epochfit.interfaces.model import Model
from epochfit.interfaces.prior import Prior
from epochfit.interfaces.reader import Survey
from epochfit.interfaces.sampler import Sampler
from epochfit.interfaces.wrappers import Sharing
from epochfit.notices import warn
from epochfit.pipeline.inputs import ConfigSource
from epochfit.pipeline.local import LocalPool
from epochfit.pipeline.workers import InProcess, Pool, Task, WorkerError, distribute
from epochfit.results.forced.listed import LABEL, ListedPoints
from epochfit.results.forced.photometry import Forcing, force_batch, forced_schema
from epochfit.results.forced.shapes import Origin
from epochfit.results.run_plugins import RunPlugins
from epochfit.results.runs import Run
from epochfit.results.source import plugins_of
from epochfit.scene.footprints import footprints_of
from epochfit.scene.job import Job, with_angular_scale
from epochfit.scene.plan import plan_batches
from epochfit.scene.tiles import Tile, fit_tile, plan_tiles
from epochfit.store.export import format_of, table_writer, texts_of
from epochfit_registry import InputError, Plugin, Registry

# Fewer draws would leave the shape's share of an error uncertain by over a quarter.
MIN_DRAWS = 8
MAX_DRAWS = 10_000  # far more than a source's samples hold


def force(
    run: Run | str | PathLike[str] | None,
    config: ConfigSource,
    out: str | PathLike[str],
    *,
    label: str | None = None,
    per_exposure: bool = False,
    draws: int = 48,
    workers: int = 1,
    plugins: Iterable[type[Plugin]] = (),
    progress: bool = True,
) -> Path:
    """Measure a finished `run`'s sources on the exposures of `config`, and write the file `out`.

    `config` lists the same sources by id; their positions and models are the run's. Each takes
    the model `label` if it was fitted so, or else its model of most evidence, and is averaged
    over `draws` of its samples. It gets one flux a band, or one an exposure if it is a variable
    or `per_exposure` is set. `out` is FITS or ECSV if its name ends so, and otherwise Parquet.

    With None for the `run`, each source is a point, held at its listed position.
    """
    path = Path(out)
    kind = format_of(path, "parquet")
    if path.exists():
        raise InputError(f"{path} exists already. Choose another name, or remove it.")
    workers = whole_number("workers", workers, 1, MAX_WORKERS)
    draws = whole_number("draws", draws, MIN_DRAWS, MAX_DRAWS)
    origin: Origin | ListedPoints
    if run is None:
        job, origin = _listed(config, label, tuple(plugins))
    else:
        stored = plugins_of(run if isinstance(run, Run) else Run(run))
        stored = replace(stored, extra=tuple(dict.fromkeys([*stored.extra, *plugins])))
        job, origin = _prepare(stored, config, label)
    forcing, sources = Forcing(job, origin, per_exposure, draws), job.survey.sources
    texts = texts_of(pa.table({"id": sources.ids}))
    texts |= {"model": list(origin.models), "band": list(job.bands)}
    faults: list[str] = []
    with (
        threadpool_limits(1),
        LocalPool(forcing, workers) if workers > 1 else nullcontext(InProcess(forcing)) as pool,
        table_writer(path, forced_schema(sources.ids.type), kind, "epochfit force", texts) as write,
        tqdm(desc="Forcing", total=len(sources), unit=" sources", disable=not progress) as bar,
    ):
        footprints = np.empty((len(sources), 3))
        for tile, found in _in_order(pool, _footprints, plan_tiles(job)):
            footprints[tile.rows] = found
        for batch, (table, log) in _in_order(pool, force_batch, plan_batches(job, footprints)):
            write(table)
            faults += log
            bar.update(len(batch.rows))
    warn(faults)
    return path


def _listed(
    source: ConfigSource, label: str | None, plugins: tuple[type[Plugin], ...]
) -> tuple[Job, ListedPoints]:
    """A job whose sources are all points, whatever models the configuration names."""
    if label is not None:
        raise InputError(f"'{label}' would be the label of a run's model, and no run was given.")
    config = load_config(source, plugins)
    survey = config.reader.read()
    survey = replace(survey, sources=replace(survey.sources, models=None))
    build = partial(Registry.installed().build, where=LABEL)
    points = ListedPoints(build(Model, "point"))
    # The prior and the sampler are never used.
    others = build(Sharing, "multiband"), build(Prior, "flat"), build(Sampler, "optimizer")
    config = replace(config, recipes={LABEL: Recipe(LABEL, points.model, *others)})
    return with_angular_scale(_job(config, survey, points.models, {}), 1.0), points


def _job(
    config: Config,
    survey: Survey,
    models: Mapping[str, Model],
    descriptions: dict[str, Description],
) -> Job:
    for calibration in config.calibrations:
        for exposure in survey.exposures:
            calibration.check(exposure.info)
    # Of a recipe, only the model bears on which pixels are cut.
    recipe = next(iter(config.recipes.values()))
    recipes = {name: replace(recipe, label=name, model=model) for name, model in models.items()}
    job = Job(replace(config, recipes=recipes), survey, descriptions)
    warn(job.warnings, stacklevel=4)
    return job


def _prepare(stored: RunPlugins, source: ConfigSource, label: str | None) -> tuple[Job, Origin]:
    """A job whose sources have the run's positions, epochs and models."""
    config = load_config(source, stored.extra)
    survey = config.reader.read()
    origin = Origin.of(stored, survey.sources.ids, label)
    sources = replace(
        survey.sources, positions=origin.positions, epochs=origin.epochs, models=origin.labels
    )
    survey = replace(survey, sources=sources)
    _check(origin, survey)
    descriptions = {name: origin.store.description(name) for name in origin.models}
    job = _job(config, survey, origin.models, descriptions)
    if left_out := len(origin.store.index) - len(sources):
        message = (
            f"{left_out:,} of the run's sources are not listed, so their light is not removed."
        )
        warnings.warn(message, stacklevel=3)
    return job, origin


def _check(origin: Origin, survey: Survey) -> None:
    timeless = [e.info.name for e in survey.exposures if np.isnan(e.info.mjd)]
    for label, model in origin.models.items():
        if origin.store.description(label).pixel_scale != survey.sources.pixel_scale:
            raise InputError(
                f"{origin.store.folder} and the new exposures must both have a WCS, or both be "
                "cut-outs on one grid, of one pixel_scale."
            )
        if model.moves and timeless:
            raise InputError(f"'{label}' moves, and {timeless[0]} has no time. Add an mjd column.")
        model.check(survey)


def _footprints(forcing: Forcing, tile: Tile) -> Array:
    """A source that is faint here keeps at least the pixels that its shape was found on."""
    reach, radius, body = footprints_of(forcing.job, fit_tile(forcing.job, tile)).T
    if forcing.job.config.fit.stamp_radius is None:
        radius = np.maximum(radius, forcing.origin.least_radii(tile.rows) * (radius > 0))
    return np.column_stack([reach, radius, body])


def _in_order(pool: Pool, task: Task, items: Sequence[Any]) -> Iterator[tuple[Any, Any]]:
    """Each item and its result, in an order that does not depend on the workers."""
    early, turn, deaths = {}, 0, list[str]()
    for index, result in distribute(pool, task, dict(enumerate(items)), deaths.append):
        early[index] = result
        while turn in early:
            yield items[turn], early.pop(turn)
            turn += 1
    if turn < len(items):
        raise WorkerError(f"Nothing was written. {deaths[-1]}")
