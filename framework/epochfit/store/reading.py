"""Reading an output folder in bounded memory."""

import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from epochfit.arrays import Array
from epochfit.store.format import Description, check_version
from epochfit.store.samples import Samples, draw_counts
from epochfit_registry import InputError, suggest

MANIFEST = "run.json"
CATALOG = "catalog.parquet"
# Rows × blocks × coefficients handled at once. An operator's arrays then stay near the cache's
# size, and a chunk is still long enough to hide Python's cost.
CHUNK_VALUES = 1 << 16


def part_path(folder: Path, index: int) -> Path:
    """A part's file within `stamps`, `samples/LABEL` or `fits/LABEL`."""
    return folder / f"{index:06d}.parquet"


def read_manifest(folder: str | PathLike[str]) -> dict[str, Any]:
    """The contents of `run.json`."""
    path = Path(folder) / MANIFEST
    try:
        manifest: dict[str, Any] = json.loads(path.read_text(encoding="utf-8"))
        version = manifest["format_version"]
    except (FileNotFoundError, NotADirectoryError):
        raise InputError(
            f"{folder} has no {MANIFEST}. Name the folder that `epochfit run --out` wrote."
        ) from None
    except (OSError, ValueError, KeyError, TypeError) as error:
        raise InputError(f"{path} is not a readable record of a run: {error!r}") from None
    check_version(version, str(path))
    return manifest


def read_table(path: Path, columns: Sequence[str] | None = None) -> pa.Table:
    """One Parquet file."""
    return _read(path, lambda file: file.read(columns, use_threads=False))


def _read(path: Path, action: Any) -> pa.Table:
    try:
        with pq.ParquetFile(path, page_checksum_verification=True) as file:
            return action(file)
    except (OSError, pa.ArrowException) as error:
        raise InputError(f"{path} is missing or damaged; restore it. ({error})") from None


def _read_rows(path: Path, rows: Array) -> pa.Table:
    """Some ascending rows of a file, from only the row groups that hold them."""

    def read(file: pq.ParquetFile) -> pa.Table:
        sizes = [file.metadata.row_group(i).num_rows for i in range(file.num_row_groups)]
        edges = np.cumsum([0, *sizes])
        if rows[-1] >= edges[-1]:
            raise OSError("it has fewer rows than its fits table lists")
        first, last = np.searchsorted(edges, rows[[0, -1]], side="right") - 1
        table = file.read_row_groups(range(first, last + 1), use_threads=False)
        if rows[-1] - rows[0] + 1 == len(rows):
            return table.slice(rows[0] - edges[first], len(rows))
        return table.take(rows - edges[first])

    return _read(path, read)


def scalar_columns(table: pa.Table) -> pa.Table:
    """`table` less its list columns."""
    return table.select([field.name for field in table.schema if not pa.types.is_list(field.type)])


def ranges(starts: Array, counts: Array) -> Array:
    """`arange(start, start + count)` for each pair, joined."""
    return np.repeat(starts - np.cumsum(counts) + counts, counts) + np.arange(counts.sum())


def source_sizes(description: Description, fits: pa.Table) -> Array:
    """(source,): rows × blocks × coefficients."""
    blocks: Any = len(description.bands)
    if description.per_exposure:
        blocks = pc.list_value_length(fits["exposures"]).fill_null(0).to_numpy()
    return draw_counts(fits) * blocks * len(description.flux)


def split_sources(description: Description, fits: pa.Table) -> list[Array]:
    """The places in `fits` of its fitted sources, in runs of about one chunk."""
    fitted = np.flatnonzero(draw_counts(fits))
    sizes = source_sizes(description, fits)[fitted]
    chunk = (np.cumsum(sizes) - sizes) // CHUNK_VALUES
    return np.split(fitted, np.flatnonzero(np.diff(chunk)) + 1) if len(fitted) else []


def coalesce(pieces: Iterable[Samples], limit: int = CHUNK_VALUES // 2) -> Iterator[Samples]:
    """Join neighbouring pieces until each holds at least `limit` values."""
    waiting: list[Samples] = []
    size = 0
    for piece in pieces:
        waiting.append(piece)
        size += source_sizes(piece.description, piece.sources).sum()
        if size >= limit:
            yield Samples.join(waiting)
            waiting, size = [], 0
    if waiting:
        yield Samples.join(waiting)


@dataclass(frozen=True)
class Store:
    """The finished parts of an output folder."""

    folder: Path

    @cached_property
    def manifest(self) -> dict[str, Any]:
        return read_manifest(self.folder)

    @cached_property
    def descriptions(self) -> dict[str, Description]:
        return {
            label: Description.from_json(json.dumps(plain), str(self.folder / MANIFEST))
            for label, plain in self.manifest["models"].items()
        }

    @cached_property
    def parts(self) -> list[int]:
        stems = [path.stem for path in (self.folder / "stamps").glob("*.parquet")]
        parts = sorted(int(stem) for stem in stems if stem.isdecimal())
        if not parts:
            raise InputError(f"{self.folder} holds no results yet. Run it again to resume it.")
        return parts

    def catalog(self) -> pa.Table:
        path = self.folder / CATALOG
        if not path.exists():
            raise InputError(
                f"{self.folder} has no {CATALOG}. If the run was interrupted, run it again; "
                "otherwise `epochfit measure` writes one."
            )
        return read_table(path)

    def aligned_catalog(self) -> pa.Table:
        """The catalogue, checked to have the rows of the index: a user may have edited it."""
        catalog, path = self.catalog(), self.folder / CATALOG
        if "id" not in catalog.column_names or not catalog["id"].equals(self.index["id"]):
            raise InputError(
                f"{path} no longer lists the run's sources in their order. Move it away, and "
                "`epochfit measure` writes another."
            )
        return catalog

    def description(self, label: str) -> Description:
        if label not in self.descriptions:
            hint = suggest(str(label), self.descriptions)
            raise InputError(f"{self.folder} has no model '{label}'. {hint}")
        return self.descriptions[label]

    def part_fits(self, label: str, part: int, columns: Sequence[str] | None = None) -> pa.Table:
        return read_table(part_path(self.folder / "fits" / label, part), columns)

    def part_stamps(self, part: int, columns: Sequence[str] | None = None) -> pa.Table:
        return read_table(part_path(self.folder / "stamps", part), columns)

    def scalars(self, label: str) -> pa.Table:
        """The fits of all sources, in the order of the input, less the list columns."""
        tables = [scalar_columns(self.part_fits(label, part)) for part in self.parts]
        return pa.concat_tables(tables).sort_by("row")

    @cached_property
    def index(self) -> pa.Table:
        """`id`, `group`, `row` and `part` of each source, in the order of the input."""
        label, tables = next(iter(self.descriptions)), []
        for part in self.parts:
            table = self.part_fits(label, part, ["id", "group", "row"])
            tables.append(table.append_column("part", pa.array(np.full(len(table), part))))
        index = pa.concat_tables(tables).sort_by("row")
        if len(index) != (expected := self.manifest["n_sources"] or len(index)):
            raise InputError(
                f"{self.folder} holds {len(index):,} of its {expected:,} sources. "
                "Run it again to finish it."
            )
        return index

    def places(self, ids: Any) -> Array:
        """Where each of `ids`, or one id, is in the index."""
        known = self.index["id"]
        if isinstance(ids, pa.Array | pa.ChunkedArray | pa.Scalar):
            ids = ids.as_py() if isinstance(ids, pa.Scalar) else ids.to_pylist()
        ids = [ids] if np.isscalar(ids) else list(ids)
        try:
            wanted = pa.array(list(map(str, ids)), pa.string()).cast(known.type)
        except pa.ArrowInvalid as error:
            raise InputError(f"the ids of {self.folder} are integers. {error}") from None
        places = pc.index_in(wanted, known.combine_chunks())
        if places.null_count:
            unknown = ", ".join(map(repr, wanted.filter(places.is_null())[:5].to_pylist()))
            raise InputError(f"{self.folder} has no source with the id {unknown}.")
        return places.to_numpy().astype(np.int64)

    def empty(self, label: str) -> Samples:
        """The samples of no source."""
        return Samples.empty(self.description(label), self.index["id"].type)

    def chunks(
        self, label: str, places: Array | None = None, *, unfitted: bool = False
    ) -> Iterator[Samples]:
        """The fitted sources among `places` in the index (by default all), in stored order.

        With `unfitted` the others come too, and have no rows.
        """
        return coalesce(self._pieces(self.empty(label), places, unfitted))

    def _pieces(self, empty: Samples, places: Array | None, unfitted: bool) -> Iterator[Samples]:
        description = empty.description
        chosen = self.index if places is None else self.index.take(places)
        rows = np.sort(chosen["row"].to_numpy())
        for part in np.unique(chosen["part"].to_numpy()):
            fits = self.part_fits(description.label, part)
            counts, own = draw_counts(fits), fits["row"].to_numpy()
            starts = np.cumsum(counts) - counts
            wanted = rows[np.searchsorted(rows, own).clip(max=len(rows) - 1)] == own
            path = part_path(self.folder / "samples" / description.label, part)
            for sources in split_sources(description, fits):
                if len(sources := sources[wanted[sources]]):
                    table = _read_rows(path, ranges(starts[sources], counts[sources]))
                    yield Samples(description, fits.take(sources), table)
            if unfitted and (rest := wanted & (counts == 0)).any():
                yield Samples(description, fits.filter(rest), empty.table)
