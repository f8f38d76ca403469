"""A finished run: its catalogue, its samples, and what can be measured from them."""

from collections.abc import Iterable, Mapping
from functools import cached_property
from html import escape
from os import PathLike
from pathlib import Path
from typing import Any

import pyarrow as pa

from epochfit.interfaces.operator import Operator
from epochfit.store.catalog import build_catalog, write_catalog
from epochfit.store.export import export_table
from epochfit.store.format import Description
from epochfit.store.reading import CATALOG, MANIFEST, Store, read_table
from epochfit.store.samples import Samples
from epochfit.store.summary import summarize_run
from epochfit.store.zeropoints import zeropoint_table
from epochfit_registry import InputError, Plugin, Registry, Selection


class Run:
    """An output folder. Nothing is read until it is asked for, and no image ever is."""

    def __init__(
        self, folder: str | PathLike[str], *, plugins: Iterable[type[Plugin]] = ()
    ) -> None:
        self._store = Store(Path(folder).absolute())
        self._plugins = tuple(plugins)
        self.folder = self._store.folder
        self.labels = tuple(self._store.descriptions)
        self.bands = tuple(self._store.manifest["bands"])

    @cached_property
    def catalog(self) -> pa.Table:
        """One row a source, in the order of the input."""
        if not (self.folder / CATALOG).exists():
            raise InputError(
                f"{self.folder} has no {CATALOG}. If the run was interrupted, run it again; "
                "otherwise `epochfit measure` writes one."
            )
        return read_table(self.folder / CATALOG)

    @property
    def stamps(self) -> pa.Table:
        """One row for each exposure of each source: whether it was used, and its flux ratio."""
        return pa.concat_tables(map(self._store.part_stamps, self._store.parts))

    @cached_property
    def zeropoints(self) -> pa.Table:
        """One row an exposure: how far its zero point is from its band's, and if too far."""
        return zeropoint_table(self._store)

    def description(self, label: str) -> Description:
        """A model's parameters, basis and plugins."""
        return self._store.description(label)

    def samples(self, label: str, ids: Iterable[Any] | None = None) -> pa.Table:
        """One model's sample rows, in memory. `select` streams them instead."""
        places = None if ids is None else self._store.places(ids)
        return Samples.join([self._store.empty(label), *self._store.chunks(label, places)]).table

    def measure(self, operator: Selection) -> pa.Table:
        """`id` and an operator's columns, one row a source. Writes nothing.

        The operator is a name, a table of its name and settings, or any `Operator`.
        """
        operators = self._operators([operator])
        return build_catalog(self._store, operators, fresh=False).results(operators[0])

    def remeasure(self, operators: Iterable[Selection] | None = None) -> None:
        """Replace these operators' columns in the catalogue (by default, the run's own)."""
        if isinstance(operators, str | Mapping | Plugin):
            operators = [operators]
        write_catalog(self.folder, self._operators(operators), fresh=False)
        vars(self).pop("catalog", None)

    def summary(self) -> str:
        """Counts, flags and suspect zero points."""
        return summarize_run(self._store, self.catalog, self.zeropoints)

    def export(self, path: str | PathLike[str]) -> None:
        """Write the catalogue as `.fits` or `.ecsv`, with units and descriptions."""
        export_table(self.catalog, path)

    def __repr__(self) -> str:
        return (
            f"<Run {self.folder}: models {', '.join(self.labels)}; bands {', '.join(self.bands)}>"
        )

    def _repr_html_(self) -> str:
        finished = (self.folder / CATALOG).exists()
        return f"<pre>{escape(self.summary() if finished else repr(self))}</pre>"

    @cached_property
    def _registry(self) -> Registry:
        return Registry.installed(self._plugins)

    def _operators(self, selections: Iterable[Selection] | None) -> list[Operator]:
        """Configured operators. A bare name keeps the settings that the run gave it."""
        own = self._store.manifest["operators"]
        if selections is None:
            where = f"{self.folder / MANIFEST}: operators"
            return [self._registry.build(Operator, selection, where) for selection in own]
        chosen: list[Any] = []
        for selection in selections:
            matches = [entry for entry in own if entry["plugin"] == selection] or [selection]
            chosen += [match for match in matches if match not in chosen]
        return [
            s if isinstance(s, Operator) else self._registry.build(Operator, s, "operator")
            for s in chosen
        ]


def open_run(folder: str | PathLike[str], *, plugins: Iterable[type[Plugin]] = ()) -> Run:
    """Open an output folder. `plugins` are classes that no installed package supplies."""
    return Run(folder, plugins=plugins)
