"""One position, flux and colour for each source, whatever it is."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar, Self

import numpy as np
import pyarrow as pa

from epochfit.plugin import Array, Column, Flag, Operator, Samples, from_plane, to_plane
from epochfit_plugins.operators.odds import labels_of

# The result is flagged if flagged models hold more of the probability than this. One that is
# wrong by 3σ then moves the average by over 0.6σ.
MAX_FLAGGED = 0.2
# A model that cannot compete is marked by having this column.
TOO_WIDE = "has too wide a prior"
# A space keeps the temporary columns' names apart from any in the catalogue.
MEAN, DEVIATION, SHARE = "mean of ", "deviation of ", "defined share of "


class Best(Operator):
    """The most probable model, and the position, fluxes and colours averaged over the models.

    Models are equally likely before the data. It writes nothing if a model is labelled `best`.
    """

    name: ClassVar[str] = "best"

    def measure(self, samples: Samples) -> Iterator[Column]:
        description = samples.description
        if not description.competes:
            words = "its evidence says nothing against another model's"
            yield Column(TOO_WIDE, np.ones(len(samples), bool), "", words, temporary=True)
        bands = sorted(description.bands, key=lambda b: description.wavelengths.get(b, np.inf))
        flux = {band: samples.band_flux(band) for band in bands}
        mag = {band: samples.to_magnitude(flux[band]) for band in bands}
        quantities = [
            *((f"flux_{b}", flux[b], "nJy", f"flux in {b}") for b in bands),
            *((f"mag_{b}", mag[b], "mag", f"AB magnitude in {b}") for b in bands),
            *(
                (f"color_{a}_{b}", mag[a] - mag[b], "mag", f"the colour {a} − {b}")
                for a, b in pairwise(bands)
            ),
        ]
        for name, values, unit, words in quantities:
            mean, deviation, undefined = samples.summarize(values)
            yield Column(MEAN + name, mean, unit, words, temporary=True)
            yield Column(DEVIATION + name, deviation, unit, words, temporary=True)
            yield Column(SHARE + name, 1 - undefined, "", words, temporary=True)

    def compare(self, catalog: pa.Table) -> Iterator[Column]:
        if "best" in labels_of(catalog):
            return
        models = _Models.of(catalog)
        labels = pa.array(models.labels).take(pa.array(models.best, mask=~models.fitted))
        yield Column("best_model", labels, "", "the label of the most probable model")
        probability = np.where(models.fitted, models.of_best(models.probability), np.nan)
        yield Column("best_probability", probability, "", "its probability among the models")
        yield from _on_sky(models) if "listed_ra" in catalog.column_names else _on_grid(models)
        prefix = f"{models.labels[0]}_{MEAN}"
        for field in catalog.schema:
            if field.name.startswith(prefix):
                name = field.name.removeprefix(prefix)
                weights = models.probability * models.each(SHARE + name)
                moments = _mixed(weights, models.each(MEAN + name), models.each(DEVIATION + name))
                unit, words = (field.metadata[key].decode() for key in (b"unit", b"description"))
                yield from _estimate(name, *moments, unit, words)
        yield Column("best_flag", models.doubtful(), "", "Do not trust the `best` columns.")


@dataclass(frozen=True, eq=False)
class _Models:
    """The competition among each source's models."""

    catalog: pa.Table
    labels: list[str]
    competes: Array
    """(model,)."""
    probability: Array
    """(model, source): sums to 1, or to 0 where no model was fitted."""

    @classmethod
    def of(cls, catalog: pa.Table) -> Self:
        labels = labels_of(catalog)
        competes = np.array([f"{label}_{TOO_WIDE}" not in catalog.column_names for label in labels])
        log_evidence = _each(catalog, labels, "log_evidence")
        fitted = _each(catalog, labels, Flag.NOT_FITTED.column) == 0
        entered = fitted & competes[:, None]
        entered = np.where(entered.any(axis=0), entered, fitted)
        # A sampler may give no evidence. Such a model counts only where all are so.
        known = entered & np.isfinite(log_evidence)
        log_evidence = np.where(known, log_evidence, -np.inf)
        highest = np.where(known.any(axis=0), log_evidence.max(axis=0), 0.0)
        odds = np.where(known.any(axis=0), np.exp(log_evidence - highest), entered)
        return cls(catalog, labels, competes, odds / odds.sum(axis=0).clip(1))

    @property
    def fitted(self) -> Array:
        return self.probability.sum(axis=0) > 0

    @property
    def best(self) -> Array:
        return self.probability.argmax(axis=0)

    def each(self, name: str) -> Array:
        return _each(self.catalog, self.labels, name)

    def of_best(self, values: Array) -> Array:
        """(source, ...): the best model's `values` (model, source, ...)."""
        return values[self.best, np.arange(len(self.catalog))]

    def doubtful(self) -> Array:
        flagged = self.each("flag") == 1
        # A model whose fit raised an exception might have been the best.
        failed = (self.each(Flag.FAILED.column)[self.competes] == 1).any(axis=0)
        share = np.sum(self.probability * flagged, axis=0)
        return ~self.fitted | failed | self.of_best(flagged) | (share > MAX_FLAGGED)


def _each(catalog: pa.Table, labels: list[str], name: str) -> Array:
    """(model, source): one column of every model, with NaN for null."""
    return np.array([catalog[f"{label}_{name}"].cast(pa.float64()).to_numpy() for label in labels])


def _mixed(weights: Array, means: Array, deviations: Array) -> tuple[Array, Array]:
    """The mean and deviation (source,) of a mixture of distributions (model, source).

    The deviation includes the scatter between the models' means.
    """
    counted = (weights > 0) & np.isfinite(means)
    weights, means, deviations = (np.where(counted, a, 0.0) for a in (weights, means, deviations))
    weights = weights / np.where(counted.any(axis=0), weights.sum(axis=0), np.nan)
    mean = np.sum(weights * means, axis=0)
    return mean, np.sqrt(np.sum(weights * (deviations**2 + (means - mean) ** 2), axis=0))


def _estimate(name: str, mean: Array, error: Array, unit: str, words: str) -> Iterator[Column]:
    yield Column(f"best_{name}", mean, unit, f"{words}, averaged over the models")
    yield Column(f"best_{name}_err", error, unit, f"posterior standard deviation of best_{name}")


def _on_grid(models: _Models) -> Iterator[Column]:
    for axis in "xy":
        moments = _mixed(models.probability, models.each(axis), models.each(f"{axis}_err"))
        yield from _estimate(axis, *moments, "pix", f"{axis}, from 0")


def _on_sky(models: _Models) -> Iterator[Column]:
    """Positions are averaged in the tangent plane, since right ascension wraps at 360°."""
    names = {"ra": "ICRS right ascension", "dec": "ICRS declination"}
    positions = np.stack([models.each(name) for name in names], axis=-1)
    centre = models.of_best(positions)
    offsets = to_plane(centre, positions)
    means, errors = np.stack(
        [
            _mixed(models.probability, offsets[..., i], 3600 * models.each(f"{name}_err"))
            for i, name in enumerate(names)
        ],
        axis=-1,
    )
    mean = from_plane(centre, means)
    for i, (name, words) in enumerate(names.items()):
        yield from _estimate(name, mean[:, i], errors[:, i] / 3600, "deg", words)
