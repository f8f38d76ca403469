"""What a run stores of one source."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import pyarrow as pa
import pyarrow.compute as pc

from epochfit.interfaces.samples import Samples
from epochfit.results.run_plugins import RunPlugins
from epochfit.results.runs import Run
from epochfit.store.reading import Store
from epochfit_registry import InputError


def plugins_of(run: Run) -> RunPlugins:
    """A run's plugins, and with them its store."""
    if not isinstance(run, Run):
        raise InputError(f"expected a run, such as `epochfit.open_run(folder)`, not {run!r:.80}.")
    return run._plugins


@dataclass(frozen=True, eq=False)
class StoredSource:
    """The source at one `place` in a store's index."""

    store: Store
    place: int

    @classmethod
    def find(cls, run: Run, id: Any) -> Self:
        store = plugins_of(run).store
        return cls(store, int(store.places([id])[0]))

    @cached_property
    def entry(self) -> dict[str, Any]:
        """Its `id`, `group`, `row` and `part`."""
        return dict(self.store.index.slice(self.place, 1).to_pylist()[0])

    @cached_property
    def fits(self) -> dict[str, dict[str, Any]]:
        """Its row of the fits of each model that was fitted to it, the best first."""
        rows = {
            label: self._own(self.store.part_fits(label, self.entry["part"])).to_pylist()[0]
            for label in self.store.descriptions
        }
        fitted = [(label, row) for label, row in rows.items() if row["n_draws"]]

        def rank(pair: tuple[str, dict[str, Any]]) -> tuple[bool, float]:
            competes = self.store.descriptions[pair[0]].competes
            return not competes, -(pair[1]["log_evidence"] or 0.0)

        return dict(sorted(fitted, key=rank))

    @cached_property
    def stamps(self) -> pa.Table:
        """One row for each exposure that covers it."""
        return self._own(self.store.part_stamps(self.entry["part"]))

    def label(self, wanted: str | None) -> str:
        """`wanted`, having checked that it was fitted; or else its best model."""
        if wanted is not None:
            self.store.description(wanted)
        for label in self.fits:
            if wanted in (None, label):
                return label
        how = "" if wanted is None else f" as '{wanted}'"
        raise InputError(f"source {self.entry['id']} was not fitted{how}.")

    def samples(self, label: str | None) -> Samples:
        """Its samples under one model, chosen as by `label`."""
        return next(self.store.chunks(self.label(label), self.store.places([self.entry["id"]])))

    def _own(self, table: pa.Table) -> pa.Table:
        return table.filter(pc.equal(table["id"], self.store.index["id"][self.place]))
