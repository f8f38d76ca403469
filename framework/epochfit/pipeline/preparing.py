"""`prepare`: from frames to a configuration and its two tables, in a folder of their own."""

import csv
import hashlib
import json
import shutil
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from epochfit.calibrate import checkpoints
from epochfit.calibrate.exposure_table import as_columns, exposure_rows, write_csv
from epochfit.calibrate.pixels import Unusable, frame_title
from epochfit.calibrate.source_list import listed_columns, with_added
from epochfit.calibrate.steps import Prepared, no_frames, prepare_frames
from epochfit.config import Config
from epochfit.drafting.table import PREPARATION
from epochfit.interfaces.reader import Frames
from epochfit.notices import some_of, warn
from epochfit.pipeline.folder import CURE
from epochfit.pipeline.inputs import ConfigSource, Request
from epochfit.pipeline.pools import Workforce, progress_bar
from epochfit.pipeline.prepared_config import (
    CONFIG,
    EXPOSURES,
    SOURCES,
    choose_models,
    classes_in,
    config_text,
)
from epochfit.pipeline.workers import MAX_ATTEMPTS, Pool, WorkerError, distribute
from epochfit.scene.job import Job
from epochfit.store.lock import locked
from epochfit.store.writing import atomic_write, write_json
from epochfit.text import decode_text
from epochfit_registry import InputError, Plugin

ACCOUNT = "preparation.txt"
STEPS = ".steps"


def prepare(
    source: ConfigSource,
    out: str | PathLike[str],
    *,
    workers: int = 1,
    scheduler: str | None = None,
    plugins: Iterable[type[Plugin]] = (),
    progress: bool = True,
) -> Path:
    """Measure what some frames lack, detect their sources, and write an input for `run` in `out`.

    `source` is a folder of frames, a TOML file or the equivalent mapping. Returns the path of the
    configuration. A preparation that was stopped resumes, and a finished one is left as it is.
    The other arguments are those of `run`.
    """
    workforce = Workforce(workers, scheduler)
    return prepare_request(Request.of(source), Path(out), workforce, tuple(plugins), progress)


def prepare_request(
    request: Request,
    folder: Path,
    workforce: Workforce,
    plugins: tuple[type[Plugin], ...],
    progress: bool,
) -> Path:
    """As `prepare`."""
    request.load(plugins)
    _refuse_foreign(folder)
    folder.mkdir(parents=True, exist_ok=True)
    with locked(folder), threadpool_limits(1):
        try:
            _prepare(request, folder, workforce, plugins, progress)
        except InputError:
            # The user will mend the input, and should find the folder free for it.
            if not read_record(folder).get("finished"):
                for name in (STEPS, "frames"):
                    shutil.rmtree(folder / name, ignore_errors=True)
                (folder / PREPARATION).unlink(missing_ok=True)
            raise
    return folder / CONFIG


def read_record(folder: Path) -> dict[str, Any]:
    """What a preparation noted of itself in its folder; nothing if there is none."""
    try:
        record = json.loads((folder / PREPARATION).read_text("utf-8"))
    except (OSError, ValueError):
        return {}
    return record if isinstance(record, dict) else {}


def read_source_columns(job: Job, folder: Path) -> dict[str, list[Any]]:
    """A prepared source table as it is written, but for the type of its ids."""
    heading, *rows = csv.reader(decode_text(folder / SOURCES).splitlines(keepends=True))
    columns = dict(zip(heading, map(list, zip(*rows, strict=True)), strict=True))
    return columns | {heading[0]: job.survey.sources.ids.to_pylist()}


def _refuse_foreign(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder} is a file, and the output needs a folder.")
    if folder.exists() and not (folder / PREPARATION).is_file():
        for path in folder.iterdir():
            if not path.name.startswith("."):
                raise InputError(
                    f"{folder} is not empty (it holds {path.name}). Choose a new or empty folder."
                )


def _prepare(
    request: Request,
    folder: Path,
    workforce: Workforce,
    plugins: tuple[type[Plugin], ...],
    progress: bool,
) -> None:
    request = request.with_tables(plugins)
    config = request.load(plugins)
    settings = config.prepare
    found = config.reader.frames(settings.reference)
    warn(found.warnings, stacklevel=4)
    if not found.frames:
        raise no_frames(found, {})
    adding = settings.detect or ("all" if found.sources is None else "neighbours")
    if found.sources is None and adding != "all":
        raise InputError(f'prepare.detect: "{adding}" needs a table of sources.')
    written = config_text(request, choose_models(request, config, False))
    estimators = vars(config.estimators)
    # One that is not chosen is left out, so that a folder of an earlier release is still known.
    chosen = [
        estimator.selection()
        for key, estimator in estimators.items()
        if key == "detector" or key in settings.model_fields_set
    ]
    choices = (adding, settings.refine, settings.transients, *chosen, written)
    digest = hashlib.sha256(repr((found.fingerprint, choices)).encode()).hexdigest()
    record = read_record(folder)
    if record.get("finished"):
        if record.get("fingerprint") != digest:
            raise InputError(f"{folder} was prepared from other inputs or settings. {CURE}")
        return
    started = {"fingerprint": digest, "epochfit_version": version("epochfit")}
    started["checkpoints"] = checkpoints.FORMAT
    if record != started:
        for name in (STEPS, "frames"):
            shutil.rmtree(folder / name, ignore_errors=True)
        write_json(started, folder / PREPARATION)
    versions = config.versions_of(plugin.name for plugin in (config.reader, *estimators.values()))
    with workforce.pool(dict(enumerate(found.frames)), versions) as pool:
        each = Steps(pool, folder / STEPS, progress).each
        prepared = prepare_frames(
            found, config.estimators, adding, settings.refine, folder.absolute(), each
        )
    record = _write(request, config, found, prepared, folder, adding)
    write_json(started | record | {"finished": True}, folder / PREPARATION)
    shutil.rmtree(folder / STEPS, ignore_errors=True)


@dataclass(frozen=True)
class Steps:
    """Shares a step among the workers, and keeps each result as it comes."""

    pool: Pool
    folder: Path
    progress: bool
    unit: str = "frames"

    def each(
        self, title: str, task: Callable[[Any, Any], Any], items: Mapping[int, Any]
    ) -> dict[int, Any]:
        paths = {key: self.folder / f"{title.replace(' ', '-')}-{key}.npz" for key in items}
        pending = {key: item for key, item in items.items() if not paths[key].exists()}
        unit = "tiles" if title == "Detecting" else self.unit
        with progress_bar(title, len(items), len(items) - len(pending), self.progress, unit) as bar:
            deaths: list[str] = []
            work = partial(_attempt, task)
            for key, result in distribute(self.pool, work, pending, deaths.append):
                checkpoints.save(result, paths[key])
                bar.update()
        warn(deaths)
        if lost := sum(not path.exists() for path in paths.values()):
            raise WorkerError(
                f"{title}: {lost} {unit} killed {MAX_ATTEMPTS} workers each, perhaps for want of "
                "memory. The rest are kept."
            )
        return {key: checkpoints.load(path) for key, path in paths.items()}


def _attempt(task: Callable[[Any, Any], Any], frames: Any, item: Any) -> Any:
    try:
        return task(frames, item)
    except Unusable as failure:
        return failure


def _write(
    request: Request, config: Config, found: Frames, prepared: Prepared, folder: Path, adding: str
) -> dict[str, Any]:
    """Write the tables, the configuration and the account. Returns what `run` needs to know."""
    if found.sources is None and not len(prepared.added):
        raise InputError("No source was detected. Give a table of sources to measure them anyway.")
    rows, lines = exposure_rows(found, prepared, folder)
    write_csv(as_columns(rows), folder / EXPOSURES)
    has_list = found.sources is not None
    models = choose_models(request, config, has_list and adding != "none")
    columns = listed_columns(found, prepared.grid is None, models.listed)
    added = np.round(prepared.added, 4 if prepared.grid else 8)
    write_csv(with_added(columns, added, "coadd", models.added), folder / SOURCES)
    notes = _notes(found, prepared)
    listed = len(found.sources or ())
    counts = (
        f"Prepared {len(rows)} of {len(found.frames) + len(found.unreadable)} frames, with "
        f"{listed:,} listed sources and {len(added):,} detected."
    )
    account = "\n".join([*found.warnings, *lines, counts, *notes, ""])
    texts = {CONFIG: config_text(request, models), ACCOUNT: account}
    for name, text in texts.items():
        with atomic_write(folder / name) as temporary:
            temporary.write_text(text, "utf-8")
    left_out = [line for line in lines if not line.startswith(" ") and not line.endswith(":")]
    warn([*left_out, *prepared.warnings], stacklevel=5)
    return {
        "notes": notes,
        "warnings": [*left_out, *prepared.warnings],
        "detect": adding,
        "added_models": models.added,
        "transients_wanted": config.prepare.transients,
    }


def _notes(found: Frames, prepared: Prepared) -> list[str]:
    """What the errors leave out, and which frames were in doubt, for the summary."""
    fluxes, notes = prepared.zeropoints, []
    bands = {found.frames[number].exposure.info.band for number in prepared.calibrated}
    for band in filter(bands.__contains__, fluxes.scales):
        if band in fluxes.relative:
            notes.append(f"Fluxes in {band} are relative, not nJy: {fluxes.scales[band]}.")
        else:
            notes.append(f"Errors leave out the overall scale of {band}: {fluxes.scales[band]}.")
    if not prepared.grid:
        notes.append(f"Errors leave out the sky's origin: {prepared.astrometry.origin}.")
    else:
        first = found.frames[prepared.grid.frame]
        notes.append(f"No frame has a WCS: x and y are the pixels of {frame_title(first)}, from 0.")
        if "pixel_scale" not in first.cells:
            notes.append("No pixel_scale was given, so a pixel is taken as 1 arcsec.")
    lost = [frame_title(found.frames[number]) for number in sorted(prepared.left_out)]
    if lost := lost + [name.rpartition("/")[2] for name, _ in found.unreadable]:
        notes.append(f"Frames left out: {len(lost)} ({some_of(lost)}); {ACCOUNT} says why.")
    return [*notes, *prepared.warnings, *prepared.notes]


def plugins_for(request: Request, plugins: Iterable[type[Plugin]]) -> tuple[type[Plugin], ...]:
    """The classes that the prepared configuration may name."""
    settings = {k: v for k, v in request.table.items() if k not in ("exposures", "sources")}
    return tuple(dict.fromkeys([*plugins, *classes_in(settings)]))
