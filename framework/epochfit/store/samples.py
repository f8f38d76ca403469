"""Stored samples as arrays: what an operator is given."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from epochfit.arrays import Array
from epochfit.store.format import Description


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

    def __len__(self) -> int:
        return int(self.sources.num_rows)

    @cached_property
    def starts(self) -> Array:
        """(source + 1,): where each source's rows begin."""
        return np.concatenate([[0], np.cumsum(self.sources["n_draws"].to_numpy())])

    def parameter(self, name: str) -> Array:
        """(row,): a nonlinear parameter."""
        return self.table[name].to_numpy().astype(float)

    @cached_property
    def weights(self) -> Array:
        """(row, inner): the weight of each draw; sums to 1 for a source."""
        inner = padded(self.table["inner_weight"], 0.0)
        return self.table["weight"].to_numpy()[:, None] * inner

    @cached_property
    def coefficients(self) -> Array:
        """(row, inner, block, coefficient), in nJy. Never average these: measure each draw."""
        column = self.table["coefficients"].combine_chunks()
        size = len(self.description.flux)
        inner = self.table["inner_weight"].combine_chunks().value_lengths().to_numpy()
        blocks = column.value_lengths().to_numpy() // (inner * size)
        values = column.flatten().to_numpy().astype(float)
        shape = (len(inner), inner.max(), blocks.max(), size)
        if values.size == np.prod(shape):
            return values.reshape(shape)
        present = (np.arange(shape[1]) < inner[:, None])[:, :, None] & (
            np.arange(shape[2]) < blocks[:, None]
        )[:, None, :]
        result = np.full(shape, np.nan)
        result[present] = values.reshape(-1, size)
        return result

    @cached_property
    def flux(self) -> Array:
        """(row, inner, block), in nJy."""
        return self.coefficients @ self.description.flux

    def summarize(self, values: Array) -> Summary:
        """The mean and deviation for each source of `values`, (row,) or (row, inner, ...)."""
        values = values[:, None] if values.ndim == 1 else values
        weights = self.weights.reshape(self.weights.shape + (1,) * (values.ndim - 2))
        finite = np.isfinite(values)
        weights, values = weights * finite, np.where(finite, values, 0.0)

        def total(terms: Array) -> Array:
            return np.add.reduceat(terms, self.starts[:-1]).sum(axis=1)

        kept = total(weights)
        norm = np.where(kept > 0, kept, np.nan)
        mean = total(weights * values) / norm
        deviation = values - np.repeat(mean, np.diff(self.starts), axis=0)[:, None]
        return Summary(mean, np.sqrt(total(weights * deviation**2) / norm), (1 - kept).clip(0))


def padded(column: pa.ChunkedArray, fill: float = np.nan) -> Array:
    """A column of lists of numbers as a rectangular array."""
    lists = column.combine_chunks()
    lengths = lists.value_lengths().fill_null(0).to_numpy()
    result = np.full((len(lengths), lengths.max(initial=0)), fill)
    result[np.arange(result.shape[1]) < lengths[:, None]] = lists.flatten().to_numpy(False)
    return result
