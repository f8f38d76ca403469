"""What a finished run knows of each source apart from its flux."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pyarrow as pa

from epochfit.arrays import Array
from epochfit.flags import Flag
from epochfit.interfaces.format import Description
from epochfit.interfaces.model import Model, ShapeletModel
from epochfit.interfaces.shared_errors import SharedErrors
from epochfit.results.analysis.draws import SourceDraws, evenly_spaced, unpack
from epochfit.results.analysis.surrogate import moments
from epochfit.results.catalog.verdicts import evidences
from epochfit.results.run_plugins import RunPlugins
from epochfit.store.reading import MANIFEST, Store
from epochfit_registry import InputError

# A galaxy with this many times the radius of its pixels is as flat as the sky across them. It says
# nothing of the source's light, and its flux is then free to spoil the calibrations.
RUNAWAY = 10.0


@dataclass(frozen=True, eq=False)
class SharedDraws:
    """What the run learnt of the errors that its exposures share with the new ones."""

    errors: SharedErrors
    """Their posterior, whatever the source is like."""
    means: Array
    """(draw, error): their mean given each draw of the source."""
    scatter: Array
    """(error, error): the covariance of those means, from all of the run's draws."""

    @classmethod
    def of(cls, source: SourceDraws, description: Description, picks: Array) -> Self | None:
        if not (errors := SharedErrors.stored(source.fit)):
            return None
        count, inner = source.weights.size, source.weights.shape[1]
        points = source.values[:, : description.n_model_parameters].repeat(inner, axis=0)
        if not description.per_exposure:
            points = np.hstack([points, np.nan_to_num(source.coefficients).reshape(count, -1)])
        mean, scatter = moments(means := errors.mean(points), source.weights.ravel())
        overall = SharedErrors(errors.names, errors.covariance + scatter, mean[:, None])
        return cls(overall, means[picks], scatter)

    def correction(
        self, names: Sequence[str], response: Array, fluxes: Array
    ) -> tuple[Array, Array]:
        """The changes (exposure,) in a flux and its variance that count these errors once.

        The flux was found as if the errors `names` were new, with this `response` (exposure, error)
        to each. `fluxes` (exposure, draw) are those that the source's draws predict.
        """
        response = response @ np.equal.outer(names, self.errors.names)
        wider = self.errors.covariance - np.eye(len(self.scatter))
        # The draws give the correlation of the two effects, and are too few to give their sizes.
        effects = response @ (self.means - self.means.mean(axis=0)).T
        sizes = np.sqrt(np.vecdot(response @ self.scatter, response).clip(0))
        effects *= (sizes / (effects.std(axis=1, ddof=1) + 1e-100))[:, None]
        together = np.vecdot(effects, fluxes) / (fluxes.shape[1] - 1)
        variance = np.vecdot(response @ wider, response) + 2 * together
        return -response @ self.errors.terms[:, 0], variance


@dataclass(frozen=True, eq=False)
class Shapes:
    """Equally weighted draws of one source, scaled to unit flux."""

    model: Model
    values: Array
    """(draw, parameter)."""
    by_band: Mapping[str, Array]
    """(draw, coefficient), for each band in which the run saw the source."""
    overall: Array
    """(draw, coefficient): the sum of those bands' light, which serves for any other."""
    varies: bool
    suspect: bool
    """Whether the run said not to trust it."""
    shared: SharedDraws | None = None
    wing_error: float = 0.0
    """The fractional error of its total flux from the wings that its model assumes."""

    @classmethod
    def of(cls, source: SourceDraws, description: Description, model: Model, count: int) -> Self:
        # The marks are the same for all, so members of a blend that share rows stay paired.
        row, inner = np.divmod(evenly_spaced(source.weights, count), source.weights.shape[1])
        drawn = source.coefficients[row, inner][:, source.present]
        bands = np.array(source.layout(description).bands)
        light = {band: drawn[:, bands == band].mean(axis=1) for band in set(bands.tolist())}

        def scaled(coefficients: Array) -> Array:
            return coefficients / (coefficients @ description.flux)[:, None]

        return cls(
            model,
            source.values[row, : description.n_model_parameters],
            {band: scaled(own) for band, own in light.items()},
            scaled(np.sum([light[band] for band in sorted(light)], axis=0)),
            description.per_exposure,
            any(source.fit[flag.column] for flag in Flag if flag.severe),
            SharedDraws.of(source, description, row * source.weights.shape[1] + inner),
            source.fit.get("wing_error") or 0.0,
        )

    def ran_away(self, stamp_radius: float) -> bool:
        """Whether the run flagged it, and it far outgrew the pixels that it was fitted to."""
        log_radii = self.values[self.central, [first + 2 for first in self.model.ellipses]]
        return self.suspect and bool((log_radii > np.log(RUNAWAY * stamp_radius)).any())

    @property
    def central(self) -> int:
        """The draw that is nearest to the mean."""
        offsets = self.values - self.values.mean(axis=0)
        return int(np.square(offsets / (offsets.std(axis=0) + 1e-30)).sum(axis=1).argmin())

    def coefficients(self, bands: Array) -> Array:
        """(exposure, draw, coefficient), for the exposures' `bands`."""
        return np.array([self.by_band.get(band, self.overall) for band in bands.tolist()])


@dataclass(frozen=True, eq=False)
class Origin:
    """The run, as the new survey's rows see it."""

    store: Store
    models: dict[str, Model]
    places: Array
    """(row,): each source's place in the run."""
    labels: list[str]
    """(row,): the model that each is measured with."""
    positions: Array
    epochs: Array
    radii: Array
    """(row,): the radius of its pixels in the run, in arcsec; 0 if it was not fitted."""

    @classmethod
    def of(cls, plugins: RunPlugins, ids: pa.Array, label: str | None) -> Self:
        """Each source takes `label` if it was fitted so, or else its model of most evidence."""
        store = plugins.store
        names, places = list(store.descriptions), store.places(ids)
        fits = [store.scalars(name).take(places) for name in names]
        evidence = evidences(fits)
        if label is not None:
            preferred = evidence[names.index(store.description(label).label)]
            preferred[np.isfinite(preferred)] = np.inf
        best = evidence.argmax(axis=0)
        radii = np.max([own["stamp_radius"].fill_null(0.0).to_numpy() for own in fits], axis=0)
        listed = [fits[0][n].to_numpy() for n in fits[0].column_names if n.startswith("listed_")]
        models = {names[i]: _model(plugins, store.descriptions[names[i]]) for i in np.unique(best)}
        labels = [names[i] for i in best]
        return cls(
            store,
            models,
            places,
            labels,
            np.column_stack(listed),
            fits[0]["epoch"].to_numpy(),
            radii,
        )

    def label(self, row: int) -> str:
        return self.labels[row]

    def least_radii(self, rows: Array) -> Array:
        return self.radii[rows]

    def shapes(self, rows: Array, count: int) -> dict[int, Shapes]:
        """`count` draws of each of `rows` that the run fitted, unless its fit ran away."""
        found = {}
        for label, model in self.models.items():
            own = [row for row in rows.tolist() if self.labels[row] == label]
            ids = self.store.index["id"].take(self.places[own])
            row_of = dict(zip(ids.to_pylist(), own, strict=True))
            for samples in self.store.chunks(label, self.places[own]):
                for source in unpack(samples):
                    shapes = Shapes.of(source, samples.description, model, count)
                    if not shapes.ran_away(source.fit["stamp_radius"] or np.inf):
                        found[row_of[source.fit["id"]]] = shapes
        return found


def _model(plugins: RunPlugins, description: Description) -> Model:
    where = f"{plugins.store.folder / MANIFEST}: models.{description.label}"
    model: Model = plugins.build(Model, description.plugins["model"], where)
    stored = description.parameters[: description.n_model_parameters]
    same = [p.name for p in model.parameters] == [p.name for p in stored]
    same &= len(model.flux) == len(description.flux)
    if same and description.basis and isinstance(model, ShapeletModel):
        pairs = zip(model.compound.packed, description.basis.packed, strict=True)
        same = all(a.shape == b.shape and np.allclose(a, b, atol=1e-6) for a, b in pairs)
    if not same:
        raise InputError(
            f"{where} is no longer the model that the run fitted. Restore its plugin or its basis."
        )
    return model
