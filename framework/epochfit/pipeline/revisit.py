"""Opens a finished run's input again, provided that it is still what was fitted."""

from functools import cached_property
from typing import Any

import numpy as np
import pyarrow.compute as pc

from epochfit.arrays import Array
from epochfit.inference.images import SourceImages, StoredFit, draw_images, stored_fit
from epochfit.notices import warn
from epochfit.pipeline.folder import changed_settings, with_file_digests
from epochfit.pipeline.former_defaults import as_begun
from epochfit.pipeline.inputs import ConfigSource
from epochfit.pipeline.plan_file import possible_edits, read_plan
from epochfit.results.catalog.verdicts import Verdicts
from epochfit.results.run_plugins import RunPlugins
from epochfit.results.runs import Run
from epochfit.results.source import StoredSource, plugins_of
from epochfit.scene.job import Job, prepare
from epochfit.scene.plan import Group, plan_batches
from epochfit.store.identity import confirm_input
from epochfit_registry import InputError

MAX_PROBLEMS = 3  # a folder that has gone has one for every file


class Revisit:
    """A finished run with its input and its plan."""

    def __init__(self, run: Run, config: ConfigSource | None) -> None:
        self.store, self.job = plugins_of(run).store, _reopen(plugins_of(run), config)
        self.batches = plan_batches(self.job, read_plan(run.folder)[0])

    @cached_property
    def verdicts(self) -> Verdicts:
        return Verdicts.of(self.store.aligned_catalog(), tuple(self.store.descriptions))

    def stored_fits(self, rows: Array) -> dict[int, StoredFit]:
        """Those of some sources that were fitted, each as its best model."""
        found, best = {}, self.verdicts.best[rows]
        for index, label in enumerate(self.verdicts.labels):
            own = rows[best == index]
            for part in self._parts(own):
                fits = self.store.part_fits(label, part)
                for fit in fits.filter(np.isin(fits["row"], own)).to_pylist():
                    found[fit["row"]] = stored_fit(self.job, label, fit)
        return found

    def rejected(self, rows: Array) -> dict[int, list[int]]:
        """By row: the exposures that were set aside, for any of some sources that have them."""
        found: dict[int, list[int]] = {}
        for part in self._parts(rows):
            stamps = self.store.part_stamps(part, ["id", "exposure", "status"])
            stamps = stamps.filter(pc.field("status") == "spoilt")
            places = self.store.places(stamps["id"]).tolist() if len(stamps) else []
            for row, exposure in zip(places, stamps["exposure"].to_pylist(), strict=True):
                found.setdefault(row, []).append(exposure)
        return found

    def _parts(self, rows: Array) -> list[int]:
        # The index of a whole run is in the order of the input, so a row is a place in it.
        return list(map(int, np.unique(self.store.index["part"].to_numpy()[rows])))


class RunImages:
    """The pixels that a run was fitted to. Opening them is the slow step, so keep this.

    `config` replaces the recorded configuration file, where that has moved or was a mapping.
    Raises `InputError` if the images or plugins are gone, or anything has changed since the fit.
    """

    def __init__(self, run: Run, *, config: ConfigSource | None = None) -> None:
        self._run, self._revisit = run, Revisit(run, config)
        self._job = self._revisit.job
        self._groups: dict[int, Group] = {
            group.number: group for batch in self._revisit.batches for group in batch.groups
        }

    def source(self, id: Any, *, label: str | None = None) -> SourceImages:
        """Data, model and errors around one source, on each of its exposures.

        It is drawn as the model `label`; by default, like its neighbours, as its best model.
        """
        source = StoredSource.find(self._run, id)
        label, row = source.label(label), source.entry["row"]
        group = self._groups.get(source.entry["group"])
        if group is None or row not in group.rows:
            raise InputError(f"{self._run.folder} was grouped by another release of epochfit.")
        fits = {}
        # The index of a whole run is in the order of the input, so a row is a place in it.
        for other in (*group.rows.tolist(), *group.neighbours.tolist()):
            stored = source if other == row else StoredSource(source.store, other)
            if stored.fits:
                own = stored.label(label if other == row else None)
                fits[other] = stored_fit(self._job, own, stored.fits[own])
        rejected = [s["exposure"] for s in source.stamps.to_pylist() if s["status"] == "spoilt"]
        return draw_images(self._job, group, row, fits, rejected)

    def __repr__(self) -> str:
        return f"<RunImages of {self._run.folder}>"


def _reopen(plugins: RunPlugins, config: ConfigSource | None) -> Job:
    folder, manifest = plugins.store.folder, plugins.store.manifest
    if manifest["derived"]:
        parent = manifest["derived"][0]["parent"]
        raise InputError(
            f"{folder} was derived from stored samples. Its images belong to {parent}."
        )
    if config is None and (config := manifest["config_path"]) is None:
        raise InputError(f"{folder} was configured in Python. Give that mapping as `config`.")
    try:
        job = prepare(config, seed=manifest["settings"]["seed"], plugins=plugins.extra)
    except InputError as error:
        problems = error.problems[:MAX_PROBLEMS]
        raise InputError(f"the input of {folder} can no longer be read.", *problems) from None
    job = as_begun(job, manifest)
    warn(confirm_input(job.survey, manifest, folder))
    if changes := changed_settings(manifest["settings"], with_file_digests(job.settings)):
        raise InputError(
            f"the configuration has changed since {folder} was fitted: {'; '.join(changes)}."
        )
    warn(possible_edits(folder, job.survey))
    return job
