"""Writing an output folder, so that an interruption leaves no half of a file."""

import errno
import json
import os
import uuid
import zlib
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib.metadata import version
from os import PathLike
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from epochfit.arrays import Array
from epochfit.interfaces.format import FORMAT_VERSION, METADATA_KEY, Description
from epochfit.interfaces.operator import Operator
from epochfit.interfaces.reader import ExposureInfo
from epochfit.interfaces.samples import draw_counts
from epochfit.store.reading import MANIFEST, part_path, split_sources
from epochfit.wavelengths import given_wavelength
from epochfit_registry import InputError

# A parameter keeps only the digits of single precision if that moves no draw by more than this
# share of the posterior's deviation.
MAX_ROUNDING = 1e-3
# The errors of a full disk or a used-up quota, which are no fault of the input.
NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def _temporary_for(path: Path) -> Path:
    """A new hidden name beside `path`, by which `remove_leftovers` knows what it was to become."""
    return path.with_name(f"{_prefix(path)}{uuid.uuid4().hex}.tmp")


def remove_leftovers(paths: Iterable[Path]) -> None:
    """Delete what a killed command had begun to write for these `paths`."""
    wanted = {(path.parent, _prefix(path)) for path in paths}
    for folder in {folder for folder, _ in wanted}:
        for found in folder.glob(".*-*.tmp"):
            if (folder, found.name.partition("-")[0] + "-") in wanted:
                found.unlink(missing_ok=True)


def _prefix(path: Path) -> str:
    # The name itself might leave no room for more.
    return f".{zlib.crc32(os.fsencode(path.name)):08x}-"


@contextmanager
def output_errors(path: Path) -> Iterator[None]:
    """Report a `path` that cannot be written as bad input, unless there is no room for it."""
    try:
        yield
    except OSError as error:
        if error.errno in NO_ROOM:
            raise
        raise InputError(f"{path} cannot be written: {error}") from None


@contextmanager
def atomic_write(path: str | PathLike[str]) -> Iterator[Path]:
    """Yield a hidden path to write, which replaces `path` only if the block succeeds."""
    path = Path(path)
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = _temporary_for(path)
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)


def write_hdus(hdus: Any, path: Path) -> None:
    """Write astropy's HDU, or its list of them, so that a full disk raises the system's own error.

    Astropy passes a real file to NumPy, which drops the error's number, and it replaces any
    error that it sees by another.
    """
    failures: list[OSError] = []

    def write(data: Any) -> None:
        try:
            file.write(data)
        except OSError as error:
            failures.append(error)

    with path.open("wb") as file:
        hdus.writeto(SimpleNamespace(write=write, tell=file.tell, flush=lambda: None))
    if failures:
        raise failures[0]


def parquet_writer(path: Path, schema: pa.Schema) -> pq.ParquetWriter:
    """A writer tuned for noisy floats, whose exponents compress only apart from their mantissas."""
    floats: list[str] = []
    others: list[str] = []
    for field in schema:
        listed = pa.types.is_list(field.type)
        leaf = field.type.value_type if listed else field.type
        name = f"{field.name}.list.element" if listed else field.name
        (floats if leaf in (pa.float32(), pa.float64()) else others).append(name)
    return pq.ParquetWriter(
        path,
        schema,
        compression="zstd",
        use_byte_stream_split=floats,
        use_dictionary=[name for name in others if name != "draw"],
        write_statistics=[name for name in ("id", "group") if name in schema.names],
        write_page_checksum=True,
    )


def write_table(
    table: pa.Table, path: str | PathLike[str], *, row_groups: Sequence[int] = ()
) -> None:
    """Write a Parquet file atomically. `row_groups` are their lengths, where that matters."""
    with atomic_write(path) as temporary, parquet_writer(temporary, table.schema) as writer:
        start = 0
        for length in row_groups or [len(table)]:
            writer.write_table(table.slice(start, length))
            start += length


def write_json(contents: Mapping[str, Any], path: Path) -> None:
    """Write a JSON file atomically. What JSON cannot hold, such as a table, is only named."""

    def name(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        return str(value) if isinstance(value, PathLike) else f"<{type(value).__name__}>"

    with atomic_write(path) as temporary:
        temporary.write_text(json.dumps(contents, indent=1, default=name), encoding="utf-8")


def write_manifest(
    folder: str | PathLike[str],
    *,
    descriptions: Mapping[str, Description] | Iterable[Description],
    exposures: Sequence[ExposureInfo],
    settings: Mapping[str, Any],
    operators: Sequence[Operator],
    fingerprint: str,
    config_path: str | PathLike[str] | None,
    n_sources: int | None = None,
    noise_digests: Sequence[Sequence[str]] = (),
    notes: Sequence[str] = (),
    quick: bool = False,
) -> None:
    """Write `run.json`.

    `settings["calibrations"]`, if present, lists each one's `selection()`. `n_sources` lets
    a later reader tell that the run is unfinished, and each exposure's `noise_digests` that
    another run has it too. `notes` are for the summary. A `quick` run has only best fits.
    """
    models = list(descriptions.values() if isinstance(descriptions, Mapping) else descriptions)
    manifest = {
        "format_version": FORMAT_VERSION,
        "epochfit_version": version("epochfit"),
        "fingerprint": fingerprint,
        "fingerprint_omits_estimates": True,
        "config_path": None if config_path is None else str(Path(config_path).absolute()),
        "n_sources": n_sources,
        "settings": settings,
        "operators": [operator.selection() for operator in operators],
        "bands": list(models[0].bands),
        "exposures": [
            {
                "name": info.name,
                "band": info.band,
                "mjd": float(info.mjd) if np.isfinite(info.mjd) else None,
                "zeropoint_err": _zeropoint_err(info, settings),
                "wavelength": given_wavelength(info),
                **({"noise_digests": digests} if noise_digests else {}),
            }
            | ({"relative_flux": True} if _is_relative(info) else {})
            for info, digests in zip(exposures, noise_digests or [[]] * len(exposures), strict=True)
        ],
        "models": {model.label: json.loads(model.to_json()) for model in models},
        "derived": [],
        "notes": list(notes),
        **({"quick": True} if quick else {}),
    }
    write_json(manifest, Path(folder) / MANIFEST)


def _is_relative(info: ExposureInfo) -> bool:
    """Whether the exposure's zero point is on no absolute scale."""
    return str(info.columns.get("relative_flux")).lower() in ("true", "1", "1.0")


def _zeropoint_err(info: ExposureInfo, settings: Mapping[str, Any]) -> float:
    """The error in magnitudes that the fit allowed this exposure's zero point."""
    for selection in settings.get("calibrations", ()):
        if selection["plugin"] == "zeropoint":
            given = float(info.columns.get("zeropoint_err", np.nan))
            return float(selection["error"]) if np.isnan(given) else given
    return 0.0


def write_part(
    folder: str | PathLike[str],
    index: int,
    samples: Mapping[str, pa.Table],
    fits: Mapping[str, pa.Table],
    stamps: pa.Table,
) -> None:
    """Write the results of some whole groups. The stamps go last, and mark the part as done."""
    folder = Path(folder)
    for label, table in fits.items():
        counts = draw_counts(table)
        if counts.sum() != len(samples[label]):
            raise ValueError(
                f"'{label}' lists {counts.sum()} draws and has {len(samples[label])} sample rows"
            )
        description = Description.from_json(table.schema.metadata[METADATA_KEY])
        lengths = [int(counts[sources].sum()) for sources in split_sources(description, table)]
        path = part_path(folder / "samples" / label, index)
        write_table(_rounded(samples[label], description, counts), path, row_groups=lengths)
        write_table(table, part_path(folder / "fits" / label, index))
    write_table(stamps, part_path(folder / "stamps", index))


def _rounded(samples: pa.Table, description: Description, counts: Array) -> pa.Table:
    """The samples with zeros for the parameters' needless digits, which then take no room on disk.

    `counts` (source,) are the numbers of rows. A time near MJD 60000 needs its digits: single
    precision has steps of six minutes there.
    """
    counts = counts[counts > 0]
    starts, weights = np.cumsum(counts) - counts, samples["weight"].to_numpy()
    for parameter in description.parameters if len(counts) else ():
        values = samples[parameter.name].to_numpy()
        single = values.astype(np.float32)
        mean = np.add.reduceat(weights * values, starts)
        variance = np.add.reduceat(weights * (values - mean.repeat(counts)) ** 2, starts)
        harmless = np.maximum.reduceat((single - values) ** 2, starts) <= MAX_ROUNDING**2 * variance
        rounded = pa.array(np.where(harmless.repeat(counts), single, values), from_pandas=True)
        place = samples.column_names.index(parameter.name)
        samples = samples.set_column(place, samples.field(place), rounded)
    return samples


def part_is_done(folder: str | PathLike[str], index: int) -> bool:
    """Whether `write_part` finished."""
    return part_path(Path(folder) / "stamps", index).is_file()
