"""A job: a checked configuration with the survey that it names."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from epochfit.arrays import Array
from epochfit.config import Config, Recipe, load_config
from epochfit.interfaces.composite import CompositeModel, Part
from epochfit.interfaces.format import Description
from epochfit.interfaces.model import ShapeletModel, rescaled
from epochfit.interfaces.prior import Layout
from epochfit.interfaces.psf import FWHM_PER_SIGMA, fit_psf
from epochfit.interfaces.reader import MODEL_SEPARATOR, Survey
from epochfit.interfaces.stack import angular_scale
from epochfit.scene.index import ExposureIndex
from epochfit.sky import ARCSEC, from_plane, local_axes
from epochfit_registry import InputError, Plugin, suggest

# From mas a year east and north, to arcsec a day west and north.
MAS_A_YEAR = np.array([-1.0, 1.0]) / 365_250
# Arcsec: a longer track may cross an exposure that neither of its ends is on.
LONG_TRACK = 5.0
# The survey's seeing is the median on this many exposures, at one of this many sources.
SEEING_EXPOSURES, SEEING_SOURCES = 15, 256


@dataclass(frozen=True, eq=False)
class Job:
    """All that a worker needs."""

    config: Config
    survey: Survey
    descriptions: dict[str, Description]
    angular_scale: float = 1.0
    """The factor on the default priors in arcsec, from the survey's seeing."""

    @property
    def warnings(self) -> tuple[str, ...]:
        return self.config.warnings + self.survey.warnings + _idle_dates(self.survey)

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

    @cached_property
    def time_span(self) -> Array:
        """The first and the last of those, if there are any."""
        return np.array([self.times.min(), self.times.max()]) if len(self.times) else self.times

    @cached_property
    def _index(self) -> ExposureIndex:
        return ExposureIndex(self.survey.exposures)

    def exposures_near(self, rows: Array) -> Array:
        """The exposures, in order, that may show any of these sources."""
        if self.survey.sources.pixel_scale is not None:
            return np.arange(len(self.survey.exposures))
        places = [self.positions(rows, mjd) for mjd in [np.nan, *self.time_span]]
        if len(fast := rows[self.track_lengths(rows) > LONG_TRACK]):
            places += [self.positions(fast, mjd) for mjd in np.unique(self.times)]
        return self._index.near(np.concatenate(places))

    def points(self, rows: Array, mjd: float | None = None) -> Array:
        """(source, 3): Cartesian positions, between which small distances are in arcsec; by default
        at the mean time."""
        return self.points_at(self.positions(rows, self.mean_time if mjd is None else mjd))

    def points_at(self, positions: Array) -> Array:
        """As `points`, of `positions` (n, 2) like those of the table of sources."""
        if (scale := self.survey.sources.pixel_scale) is not None:
            return np.pad(positions * scale, [(0, 0), (0, 1)])
        return local_axes(positions)[:, 2] / ARCSEC

    def axes_at(self, positions: Array) -> Array:
        """(n, 2, 3): the directions of `dx` and `dy` there, in the space of the `points`."""
        if self.survey.sources.pixel_scale is not None:
            return np.tile(np.eye(2, 3), (len(positions), 1, 1))
        return local_axes(positions)[:, :2]

    def displaced(self, positions: Array, offsets: Array) -> Array:
        """(n, 2): the `positions`, moved by `offsets` in arcsec."""
        scale = self.survey.sources.pixel_scale
        return positions + offsets / scale if scale else from_plane(positions, offsets)

    @cached_property
    def _source_tree(self) -> tuple[KDTree, Array]:
        """A tree of the sources, and the rows of those that move far."""
        rows = np.arange(len(self.survey.sources))
        return KDTree(self.points(rows)), rows[self.track_lengths(rows) > LONG_TRACK]

    def sources_near(self, rows: Array, arcsec: float) -> Array:
        """The rows of all that may come within `arcsec` of a circle around these sources."""
        tree, fast = self._source_tree
        points = np.vstack([self.points(rows, mjd) for mjd in [self.mean_time, *self.time_span]])
        middle = (points.min(axis=0) + points.max(axis=0)) / 2
        radius = np.linalg.norm(points - middle, axis=1).max() + arcsec + LONG_TRACK
        return np.union1d(np.array(tree.query_ball_point(middle, radius), int), fast)

    def track_lengths(self, rows: Array) -> Array:
        """(source,): arcsec that their listed motions take them, from first exposure to last."""
        return np.hypot(*self.drifts(rows).T) * (np.ptp(self.times) if len(self.times) else 0.0)

    @cached_property
    def mean_time(self) -> float:
        return float(self.times.mean()) if len(self.times) else np.nan

    def epoch(self, row: int) -> float:
        """The MJD at which a source's position holds."""
        epochs = self.survey.sources.epochs
        if epochs is not None and np.isfinite(epochs[row]):
            return float(epochs[row])
        return self.mean_time

    def lifetime(self, row: int) -> tuple[float, float] | None:
        """The MJDs outside which a source is absent, if it is fitted as a variable."""
        lifetimes = self.survey.sources.lifetimes
        if lifetimes is None or np.isnan(lifetimes[row]).all():
            return None
        return float(lifetimes[row, 0]), float(lifetimes[row, 1])

    def drifts(self, rows: Array) -> Array:
        """(source, 2): the listed proper motions, in arcsec west and north a day."""
        motions = self.survey.sources.motions
        return np.zeros((len(rows), 2)) if motions is None else motions[rows] * MAS_A_YEAR

    def positions(self, rows: Array, mjd: float) -> Array:
        """(source, 2): where their listed motions have taken some sources by that time."""
        sources = self.survey.sources
        positions = sources.positions[rows]
        if sources.motions is None or np.isnan(mjd):
            return positions
        drifts = self.drifts(rows)
        moving = np.flatnonzero(drifts.any(axis=1))
        moved = drifts[moving] * (mjd - np.array([*map(self.epoch, rows[moving])]))[:, None]
        positions[moving] = self.displaced(positions[moving], moved)
        return positions

    def labels(self, row: int) -> list[str]:
        """The models to fit to a source."""
        models = self.survey.sources.models
        cell = None if models is None else models[row]
        return [label for label in self.config.recipes if cell is None or label in _labels(cell)]


def _labels(cell: str) -> list[str]:
    return [label.strip() for label in cell.split(MODEL_SEPARATOR)]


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
    problems, descriptions, scale = _problems(loaded, survey), {}, _angular_scale(survey)
    for label, recipe in loaded.recipes.items():
        try:
            descriptions[label] = _describe(recipe, loaded, survey, scale)
        except InputError as error:
            problems += [f"models.{label}: {problem}" for problem in error.problems]
    if problems:
        raise InputError(*dict.fromkeys(problems))
    return Job(loaded, survey, descriptions, scale)


def with_angular_scale(job: Job, scale: float) -> Job:
    """The job with another factor on its default priors."""
    recipes = job.config.recipes.items()
    descriptions = {label: _describe(own, job.config, job.survey, scale) for label, own in recipes}
    return replace(job, descriptions=descriptions, angular_scale=scale)


def _angular_scale(survey: Survey) -> float:
    """One for the whole run, so that all its sources have the same priors."""
    count, seeings = len(survey.sources), list[float]()
    rows = np.linspace(0, count - 1, min(count, SEEING_SOURCES)).astype(int)
    for number in np.random.default_rng(0).permutation(len(survey.exposures)).tolist():
        exposure = survey.exposures[number]
        pixels, jacobians = exposure.locate(rows, survey.sources.positions[rows])
        seen = np.flatnonzero(np.isfinite(pixels[:, 0] + jacobians[:, 0, 0]))[:1]
        if len(seen) and (psf := fit_psf(exposure.psfs(rows[seen], pixels[seen])[0])):
            area = abs(np.linalg.det(jacobians[seen[0]] @ psf.transform))
            seeings.append(FWHM_PER_SIGMA * np.sqrt(area))
        if len(seeings) == SEEING_EXPOSURES:
            break
    # Two digits keep the priors the same on another processor.
    return float(f"{angular_scale(np.asarray(np.median(seeings))):.2g}") if seeings else 1.0


def layout_of(recipe: Recipe, bands: Sequence[str], mjd: Array, scale: float) -> Layout:
    """The layout of a source that is seen on exposures of these `bands` and times."""
    model = recipe.model
    basis = model.fixed_basis if isinstance(model, ShapeletModel) else None
    flux = np.asarray(model.flux, dtype=float)
    parameters = rescaled(tuple(model.parameters), scale)
    if recipe.sharing.per_exposure:
        return Layout(parameters, flux, tuple(bands), mjd, basis)
    return Layout(parameters, flux, tuple(dict.fromkeys(bands)), None, basis)


def _describe(recipe: Recipe, config: Config, survey: Survey, scale: float) -> Description:
    infos = [exposure.info for exposure in survey.exposures]
    layout = layout_of(recipe, [i.band for i in infos], np.array([i.mjd for i in infos]), scale)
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
    whole = Description(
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
        prior_is_vague=recipe.prior.is_vague,
    )
    parts = recipe.model.parts if isinstance(recipe.model, CompositeModel) else ()
    return replace(whole, parts=tuple(_describe_part(part, whole) for part in parts))


def _describe_part(part: Part, whole: Description) -> Description:
    own = zip(part.places, part.model.parameters, strict=True)
    plugins = {"model": part.model.selection(), "coefficients": part.sharing.selection()}
    return replace(
        whole,
        label=part.name,
        parameters=tuple(replace(whole.parameters[i], name=p.name) for i, p in own),
        n_model_parameters=len(part.places),
        flux=whole.flux[part.functions],
        basis=part.basis,
        per_exposure=part.sharing.per_exposure,
        moves=part.model.moves,
        plugins=whole.plugins | plugins,
    )


def _idle_dates(survey: Survey) -> tuple[str, ...]:
    """A warning for dates of absence that no exposure lies beyond, as when the times are wrong."""
    if survey.sources.lifetimes is None or not survey.exposures:
        return ()
    times, (before, after) = [e.info.mjd for e in survey.exposures], survey.sources.lifetimes.T
    dated = np.isfinite(before) | np.isfinite(after)
    idle = np.flatnonzero(dated & ~(min(times) < before) & ~(max(times) > after))
    if not len(idle):
        return ()
    return (
        f"sources: {survey.sources.ids[idle[0]]} is absent from no exposure, so its absent_before "
        f"and absent_after do nothing. The exposures are from MJD {min(times):.2f} to "
        f"{max(times):.2f}; check those times.",
    )


def _problems(config: Config, survey: Survey) -> list[str]:
    problems, sources = [], survey.sources
    first_rows = {label: row for row, label in reversed(list(enumerate(sources.models or ())))}
    for cell, row in first_rows.items():
        for label in sorted(set(_labels(cell)) - set(config.recipes)) if cell is not None else ():
            problems.append(
                f"sources: the model '{label}' of source {sources.ids[row]} is not a label under "
                f"[models]. {suggest(label, config.recipes)}"
            )
    timeless = [e.info.name for e in survey.exposures if np.isnan(e.info.mjd)]
    if timeless and sources.lifetimes is not None:
        problems.append(
            f"sources: absent_before and absent_after need every exposure's time, and "
            f"{timeless[0]} has none. Add an mjd column."
        )
    for calibration in config.calibrations:
        for exposure in survey.exposures:
            try:
                calibration.check(exposure.info)
            except InputError as error:
                problems += error.problems
    return problems
