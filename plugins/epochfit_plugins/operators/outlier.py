"""Sources that are unlike others of their brightness and size."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise
from typing import ClassVar

import numpy as np
import pyarrow as pa
from pydantic import Field
from scipy.spatial import KDTree

from epochfit.plugin import Array, Column, Flag, Operator
from epochfit_plugins.operators.odds import labels_of

BATCH = 1 << 13  # sources whose peers are in memory at once
# The share of a bright source's (S/N)² that an ordinary misfit leaves in χ²: a residual of 5%.
ORDINARY_MISFIT = 0.0025
# Where more sources than this have a flag, as a deep stack's have a spoilt stamp, it is not odd.
RARE = 0.1
DETECTED = 5.0  # log evidence
DECILE = 1.2816  # σ from a normal distribution's median to its 90th percentile


@dataclass(frozen=True)
class Trait:
    """Something in which a source can differ from its peers."""

    name: str
    values: Array
    """(source,); NaN where it is unknown."""
    floor: Array | float
    """The least scatter to assume, where the peers happen to agree."""
    both_ways: bool = False
    """Whether a low value is as odd as a high one."""


@dataclass(frozen=True)
class BestModels:
    """A catalogue's fitted sources, each under the model with the highest evidence."""

    catalog: pa.Table
    labels: list[str]
    best: Array
    """(source,): a place among the labels."""

    def each(self, name: str) -> Array:
        """(label, source): the column `LABEL_name`; NaN where there is none."""
        return np.array([self.column(f"{label}_{name}") for label in self.labels])

    def __getitem__(self, name: str) -> Array:
        return self.each(name)[self.best, np.arange(len(self.best))]

    def column(self, name: str) -> Array:
        if name not in self.catalog.column_names:
            return np.full(len(self.catalog), np.nan)
        return self.catalog[name].cast(pa.float64()).to_numpy()

    @property
    def bands(self) -> list[str]:
        """Those that the `flux` operator has measured."""
        prefix = f"{self.labels[0]}_flux_"
        names = [
            field.name.removeprefix(prefix)
            for field in self.catalog.schema
            if field.name.startswith(prefix) and (field.metadata or {}).get(b"operator") == b"flux"
        ]
        return [name for name in names if f"{name}_err" in names]


class Outlier(Operator):
    """Flags sources whose fit or evidence is unusual among others of like brightness and size."""

    name: ClassVar[str] = "outlier"

    threshold: float = Field(4.5, gt=0)
    """The score, in standard deviations of the peers, from which a source is an outlier."""
    peers: int = Field(100, ge=5, le=1000)
    """How many of the most similar sources each is compared with."""

    def compare(self, catalog: pa.Table) -> Iterator[Column]:
        labels = labels_of(catalog)
        evidence = np.array([catalog[f"{label}_log_evidence"].to_numpy() for label in labels])
        fitted = np.isfinite(evidence).any(axis=0)
        score, reason = np.full(len(catalog), np.nan), np.full(len(catalog), None)
        if fitted.any():
            best = np.nanargmax(evidence[:, fitted], axis=0)
            score[fitted], reason[fitted] = self._judge(
                BestModels(catalog.filter(fitted), labels, best)
            )
        odd = score >= self.threshold
        words = "the source is unusual among others of like brightness and size"
        yield Column("outlier", np.ma.array(odd, mask=~fitted), "", words)
        words = "its largest departure from those others, in their standard deviations"
        yield Column("outlier_score", score, "", words)
        words = "what is unusual: fit, evidence, size, shape, color, spoilt_stamp or flux_varies"
        yield Column("outlier_reason", pa.array(reason, pa.string(), mask=~odd), "", words)

    def _judge(self, sources: BestModels) -> tuple[Array, Array]:
        """Each source's highest score, and the trait that has it."""
        evidence = sources["log_evidence"]
        flux, error = (
            np.reshape([sources[f"flux_{b}{end}"] for b in sources.bands], (-1, len(evidence)))
            for end in ("", "_err")
        )
        brightness = np.nansum(flux, axis=0) if len(flux) else evidence
        size = sources["log_radius"]
        # A point is as small as the smallest extended source.
        place = np.nan_to_num(size, nan=np.nanmin(size, initial=0.0))
        alike = [_misfit(sources), *_flux_traits(evidence, flux, error)]
        # With no size or shape of its own, a point is no peer for these.
        shape = np.hypot(sources["eta1"], sources["eta2"])
        extended = [Trait("size", size, 0.35), Trait("shape", shape, 0.25)]
        scores = [
            *self._scores(alike, [brightness, place], np.ones(len(size), bool)),
            *self._scores(extended, [brightness], np.isfinite(size)),
        ]
        flags = {
            "spoilt_stamp": (sources.each(Flag.SPOILT_STAMP.column) == 1).any(axis=0),
            "flux_varies": sources[Flag.FLUX_VARIES.column] == 1,
        }
        for raised in flags.values():
            rare = raised.sum() <= max(1, RARE * len(raised))
            scores.append(self.threshold * (raised & (rare | (evidence < DETECTED))))
        table = np.nan_to_num(scores)
        names = np.array([*(trait.name for trait in alike + extended), *flags])
        return table.max(axis=0), names[table.argmax(axis=0)]

    def _scores(self, traits: list[Trait], likeness: list[Array], among: Array) -> Array:
        """(trait, source): departures from the peers nearest in the ranks of `likeness`."""
        scores, members = np.zeros((len(traits), len(among))), np.flatnonzero(among)
        if not len(members):
            return scores
        # Ordinal ranks leave no ties, on which a tree would be slow.
        points = np.stack(
            [1 + x[members].argsort(kind="stable").argsort() for x in likeness], axis=-1
        )
        tree, count = KDTree(points), min(self.peers, len(members))
        for start in range(0, len(members), BATCH):
            own = members[start : start + BATCH]
            peers = members[tree.query(points[start : start + BATCH], count)[1]].reshape(-1, count)
            for score, trait in zip(scores, traits, strict=True):
                low, middle, high = _deciles(trait.values[peers])
                excess = trait.values[own] - middle
                spread = np.where(excess > 0, high - middle, middle - low) / DECILE
                spread = np.maximum(spread, np.broadcast_to(trait.floor, len(among))[own])
                score[own] = (np.abs(excess) if trait.both_ways else excess) / spread
        return scores


def _deciles(values: Array) -> Array:
    """(3, row): the 10th, 50th and 90th percentiles of each row's finite values."""
    last = (np.isfinite(values).sum(axis=1, keepdims=True) - 1).clip(0)
    # Rounded inwards, so that among few peers an outlier does not set the scale.
    places = np.hstack([np.ceil(0.1 * last), last // 2, np.floor(0.9 * last)]).astype(int)
    return np.take_along_axis(np.sort(values, axis=1), places, axis=1).T


def _misfit(sources: BestModels) -> Trait:
    """χ², in units of the scatter that noise and an ordinary misfit give it."""
    group = np.unique(sources.column("group"), return_inverse=True)[1]
    power = np.bincount(group, 2 * sources["log_evidence"].clip(0))[group]  # the group's (S/N)²
    pixels = sources["n_pixels"].clip(1)
    scatter = np.hypot(np.sqrt(2 * pixels), ORDINARY_MISFIT * power)
    return Trait("fit", (sources["chi2"] - pixels) / scatter, 1.0)


def _flux_traits(evidence: Array, flux: Array, error: Array) -> Iterator[Trait]:
    """Evidence for the flux, and colours, from `flux` and its `error` (band, source)."""
    if not len(flux):
        return
    # Both logarithms level off near S/N 7, below which noise would rule their difference.
    noise = np.sqrt(np.nansum(error**2, axis=0)).clip(1e-30)
    level = np.log(np.hypot(np.nansum(flux, axis=0), 7 * noise))
    yield Trait("evidence", np.log(2 * evidence.clip(0) + 7**2) / 2 - level, 0.25, both_ways=True)
    soft = np.hypot(flux, 2 * error).clip(1e-30)
    for first, second in pairwise(range(len(flux))):
        spread = np.hypot(error[first] / soft[first], error[second] / soft[second])
        color = np.log(soft[first] / soft[second])
        yield Trait("color", color, np.hypot(0.3, spread), both_ways=True)
