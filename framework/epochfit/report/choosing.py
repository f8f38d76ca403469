"""Each source's best model, and which sources get plots."""

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice, zip_longest
from typing import Self

import numpy as np
import pyarrow as pa

from epochfit.arrays import Array
from epochfit.flags import Flag

MAX_SUSPECTS = 12
EXAMPLES = 2  # for each model
SUSPICIOUS = (*(flag for flag in Flag if flag.severe), Flag.SPOILT_STAMP, Flag.FLUX_VARIES)


@dataclass(frozen=True, eq=False)
class Verdicts:
    """Each source under its model of highest evidence.

    A galaxy is a poor fit as a star, so the other models' flags make no source suspect.
    """

    catalog: pa.Table
    labels: tuple[str, ...]
    best: Array
    """(source,): indexes `labels`; −1 where no model was fitted."""
    log_evidence: Array

    @classmethod
    def of(cls, catalog: pa.Table, labels: tuple[str, ...]) -> Self:
        evidence = np.array([catalog[f"{label}_log_evidence"].to_numpy() for label in labels])
        missing = np.array([catalog[f"{label}_flag_not_fitted"].to_numpy() for label in labels])
        evidence = np.where(missing, -np.inf, np.nan_to_num(evidence))
        best = np.where(missing.all(axis=0), -1, evidence.argmax(axis=0))
        return cls(catalog, labels, best, evidence.max(axis=0))

    def flagged(self, column: str = "flag") -> Array:
        """(source,): one flag of the best model, or of the first where none was fitted."""
        flags = np.array([self.catalog[f"{label}_{column}"].to_numpy() for label in self.labels])
        return flags[self.best.clip(0), np.arange(len(self.best))]

    def to_plot(self, chosen: Iterable[int]) -> dict[int, str]:
        """The places of the sources to plot, and why: the `chosen`, suspects, then examples."""
        reasons = dict.fromkeys(chosen, "chosen")
        # The flags take turns, so that a common one does not crowd out a rare one.
        queues = [self._strongest(self.flagged(flag.column), MAX_SUSPECTS) for flag in SUSPICIOUS]
        turns = dict.fromkeys(place for turn in zip_longest(*queues) for place in turn)
        fresh = (place for place in turns if place is not None and place not in reasons)
        reasons |= dict.fromkeys(islice(fresh, MAX_SUSPECTS), "suspect")
        sound = ~np.any([self.flagged(flag.column) for flag in SUSPICIOUS], axis=0)
        for index in range(len(self.labels)):
            for place in self._strongest(sound & (self.best == index), EXAMPLES):
                reasons.setdefault(place, "example")
        return reasons

    def _strongest(self, among: Array, count: int) -> list[int]:
        places = np.flatnonzero(among & (self.best >= 0))
        order = np.argsort(-self.log_evidence[places], kind="stable")
        return list(map(int, places[order[:count]]))
