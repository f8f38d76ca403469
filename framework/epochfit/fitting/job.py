"""A job: a checked configuration with the survey that it names."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np

from epochfit.arrays import Array
from epochfit.config import Config, Recipe, load_config
from epochfit.interfaces.model import PointModel, ShapeletModel
from epochfit.interfaces.prior import Layout
from epochfit.interfaces.reader import Survey
from epochfit.store.format import Description
from epochfit_registry import InputError, Plugin, suggest


@dataclass(frozen=True, eq=False)
class Job:
    """All that a worker needs."""

    config: Config
    survey: Survey
    descriptions: dict[str, Description]

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.config.warnings + self.survey.warnings

    @property
    def settings(self) -> dict[str, Any]:
        """Whatever sets the samples, apart from the input files."""
        config = self.config
        return {
            "models": {label: recipe.selections() for label, recipe in config.recipes.items()},
            "calibrations": [calibration.selection() for calibration in config.calibrations],
            "blend": config.blend.selection() if config.blend else False,
            "fit": config.fit.model_dump(mode="json"),
            "seed": config.seed,
        }

    @cached_property
    def bands(self) -> tuple[str, ...]:
        return self.survey.bands

    @cached_property
    def times(self) -> Array:
        """The exposures' known times."""
        mjd = np.array([exposure.info.mjd for exposure in self.survey.exposures])
        return mjd[np.isfinite(mjd)]

    def epoch(self, row: int) -> float:
        """The MJD at which a source's position holds."""
        epochs = self.survey.sources.epochs
        if epochs is not None and np.isfinite(epochs[row]):
            return float(epochs[row])
        return float(self.times.mean()) if len(self.times) else np.nan

    def labels(self, row: int) -> list[str]:
        """The models to fit to a source."""
        models = self.survey.sources.models
        label = None if models is None else models[row]
        return list(self.config.recipes) if label is None else [label]


def prepare(
    config: str | PathLike[str] | Mapping[str, Any],
    *,
    seed: int | None = None,
    plugins: Iterable[type[Plugin]] = (),
) -> Job:
    """Read and check everything. One `InputError` lists every problem that was found."""
    loaded = load_config(config, plugins)
    if seed is not None:
        if seed < 0:
            raise InputError(f"seed: expected 0 or more, not {seed}.")
        loaded = replace(loaded, seed=seed)
    survey = loaded.reader.read()
    problems, descriptions = _problems(loaded, survey), {}
    for label, recipe in loaded.recipes.items():
        try:
            descriptions[label] = _describe(recipe, loaded, survey)
        except InputError as error:
            problems += [f"models.{label}: {problem}" for problem in error.problems]
    if problems:
        raise InputError(*dict.fromkeys(problems))
    return Job(loaded, survey, descriptions)


def layout_of(recipe: Recipe, bands: Sequence[str], mjd: Array) -> Layout:
    """The layout of a source that is seen on exposures of these `bands` and times."""
    model = recipe.model
    extended = isinstance(model, ShapeletModel) and not isinstance(model, PointModel)
    basis = model.compound if extended and isinstance(model, ShapeletModel) else None
    flux = np.asarray(model.flux, dtype=float)
    if recipe.sharing.per_exposure:
        return Layout(model.parameters, flux, tuple(bands), mjd, basis)
    return Layout(model.parameters, flux, tuple(dict.fromkeys(bands)), None, basis)


def _describe(recipe: Recipe, config: Config, survey: Survey) -> Description:
    infos = [exposure.info for exposure in survey.exposures]
    layout = layout_of(recipe, [i.band for i in infos], np.array([i.mjd for i in infos]))
    if recipe.model.moves and (timeless := [i.name for i in infos if np.isnan(i.mjd)]):
        raise InputError(
            f"this model needs every exposure's time, and {len(timeless)} have none, such as "
            f"{timeless[0]}. Add an mjd column."
        )
    recipe.model.check(survey)
    parameters = recipe.prior.parameters(layout)
    names = [parameter.name for parameter in parameters]
    if names[:2] != ["dx", "dy"] or len(set(names)) < len(names) or not layout.flux.any():
        raise InputError(
            "a model's parameters must begin with POSITION and have distinct names, and one of "
            f"its functions must carry flux; it has {names} and fluxes {layout.flux}."
        )
    return Description(
        recipe.label,
        parameters,
        len(layout.parameters),
        layout.flux,
        layout.basis,
        survey.bands,
        layout.per_exposure,
        recipe.model.moves,
        survey.sources.pixel_scale,
        recipe.selections(),
        config.versions,
    )


def _problems(config: Config, survey: Survey) -> list[str]:
    problems, sources = [], survey.sources
    first_rows = {label: row for row, label in reversed(list(enumerate(sources.models or ())))}
    for label, row in first_rows.items():
        if label is not None and label not in config.recipes:
            problems.append(
                f"sources: the model '{label}' of source {sources.ids[row]} is not a label under "
                f"[models]. {suggest(label, config.recipes)}"
            )
    for calibration in config.calibrations:
        for exposure in survey.exposures:
            try:
                calibration.check(exposure.info)
            except InputError as error:
                problems += error.problems
    return problems
