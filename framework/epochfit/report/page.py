"""Puts the page together."""

import base64
import hashlib
import logging
from collections.abc import Iterable
from importlib.resources import files
from pathlib import Path
from string import Template
from typing import Any

from epochfit.pipeline.inputs import ConfigSource
from epochfit.plots import RunImages
from epochfit.report import overview
from epochfit.report.catalog import catalog_data
from epochfit.report.choosing import to_plot
from epochfit.report.field import field_view
from epochfit.report.markup import Markup, join, note
from epochfit.report.sources import card
from epochfit.results.catalog.verdicts import Verdicts
from epochfit.results.runs import Run
from epochfit.results.source import StoredSource, plugins_of
from epochfit.store.writing import atomic_write, remove_leftovers
from epochfit_registry import InputError

logger = logging.getLogger(__name__)

REPORT = "report.html"
SCRIPTS = ("catalog.js", "selection.js", "field.js", "diagrams.js")
MAX_CHOSEN = 100  # each adds about a second, and half a megabyte


def write_report(run: Run, *, ids: Iterable[Any] = (), config: ConfigSource | None = None) -> Path:
    """Write `report.html` in the run's folder, and return its path.

    It has plots of the sources with these `ids`, of some suspects and of a few examples. If the
    images cannot be read, it says why and has all the rest. `config` is as for `RunImages`.
    """
    store = plugins_of(run).store
    chosen = dict.fromkeys(store.places(ids).tolist())
    if len(chosen) > MAX_CHOSEN:
        raise InputError(
            f"a report has plots of at most {MAX_CHOSEN} chosen sources, not {len(chosen):,}. "
            "`epochfit.plots` draws any number."
        )
    verdicts = Verdicts.of(store.aligned_catalog(), run.labels)
    reasons = to_plot(verdicts, chosen)
    images, apology = None, Markup()
    try:
        images = RunImages(run, config=config)
    except InputError as error:
        logger.warning("the report has no images: %s", error)
        apology = note(f"There are no images, because {error}")
    cards = [
        card(run, verdicts.catalog, StoredSource(store, p), why, images)
        for p, why in reasons.items()
    ]
    field, pixels = field_view(images, verdicts)
    style, script = _asset("page.css"), Markup("".join(map(_asset, SCRIPTS)))
    parts = {
        "name": run.folder.name,
        "folder": run.folder,
        "version": store.manifest["epochfit_version"],
        "summary": overview.summary(run, store.manifest, verdicts),
        "flags": overview.flags(verdicts),
        "exposures": overview.exposures(run, store.manifest),
        "preparation": overview.preparation(store.manifest),
        "example": f"such as {run.labels[0]}_log_evidence > 10, best_model = {run.labels[0]}",
        "columns": catalog_data(run, verdicts, reasons, pixels),
        "field": field,
        "sources": join([apology, *cards]),
        "style": style,
        "script": script,
        # The browser then runs this one script, and would fetch nothing whatever the page held.
        "script_hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    }
    page = Template(_asset("page.html")).substitute({k: join([v]) for k, v in parts.items()})
    remove_leftovers([path := run.folder / REPORT])
    with atomic_write(path) as temporary:
        temporary.write_bytes(page.encode(errors="backslashreplace"))
    return path


def _asset(name: str) -> Markup:
    return Markup(files("epochfit.report").joinpath(name).read_text(encoding="utf-8"))
