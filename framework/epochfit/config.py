"""The configuration: from TOML or a mapping to configured plugins."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

from pydantic import Field

from epochfit.interfaces.calibration import Calibration
from epochfit.interfaces.composite import CompositeModel
from epochfit.interfaces.detector import Detector
from epochfit.interfaces.estimators import NoiseEstimator, PsfEstimator, SkyEstimator
from epochfit.interfaces.model import Model
from epochfit.interfaces.operator import Operator
from epochfit.interfaces.part_priors import PartPriors
from epochfit.interfaces.prior import Prior
from epochfit.interfaces.psf import DEFAULT_ORDERS
from epochfit.interfaces.reader import Reader
from epochfit.interfaces.sampler import Sampler
from epochfit.interfaces.wrappers import Grouping, Sharing
from epochfit.limits import MAX_STAMP_RADIUS
from epochfit.text import read_toml
from epochfit_registry import InputError, Plugin, Registry, Settings, SettingsPath, validate

P = TypeVar("P", bound=Plugin)
T = TypeVar("T")
PsfOrder = Annotated[int, Field(ge=0, le=8)]

# The default calibrations, apart from that of the sources which are not listed.
EXPOSURE_CALIBRATIONS = ("sky", "zeropoint", "psf", "astrometry", "shared_psf")
# A label names a folder and prefixes columns.
LABEL = re.compile(r"\w[\w.+-]{0,63}")


class FitSettings(Settings):
    """The table `[fit]`."""

    likelihood: Literal["auto", "coadd", "exposures"] = "auto"
    """`auto` keeps the Fourier coadd's weights where the exposures confirm them."""
    exact_calibration: bool = False
    """Let the calibrations' effects follow each draw (the thesis's L_c). Slow."""
    save_offsets: bool = False
    """Store each exposure's inferred calibration offsets."""
    reject_artefacts: bool = True
    """Set aside a stamp that is spoilt by something that the mask missed."""
    wing_error: bool = True
    """Widen the flux errors of `bulge_disc` by how much real galaxies differ in their faint wings.
    Turn it off for images that were simulated with that very model."""
    budget: float = Field(3e9, gt=0)
    """The most work for sources that are sampled together, in evaluations of one function of a
    model at one pixel. Those that spend it get their best fit, and the flag `budget_spent`."""
    stamp_radius: float | None = Field(None, gt=0)
    """Arcsec. By default each source's radius is found from its light."""
    max_stamp_radius: int | None = Field(None, ge=8, le=MAX_STAMP_RADIUS)
    """Pixels. A source's stamp grows no further than this. By default it is what 3 million pixels
    over all its exposures allow, between 128 and 512."""
    psf_orders: tuple[PsfOrder, PsfOrder, PsfOrder, PsfOrder] = DEFAULT_ORDERS
    """Shapelet orders of the PSF's four components, from its core to its wings."""


class MeasureSettings(Settings):
    """The table `[measure]`."""

    operators: list[Any] | None = None
    """By default flux, moments, star_galaxy and best, and light_curve if a model is variable."""


class PrepareSettings(Settings):
    """The table `[prepare]`. With it, `run` prepares even an input that is complete."""

    detect: Literal["all", "neighbours", "none"] | None = None
    """Which sources to add. By default `all` if there is no table of sources, and otherwise
    `neighbours`: those that could disturb a listed one."""
    detector: Any = "peaks"
    """The plugin that finds them."""
    sky: Any = "sky_mesh"
    """The plugin that measures a frame's sky."""
    noise: Any = "noise_mesh"
    """The plugin that measures its noise."""
    psf: Any = "moffat_shapelets"
    """The plugin that measures its PSF."""
    transients: bool = False
    """Also search each exposure for what the static sky lacks."""
    reference: SettingsPath | None = None
    """A table of stars that sets the absolute scale: `ra`, `dec`, any proper motions, and
    `mag_B` in AB for each band B."""
    refine: bool = False
    """Measure again the PSFs, zero points and offsets that the table gives."""


class FileSettings(Settings):
    """The top level."""

    exposures: Any = None
    """The table of exposures."""
    sources: Any = None
    """The table of sources."""
    reader: Any = "tables"
    """A reader plugin, in place of the two tables."""
    models: dict[str, Any] = Field(
        {"star": "point", "galaxy": {"plugin": "shapelet", "basis": "bulge_disc"}}, min_length=1
    )
    """The models, by label."""
    calibrations: list[Any] = Field(
        [*EXPOSURE_CALIBRATIONS, {"plugin": "confusion", "measured": True}]
    )
    """The calibrations to integrate out."""
    blend: Any = "blend"
    """How overlapping sources are fitted together; false fits each alone."""
    seed: int = Field(0, ge=0)
    """With a source's id, sets its random numbers."""
    fit: dict[str, Any] = Field({})
    """How the likelihood is formed."""
    measure: dict[str, Any] = Field({})
    """What is measured from the samples."""
    prepare: dict[str, Any] = Field({})
    """How frames with gaps are completed."""


@dataclass(frozen=True)
class Recipe:
    """One table under `[models]`."""

    label: str
    model: Model
    sharing: Sharing
    prior: Prior
    sampler: Sampler

    def selections(self) -> dict[str, dict[str, Any]]:
        """Each plugin's name and settings."""
        keys = ("model", "coefficients", "prior", "sampler")
        plugins = (self.model, self.sharing, self.prior, self.sampler)
        return {key: plugin.selection() for key, plugin in zip(keys, plugins, strict=True)}


@dataclass(frozen=True)
class Estimators:
    """The plugins that `[prepare]` selects."""

    sky: SkyEstimator
    noise: NoiseEstimator
    psf: PsfEstimator
    detector: Detector


@dataclass(frozen=True)
class Config:
    """A checked configuration."""

    reader: Reader
    recipes: dict[str, Recipe]
    calibrations: tuple[Calibration, ...]
    blend: Grouping | None
    operators: tuple[Operator, ...]
    fit: FitSettings
    seed: int
    versions: dict[str, str]
    """The version of each distribution that supplies plugins."""
    warnings: tuple[str, ...]
    """Plugins that failed to load."""
    distributions: dict[str, str]
    """The distribution that supplies each installed plugin, by the plugin's name."""
    prepare: PrepareSettings
    estimators: Estimators
    defaulted: frozenset[str] = field(default=frozenset(), compare=False)
    """Which of the lists `calibrations` and `operators` are the default ones."""

    def versions_of(self, names: Iterable[str]) -> dict[str, str]:
        """The versions of the distributions that supply any plugins of these names."""
        used = {self.distributions.get(name) for name in names}
        return {name: version for name, version in self.versions.items() if name in used}


def load_config(
    config: str | PathLike[str] | Mapping[str, Any], plugins: Iterable[type[Plugin]] = ()
) -> Config:
    """Read a TOML file or its equivalent mapping. One `InputError` lists every problem."""
    if isinstance(config, Mapping):
        return build_config(config, Path.cwd(), plugins)
    path = Path(config)
    return build_config(read_toml(path), path.absolute().parent, plugins, str(path))


def build_config(
    table: Mapping[str, Any], folder: Path, plugins: Iterable[type[Plugin]], name: str = ""
) -> Config:
    """From a `table` whose paths are relative to `folder`. Messages start with `name`."""
    builder = _Builder(Registry.installed(plugins), folder)
    try:
        return builder.config(table)
    except InputError as error:
        raise InputError(*(f"{name}: " * bool(name) + text for text in error.problems)) from None


def reader_selection(table: Mapping[str, Any]) -> Any:
    """The reader that a configuration selects, with the two tables among its settings."""
    selection = table.get("reader", "tables")
    if isinstance(selection, str):
        selection = {"plugin": selection}
    tables = {key: table[key] for key in ("exposures", "sources") if key in table}
    return {**tables, **selection} if isinstance(selection, Mapping) else selection


class _Builder:
    """Builds each part in turn, and keeps going after a problem so as to report them all."""

    def __init__(self, registry: Registry, folder: Path) -> None:
        self._registry = registry
        self._folder = folder
        self._problems: list[str] = []

    def config(self, table: Mapping[str, Any]) -> Config:
        top = self._attempt(lambda: validate(FileSettings, table, ""))
        if top is None:
            known = {key: table[key] for key in table if key in FileSettings.model_fields}
            try:
                top = validate(FileSettings, known, "")
            except InputError:
                raise InputError(*self._problems) from None
        reader = self._build(Reader, reader_selection(table), "reader" * ("reader" in table))
        reader = reader and self._attempt(lambda: reader._with_registry(self._registry))
        recipes = {label: self._recipe(label, entry) for label, entry in top.models.items()}
        calibrations = self._list(Calibration, top.calibrations, "calibrations")
        blend = self._blend(top.blend)
        fit = self._attempt(lambda: validate(FitSettings, top.fit, "fit"))
        measure = self._attempt(lambda: validate(MeasureSettings, top.measure, "measure"))
        prepare = self._attempt(
            lambda: validate(PrepareSettings, top.prepare, "prepare", self._folder)
        )
        estimators = prepare and Estimators(
            self._build(SkyEstimator, prepare.sky, "prepare.sky"),
            self._build(NoiseEstimator, prepare.noise, "prepare.noise"),
            self._build(PsfEstimator, prepare.psf, "prepare.psf"),
            self._build(Detector, prepare.detector, "prepare.detector"),
        )
        selected = measure and measure.operators
        if selected is None:
            varies = any(recipe and recipe.sharing.per_exposure for recipe in recipes.values())
            selected = ["flux", "moments", "star_galaxy"]
            selected += ["best"] * ("best" not in recipes) + ["light_curve"] * varies
        operators = self._list(Operator, selected, "measure.operators")
        if len({label.lower() for label in recipes}) < len(recipes):
            self._problems.append("models: two labels differ only in letter case.")
        if self._problems:
            raise InputError(*self._problems)
        versions = {e.distribution: e.version or "" for e in self._registry if e.distribution}
        warnings = tuple(map(str, self._registry.failures))
        distributions = {e.plugin.name: e.distribution for e in self._registry if e.distribution}
        plugins = reader, recipes, calibrations, blend, operators
        given = {
            "calibrations": "calibrations" in table,
            "operators": measure.operators is not None,
        }
        defaulted = frozenset(name for name in given if not given[name])
        return Config(
            *plugins,
            fit,
            top.seed,
            versions,
            warnings,
            distributions,
            prepare,
            estimators,
            defaulted,
        )

    def _blend(self, selection: Any) -> Any:
        if selection is False:
            return None
        if selection is True or isinstance(selection, Mapping):
            selection = {"plugin": "blend", **({} if selection is True else selection)}
        return self._build(Grouping, selection, "blend")

    def _recipe(self, label: str, entry: Any) -> Any:
        where = f"models.{label}"
        if not LABEL.fullmatch(label):
            self._problems.append(f"{where}: a label is a word of letters, digits and _ . + -")
        table = dict(entry) if isinstance(entry, Mapping) else {"plugin": entry}
        overall = [key for key in ("coefficients", "prior") if key in table]
        sharing = table.pop("coefficients", "multiband")
        sharing = self._build(Sharing, sharing, f"{where}.coefficients")
        sampler = self._build(Sampler, table.pop("sampler", "importance"), f"{where}.sampler")
        prior = table.pop("prior", None)
        configured = len(table) == 1 and isinstance(table.get("plugin"), Model)
        model = self._build(Model, table["plugin"] if configured else table, where)
        if model and sampler:
            model = model.for_sampler(sampler)
        if isinstance(model, CompositeModel) and model.needs_part_priors:
            self._problems += [
                f"{where}.{key}: these parts each need their own, so set it under `parts`."
                for key in overall
            ]
            sharing = max((part.sharing for part in model.parts), key=lambda s: s.per_exposure)
            prior = PartPriors(model=model)
        if prior is None and model and sharing:
            prior = sharing.default_prior(model)
        prior = None if prior is None else self._build(Prior, prior, f"{where}.prior")
        parts: tuple[Any, Any, Any, Any] = (model, sharing, prior, sampler)
        return Recipe(label, *parts) if all(parts) else None

    def _list(self, base: type[P], selections: list[Any], where: str) -> tuple[P, ...]:
        built = [self._build(base, s, f"{where}[{i}]") for i, s in enumerate(selections)]
        names = [plugin.name for plugin in built if plugin]
        if base is Calibration and len(set(names)) < len(names):
            self._problems.append(f"{where}: a calibration is listed twice, so would count twice.")
        return tuple(built)

    def _build(self, base: type[P], selection: Any, where: str) -> Any:
        return self._attempt(lambda: self._registry.build(base, selection, where, self._folder))

    def _attempt(self, step: Callable[[], T]) -> Any:
        try:
            return step()
        except InputError as error:
            self._problems.extend(error.problems)
            return None
