"""A shear and a weight for each galaxy, whose weighted mean is the shear on any patch of sky."""

from collections.abc import Iterator, Sequence
from os import PathLike
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

import numpy as np
import pyarrow as pa

from epochfit.arrays import Array
from epochfit.flags import Flag
from epochfit.interfaces.format import field
from epochfit.interfaces.psf import FWHM_PER_SIGMA
from epochfit.interfaces.samples import Samples, padded
from epochfit.results.analysis.quantities import has_ellipse
from epochfit.results.analysis.results import catalog_mask
from epochfit.results.catalog.parameters import Parameters
from epochfit.results.catalog.verdicts import evidences
from epochfit.results.lensing.galaxies import Galaxies, Spool
from epochfit.results.lensing.learning import learn
from epochfit.results.lensing.mixture import Responses
from epochfit.results.lensing.selections import GalaxyReader
from epochfit.results.runs import Run
from epochfit.results.source import plugins_of
from epochfit.store.export import format_of, table_writer, texts_of
from epochfit.store.reading import Store
from epochfit_registry import InputError

Stored = Run | str | PathLike[str]

# A response may be 0 or less where the data say nothing of a shape. A weight is at least this.
LEAST_WEIGHT = 0.05
# A response is a share of the shear, and below this one the galaxies' shapes are their prior's.
LEAST_MEAN_RESPONSE = 0.02


def shear(
    run: Stored | Sequence[Stored],
    label: str,
    out: str | PathLike[str],
    *,
    where: Any = None,
    cut: Any = None,
    band: str | None = None,
) -> Path:
    """Write the file `out`, with `g1`, `g2` and `weight` for each galaxy of the model `label`.

    Their weighted mean over any patch of sky estimates a reduced shear of up to 0.1 there. `run`
    may be a list of tiles. Flagged sources and stars are left out.

    `where` chooses a population, by position, redshift or colour. `cut` then keeps some of it by
    measured shape, size or S/N, and its response to shear is allowed for. Each is an expression or
    a mask, as for `Run.select`. `band` is as for `population_shear`.
    """
    path = Path(out)
    kind = format_of(path, "parquet")
    if path.exists():
        raise InputError(f"{path} exists already. Choose another name, or remove it.")
    runs = _runs(run)
    reader = GalaxyReader.of([own.select(label) for own in runs], band, None)
    tables: list[pa.Table] = []

    def galaxies() -> Iterator[Galaxies]:
        for number, own in enumerate(runs):
            store = plugins_of(own).store
            chosen = _galaxies(store, label) & _mask(store, where)
            kept, rows = _mask(store, cut), store.index["row"].to_numpy()
            for samples, found in reader.chunks(own.select(label, where=chosen)):
                places = np.searchsorted(rows, samples.sources["row"].to_numpy())
                more = {"run": np.full(len(places), number), "place": places, "kept": kept[places]}
                tables.append(pa.table(_columns(samples) | more).take(np.array([*found], int)))
                yield from found.values()

    with TemporaryFile() as file:
        spool = Spool(galaxies(), file)
        reader.check_count(spool.count)
        table = pa.concat_tables(tables)
        reader.check_count(int((kept := table["kept"].to_numpy()).sum()))
        each = map(learn(spool).responses, spool)
        responses = Responses(*map(np.concatenate, zip(*each, strict=True)))
    weight = _weights(responses, kept)
    estimate = responses.ellipticity[kept] / weight
    table = table.filter(kept)
    for name, values in {"g1": estimate.real, "g2": estimate.imag, "weight": weight}.items():
        table = table.append_column(name, pa.array(values))
    schema = shear_schema(table["id"].type, on_sky="ra" in table.column_names)
    table = table.sort_by([("run", "ascending"), ("place", "ascending")]).select(schema.names)
    with table_writer(path, schema, kind, "epochfit shear", texts_of(table)) as write:
        write(table.cast(schema))
    return path


def shear_schema(id_type: pa.DataType, on_sky: bool = True) -> pa.Schema:
    """The schema of the output."""
    real, axes = pa.float64(), "x west and y north" if on_sky else "along the pixel axes"
    names, unit = (("ra", "dec"), "deg") if on_sky else (("x", "y"), "pix")
    return pa.schema(
        [
            field("id", id_type, "", "the source's id, as given"),
            *(field(name, real, unit, "the fitted position") for name in names),
            *(field(f"g{i}", real, "", f"estimate of the reduced shear; {axes}") for i in (1, 2)),
            field("weight", real, "", "its weight, which every average must use"),
            *(field(f"psf_g{i}", real, "", "the PSF's ellipticity, likewise") for i in (1, 2)),
            field("psf_fwhm", real, "arcsec", "the PSF's size, from its adaptive moments"),
        ]
    )


def _runs(given: Stored | Sequence[Stored]) -> list[Run]:
    listed: list[Any] = list(given) if isinstance(given, list | tuple) else [given]
    if not listed or not all(isinstance(own, Run | str | PathLike) for own in listed):
        raise InputError(f"expected a run or its folder, or a list of those, not {given!r:.80}.")
    runs = [own if isinstance(own, Run) else Run(own) for own in listed]
    if len({run.folder.resolve() for run in runs}) < len(runs):
        raise InputError("a run is listed twice, so its galaxies would count twice.")
    kinds = {
        (plugins_of(run).store.index["id"].type, run.description(run.labels[0]).pixel_scale is None)
        for run in runs
    }
    if len(kinds) > 1:
        raise InputError("the runs must have ids of one type, and all have a WCS or none.")
    return runs


def _mask(store: Store, where: Any) -> Array:
    return np.ones(len(store.index), bool) if where is None else catalog_mask(store, where)


def _galaxies(store: Store, label: str) -> Array:
    """(source,): not flagged, and with more evidence than under any model of a point."""
    points = [
        name
        for name, own in store.descriptions.items()
        if own.basis is None and not has_ellipse(own) and len(own.flux) == 1
    ]
    fits = store.scalars(label)
    flagged = np.any([fits[f.column].fill_null(False).to_numpy() for f in Flag if f.severe], axis=0)
    return ~flagged & (evidences([fits, *map(store.scalars, points)]).argmax(axis=0) == 0)


def _columns(samples: Samples) -> dict[str, Any]:
    """Each source's id, position and PSF. Bands count by their depth, as they do in the shape."""
    wanted = ("ra", "dec") if samples.description.pixel_scale is None else ("x", "y")
    position = {c.name: c.values for c in Parameters().measure(samples) if c.name in wanted}
    count, bands = len(samples), len(samples.description.bands)
    noise, moments = (padded(samples.sources[name]) for name in ("noise", "psf_covariance"))
    xx = xy = yy = np.full(count, np.nan)
    if noise.size and moments.size:
        depth, moments = np.nan_to_num(noise**-2), np.nan_to_num(moments).reshape(count, bands, 3)
        total = np.where(depth.any(axis=1), depth.sum(axis=1), np.nan)
        xx, xy, yy = np.einsum("sb,sbm->ms", depth, moments) / total
    area = np.sqrt(xx * yy - xy**2)
    psf = {"psf_g1": (xx - yy) / (xx + yy + 2 * area), "psf_g2": 2 * xy / (xx + yy + 2 * area)}
    return {"id": samples.sources["id"], **position, **psf, "psf_fwhm": FWHM_PER_SIGMA * area**0.5}


def _weights(responses: Responses, kept: Array) -> Array:
    """The responses of the `kept` galaxies, made positive, and summing to the whole response."""
    own, with_selection = responses.own, responses.with_selection
    # With no cut the two responses have the same mean, so their difference there is only noise.
    noise = (with_selection - own).sum() * own[kept].sum() / own.sum()
    total = with_selection[kept].sum() - noise
    if not total > LEAST_MEAN_RESPONSE * kept.sum():
        raise InputError(
            "these sources do not respond to a shear: their shapes are unresolved, or the cut "
            "keeps only the roundest. Select brighter and larger galaxies."
        )
    weights = np.maximum(own[kept], LEAST_WEIGHT)
    return weights * total / weights.sum()
