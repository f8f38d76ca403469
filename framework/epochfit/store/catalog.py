"""The catalogue of an output folder, from its stored samples."""

from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from os import PathLike
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from epochfit.interfaces.operator import Operator
from epochfit.store.columns import CatalogBuilder
from epochfit.store.measuring import TableSink
from epochfit.store.parameters import Parameters
from epochfit.store.reading import CATALOG, Store, read_table
from epochfit.store.writing import atomic_write, parquet_writer, write_table
from epochfit_registry import InputError


def write_catalog(
    folder: str | PathLike[str], operators: Sequence[Operator], *, fresh: bool = True
) -> None:
    """Write `catalog.parquet` and the operators' own tables.

    Unless `fresh`, the columns and flags of all other operators are kept.
    """
    store = Store(Path(folder))
    with _own_tables(store.folder) as sink:
        catalog = build_catalog(store, operators, fresh=fresh, sink=sink).table
    write_table(catalog, store.folder / CATALOG)


def build_catalog(
    store: Store, operators: Sequence[Operator], *, fresh: bool, sink: TableSink | None = None
) -> CatalogBuilder:
    """Measure every source, reading the samples once."""
    rows = store.index["row"].to_numpy()
    expected = store.manifest["n_sources"] or rows.max(initial=-1) + 1
    if len(rows) != expected:
        raise InputError(
            f"{store.folder} holds {len(rows):,} of its {expected:,} sources. "
            "Run it again to finish it."
        )
    fresh = fresh or not (store.folder / CATALOG).exists()
    builder = CatalogBuilder()
    if not fresh:
        catalog = read_table(store.folder / CATALOG)
        if "id" not in catalog.column_names or not catalog["id"].equals(store.index["id"]):
            raise InputError(
                f"{store.folder / CATALOG} no longer lists the run's sources in their order. "
                "Move it away, and measure again."
            )
        builder = CatalogBuilder.resume(catalog, store.descriptions, operators)
    for label, description in store.descriptions.items():
        if fresh:
            builder.add_fits(description, store.scalars(label))
        applied = [Parameters(), *operators] if fresh else operators
        builder.measure(store.empty(label), store.chunks(label), rows, applied, sink)
    builder.compare(operators)
    return builder


@contextmanager
def _own_tables(folder: Path) -> Iterator[TableSink]:
    """A sink that streams rows to `NAME.parquet`. The files appear when the block succeeds."""
    writers: dict[str, pq.ParquetWriter] = {}
    with ExitStack() as stack:

        def sink(name: str, table: pa.Table) -> None:
            if name not in writers:
                temporary = stack.enter_context(atomic_write(folder / f"{name}.parquet"))
                writers[name] = stack.enter_context(parquet_writer(temporary, table.schema))
            if len(table):
                writers[name].write_table(table.cast(writers[name].schema))

        yield sink
