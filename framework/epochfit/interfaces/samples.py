"""Stored samples as arrays: what an operator is given."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial, reduce
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np
import pyarrow as pa

from epochfit.arrays import Array
from epochfit.interfaces import drawing
from epochfit.interfaces.format import Description, field, fits_schema, samples_schema
from epochfit.interfaces.psf import FWHM_PER_SIGMA
from epochfit_registry import InputError, suggest

NANOJANSKY_MAGNITUDE = 31.4  # AB
_FROM_WHOLE = "bands", "wavelengths", "classes"  # what a part's description takes from the whole's


class Summary(NamedTuple):
    """Posterior moments for each source, over the draws on which a quantity is finite."""

    mean: Array
    std: Array
    undefined: Array
    """The weight of the draws that were left out."""


@dataclass(frozen=True, eq=False)
class Samples:
    """The samples of some fitted sources under one model.

    A *row* is an outer draw. Arrays are padded to the most inner draws and blocks of any row,
    with zero weights and NaN coefficients.
    """

    description: Description
    sources: pa.Table
    """One row a source, from `fits/LABEL`."""
    table: pa.Table
    """The rows of all those sources, in that order, from `samples/LABEL`."""

    @classmethod
    def empty(cls, description: Description, id_type: pa.DataType) -> Self:
        """The samples of no source."""
        schemas = (fits_schema(description, id_type), samples_schema(description, id_type))
        return cls(description, *(schema.empty_table() for schema in schemas))

    @classmethod
    def join(cls, pieces: Sequence["Samples"]) -> Self:
        """The sources of all the `pieces`, which share a model."""
        sources = pa.concat_tables([piece.sources for piece in pieces])
        return cls(pieces[0].description, sources, pa.concat_tables([p.table for p in pieces]))

    def __len__(self) -> int:
        return int(self.sources.num_rows)

    def __repr__(self) -> str:
        label = self.description.label
        return f"<Samples of {label!r}: {len(self):,} sources, {len(self.table):,} rows>"

    def source(self, index: int) -> "Samples":
        """The samples of one of the sources, counted from 0."""
        index = range(len(self))[index]
        start, stop = self.starts[index : index + 2]
        return Samples(self.description, self.sources.slice(index, 1), self.table[start:stop])

    def fitted(self) -> "Samples":
        """Without any sources that have no rows. An operator is given none."""
        fitted = draw_counts(self.sources) > 0
        if fitted.all():
            return self
        return Samples(self.description, self.sources.filter(fitted), self.table)

    @cached_property
    def parts(self) -> dict[str, "Samples"]:
        """A composite's parts by name, each as if it had been fitted alone."""
        found, first = {}, 0
        for part in self.description.parts:
            found[part.label], first = self._part(part, first), first + len(part.flux)
        return found

    def _part(self, part: Description, first: int) -> "Samples":
        whole = self.description
        columns = dict(zip(self.table.column_names, self.table.columns, strict=True))
        for name in (parameter.name for parameter in part.parameters[2:]):
            columns[name] = columns[f"{part.label}_{name}"]
        # Under a `variable` prior of the whole, every part varies.
        varies = part.per_exposure or not any(other.per_exposure for other in whole.parts)
        drawn = self.coefficients if varies else self.band_coefficients
        drawn = drawn[..., first : first + len(part.flux)]
        rows, inner, blocks, size = drawn.shape
        lists = {"coefficients": drawn.reshape(rows, inner * blocks * size)}
        lists["inner_weight"] = padded(self.table["inner_weight"], 0.0)
        for name, array in lists.items():
            ends = np.arange(rows + 1, dtype=np.int32) * array.shape[1]
            columns[name] = pa.ListArray.from_arrays(ends, array.ravel())
        shared: dict[str, Any] = {key: getattr(whole, key) for key in _FROM_WHOLE}
        label, varies = f"{whole.label}_{part.label}", varies and whole.per_exposure
        description = replace(part, label=label, per_exposure=varies, **shared)
        return Samples(description, self.sources, pa.table(columns))

    @cached_property
    def starts(self) -> Array:
        """(source + 1,): where each source's rows begin."""
        return np.concatenate([[0], np.cumsum(draw_counts(self.sources))])

    def repeat(self, values: Array) -> Array:
        """(row, ...): each source's value (source, ...) on each of its rows."""
        return np.repeat(values, np.diff(self.starts), axis=0)

    def total(self, values: Array) -> Array:
        """(source, ...): the sum of `values` (row, inner, ...) over each source's draws."""
        starts = self.starts[:-1] * values.shape[1]
        return np.add.reduceat(values.reshape(-1, *values.shape[2:]), starts)

    def parameter(self, name: str) -> Array:
        """(row,): a nonlinear parameter."""
        names = [parameter.name for parameter in self.description.parameters]
        if name not in names:
            label = self.description.label
            raise InputError(f"'{label}' has no parameter '{name}'. {suggest(name, names)}")
        return self.table[name].to_numpy().astype(float)

    @cached_property
    def weights(self) -> Array:
        """(row, inner): the weight of each draw; sums to 1 for a source."""
        inner = padded(self.table["inner_weight"], 0.0) if len(self.table) else np.zeros((0, 1))
        return _frozen(self.table["weight"].to_numpy()[:, None] * inner)

    @cached_property
    def coefficients(self) -> Array:
        """(row, inner, block, coefficient), in nJy. Never average these: measure each draw."""
        size = len(self.description.flux)
        if not len(self.table):
            return np.zeros((0, 1, len(self.description.bands), size))
        column = self.table["coefficients"].combine_chunks()
        inner = self.table["inner_weight"].combine_chunks().value_lengths().to_numpy()
        blocks = column.value_lengths().to_numpy() // (inner * size)
        values = column.flatten().to_numpy(zero_copy_only=False).astype(float)
        shape = (len(inner), inner.max(), blocks.max(), size)
        if values.size == np.prod(shape):
            return _frozen(values.reshape(shape))
        present = (np.arange(shape[1]) < inner[:, None])[:, :, None] & (
            np.arange(shape[2]) < blocks[:, None]
        )[:, None, :]
        result = np.full(shape, np.nan)
        result[present] = values.reshape(-1, size)
        return _frozen(result)

    @cached_property
    def band_coefficients(self) -> Array:
        """(row, inner, band, coefficient); for a variable, the mean over each band's exposures."""
        if not self.description.per_exposure:
            return self.coefficients
        rows, inner, _, size = self.coefficients.shape
        result = np.full((rows, inner, len(self.description.bands), size), np.nan)
        spans = pairwise(self.starts)
        for (start, stop), bands in zip(spans, self.sources["bands"].to_pylist(), strict=True):
            for i, band in enumerate(self.description.bands):
                if len(blocks := np.flatnonzero(np.array(bands) == band)):
                    result[start:stop, :, i] = self.coefficients[start:stop, :, blocks].mean(axis=2)
        return _frozen(result)

    @cached_property
    def flux(self) -> Array:
        """(row, inner, block), in nJy. A constant source's has the error of any assumed wings."""
        flux = np.tensordot(self.coefficients, self.description.flux, 1)
        return _frozen(flux if self.description.per_exposure else flux * self._wings[:, None, None])

    @cached_property
    def _wings(self) -> Array:
        """(row,): a draw of the total flux over the model's, by each source's `wing_error`.

        No pixel bears on it, so it is kept out of the coefficients, whose posteriors can then be
        multiplied and reweighted.
        """
        factors = np.ones(len(self.table))
        if "wing_error" not in self.sources.column_names:
            return factors
        columns = (self.sources[name].to_pylist() for name in ("wing_error", "row"))
        for (start, stop), error, row in zip(pairwise(self.starts), *columns, strict=True):
            if error and stop > start:
                weights = self.weights[start:stop].sum(axis=1)
                deviates = np.random.default_rng(row).standard_normal(stop - start)
                factors[start:stop] += error * (deviates - weights @ deviates)
        return factors

    def band_flux(self, band: str) -> Array:
        """(row, inner), in nJy; for a variable, the mean over the band's exposures."""
        bands = self.description.bands
        if band not in bands:
            raise InputError(f"the run has no band '{band}'. {suggest(band, bands)}")
        coefficients = self.band_coefficients[:, :, bands.index(band)]
        return np.tensordot(coefficients, self.description.flux, 1) * self._wings[:, None]

    def magnitude(self, band: str) -> Array:
        """(row, inner): the AB magnitude of `band_flux`; NaN where that is not positive."""
        return self.to_magnitude(self.band_flux(band))

    @staticmethod
    def to_magnitude(flux: Array) -> Array:
        """The AB magnitude of a flux in nJy; NaN where that is not positive."""
        return NANOJANSKY_MAGNITUDE - 2.5 * np.log10(np.where(flux > 0, flux, np.nan))

    @cached_property
    def _curve_flux(self) -> Array:
        """A variable's `flux`, with each draw less its error in the scale of each band's curve."""
        if not len(self.table) or "scale_weights" not in self.sources.column_names:
            return self.flux
        flux, means = self.flux.copy(), self.summarize(self.flux).mean
        lists = (self.sources[name].to_pylist() for name in ("bands", "scale_weights"))
        for span, mean, bands, weights in zip(pairwise(self.starts), means, *lists, strict=True):
            for band in set(bands) if weights else ():
                own = np.flatnonzero(np.array(bands) == band)
                draws = flux[slice(*span)]
                scale = (draws[..., own] - mean[own]) @ np.array(weights)[own]
                draws[..., own] -= scale[..., None] * mean[own]
        return flux

    @cached_property
    def light_curves(self) -> pa.Table:
        """One row for each exposure of each source, for a variable."""
        if not self.description.per_exposure:
            label = self.description.label
            raise InputError(f"'{label}' has no light curves: its coefficients are not 'variable'.")
        lists = [self.sources[name].combine_chunks() for name in ("exposures", "bands", "mjd")]
        mean, std, _ = self.summarize(self._curve_flux)
        present = np.arange(mean.shape[1]) < lists[0].value_lengths().to_numpy()[:, None]
        ids = self.sources["id"].take(np.nonzero(present)[0])
        fields = [
            self.sources.field("id"),
            field("model", pa.string(), "", "the model's label"),
            field("exposure", pa.int32(), "", "the exposure's row, from 0"),
            field("band", pa.string(), "", "its band"),
            field("mjd", pa.float64(), "d", "its middle, as an MJD"),
            field("flux", pa.float64(), "nJy", "the flux on this exposure"),
            field(
                "flux_err", pa.float64(), "nJy", "its error, less any that only scales the curve"
            ),
        ]
        exposures, bands, mjd = (column.flatten() for column in lists)
        reals = (mjd.to_numpy(zero_copy_only=False), mean[present], std[present])
        arrays = [ids, pa.repeat(self.description.label, len(ids)), exposures, bands]
        arrays += [pa.array(values, from_pandas=True) for values in reals]
        return pa.table(arrays, schema=pa.schema(fields))

    @property
    def is_extended(self) -> bool:
        """Whether the model has a size and a shape, as a point has not."""
        return drawing.is_extended(self.description)

    def fourier(self, kx: Array, ky: Array, *, rows: Array | None = None) -> Array:
        """(row, inner, band, *kx.shape): each draw's Fourier transform in nJy, about its own
        position and before any PSF. Wavenumbers are radians an arcsec, west and north.

        Like `image`, it needs the model's plugin unless the model has a stored basis. Ask for
        one source at a time, or for some `rows`: the result is large.
        """
        modes = np.array([np.ravel(kx), np.ravel(ky)], float)
        found = self._drawn(partial(drawing.transforms, modes=modes), rows)
        return found.reshape(*found.shape[:3], *np.shape(kx))

    def image(self, side: int, scale: float, seeing: float, *, rows: Array | None = None) -> Array:
        """(row, inner, band, side, side): each draw in nJy a pixel of `scale` arcsec, centred on
        its position, with x west and y north. The PSF is a Gaussian of FWHM `seeing` arcsec."""
        if not (side > 0 and seeing >= 2 * scale > 0):
            raise InputError(
                "an image needs a positive size, and a `seeing` of two pixels or more."
            )
        blur = seeing / scale / FWHM_PER_SIGMA
        return self._drawn(partial(drawing.images, side=side, scale=scale, blur=blur), rows)

    def _drawn(self, draw: Callable[..., Array], rows: Array | None) -> Array:
        if self.parts:
            return reduce(np.add, (part._drawn(draw, rows) for part in self.parts.values()))
        description, chosen = self.description, slice(None) if rows is None else rows
        own = description.parameters[: description.n_model_parameters]
        values = np.column_stack([self.parameter(parameter.name) for parameter in own])
        return draw(description, values[chosen], self.band_coefficients[chosen])

    def per_draw(self, values: Array) -> Array:
        """(row, inner): `values`, which has one number for each row or for each draw."""
        values, shape = np.asarray(values, dtype=float), self.weights.shape
        if values.shape not in (shape, shape[:1], (shape[0], 1)):
            raise InputError(
                f"expected one number for each row or each draw, of shape {shape[:1]} or {shape}, "
                f"not an array of shape {values.shape}."
            )
        return np.broadcast_to(values[:, None] if values.ndim == 1 else values, shape)

    def summarize(self, values: Array) -> Summary:
        """The mean and deviation for each source of `values`, (row,) or (row, inner, ...)."""
        values, weights = self._weighted(values)
        kept = self.total(weights)
        norm = np.where(kept > 0, kept, np.nan)
        mean = self.total(weights * values) / norm
        variance = self.total(weights * (values - self.repeat(mean)[:, None]) ** 2) / norm
        return Summary(mean, np.sqrt(variance), (1 - kept).clip(0))

    def quantiles(self, values: Array, levels: Sequence[float]) -> Array:
        """(source, ..., level): quantiles of `values`, over the draws on which it is finite."""
        if not all(0 <= level <= 1 for level in levels):
            raise InputError(f"quantiles are from 0 to 1, not {list(levels)}.")
        values, weights = self._weighted(values)
        result = np.full((len(self), *values.shape[2:], len(levels)), np.nan)
        for source, (start, stop) in enumerate(pairwise(self.starts)):
            for element in np.ndindex(values.shape[2:]):
                place = (slice(start, stop), slice(None), *element)
                counted = weights[place] > 0
                value, weight = values[place][counted], weights[place][counted]
                if len(value):
                    order = np.argsort(value)
                    middles = (np.cumsum(weight[order]) - weight[order] / 2) / weight.sum()
                    result[(source, *element)] = np.interp(levels, middles, value[order])
        return result

    def covariance(self, values: Array) -> Array:
        """(source, n, n), of `values` (row, inner, n), over the draws on which all are finite.

        An element that is finite on none of a source's draws, such as a missing band, is NaN
        and leaves the others as they are.
        """
        values, weights = self._weighted(values)
        size = values.shape[2]
        result = np.full((len(self), size, size), np.nan)
        for source, (start, stop) in enumerate(pairwise(self.starts)):
            value, weight = (a[start:stop].reshape(-1, size) for a in (values, weights))
            present = np.flatnonzero(weight.any(axis=0))
            if len(present) and (weight := weight[:, present].min(axis=1)).any():
                matrix = np.cov(value[:, present].T, aweights=weight, ddof=0)
                result[source][np.ix_(present, present)] = matrix
        return result

    def _weighted(self, values: Array) -> tuple[Array, Array]:
        """Values and weights, both (row, inner, ...) and 0 where a value is not finite."""
        values, weights = np.asarray(values, dtype=float), self.weights
        values = values[:, None] if values.ndim == 1 else values
        if values.shape[:2] == (len(weights), 1):
            weights = (weights @ np.ones(weights.shape[1]))[:, None]
        elif values.shape[:2] != weights.shape:
            raise InputError(
                f"a quantity needs the shape (row,) or (row, inner, ...), where (row, inner) is "
                f"{weights.shape}; this one has the shape {values.shape}."
            )
        weights = weights.reshape(weights.shape + (1,) * (values.ndim - 2))
        if (finite := np.isfinite(values)).all():
            return values, np.broadcast_to(weights, values.shape)
        return np.where(finite, values, 0.0), weights * finite


def _frozen(array: Array) -> Array:
    """`array`, read-only: every operator is given the same one."""
    array.flags.writeable = False
    return array


def draw_counts(fits: pa.Table) -> Array:
    """(source,): each source's number of rows among the samples."""
    return fits["n_draws"].fill_null(0).to_numpy().astype(np.int64)


def padded(column: pa.ChunkedArray, fill: float = np.nan) -> Array:
    """A column of lists of numbers as a rectangular array."""
    lists = column.combine_chunks()
    lengths = lists.value_lengths().fill_null(0).to_numpy()
    values = lists.flatten().to_numpy(zero_copy_only=False).astype(float)
    shape = (len(lengths), lengths.max(initial=0))
    if values.size == shape[0] * shape[1]:
        return values.reshape(shape)
    result = np.full(shape, fill)
    result[np.arange(shape[1]) < lengths[:, None]] = values
    return result
