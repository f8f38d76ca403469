"""Pixels that hold no data, though no mask says so: filled borders and gaps, and clipped peaks."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from epochfit.plugin import Array
from epochfit_plugins.readers.fits.blocks import Window

MIN_RUN = 5  # equal pixels in a line; the top of a star can have fewer by chance
CHANCE = 1e-8  # that noise starts such a run at a pixel: about once in a hundred large images
RARE = 1e-3  # A value that fewer of the real pixels have can be dropped without biasing a flux.
MAX_VALUES = 4  # An image has a fill value or two. Many are the steps of a smooth image.
_MIN_PAIRS = 100
_PEAK = 20  # sigma above the sky, where several equal pixels are no accident
# Of the noise in the map. Below it the image is a model with no noise, whose flat parts are data.
_LEAST_SCATTER = 0.3


@dataclass(frozen=True)
class Fills:
    """Stored values that stand for no data."""

    anywhere: tuple[float, ...] = ()
    in_runs: tuple[float, ...] = ()
    """Those that real pixels have too, as in an image of whole numbers."""
    run: int = MIN_RUN

    def find(self, values: Array, windows: Sequence[Window]) -> Array:
        """Which of the `windows`' flattened and joined `values` hold no data."""
        filled = np.zeros(len(values), bool)
        for fill in self.anywhere:
            filled |= values == fill
        start = 0
        for rows, columns in windows if self.in_runs else ():
            shape = (rows.stop - rows.start, columns.stop - columns.start)
            part = slice(start, start := start + math.prod(shape))
            for fill in self.in_runs:
                filled[part] |= _in_runs(values[part].reshape(shape) == fill, self.run).ravel()
        return filled


def find_fills(sample: Array, edges: Sequence[Array], noise: float) -> tuple[Fills, list[float]]:
    """An image's fill values, and those of them that were seen. Zero is suspected even if unseen.

    `sample` and `edges` are parts of the image as stored, with NaN at pixels known to be bad.
    `noise` is a pixel's, by the map.
    """
    steps = np.diff(sample, axis=1)
    changes = np.abs(steps[np.abs(steps) > 0])
    if len(changes) < _MIN_PAIRS or np.median(changes) < _LEAST_SCATTER * noise:
        return Fills(), []
    # A value's share of the pixels is the chance that it continues a run.
    lone = sample[np.isfinite(sample) & ~_repeated(sample, MIN_RUN)]
    commonest = np.unique(lone[:: len(lone) // 20000 | 1], return_counts=True)[1]
    chance = min(max(commonest.max() / commonest.sum(), RARE), 0.99)
    # With so few counts, long runs of zero are data.
    if max(chance, _share_of_zeros(sample)) > 0.25:
        return Fills(), []
    run = max(MIN_RUN, 1 + math.ceil(math.log(CHANCE) / math.log(chance)))
    repeated = np.concatenate([part[_repeated(part, run)] for part in (sample, *edges)])
    values, counts = np.unique(repeated, return_counts=True)
    seen = values[np.argsort(-counts)[:MAX_VALUES]].tolist()
    rare = [fill for fill in dict.fromkeys([*seen, 0.0]) if np.mean(lone == fill) < RARE]
    top = float(np.nanmax(sample))
    if np.count_nonzero(sample == top) >= MIN_RUN and top > np.median(lone) + _PEAK * noise:
        seen, rare = sorted({*seen, top}), sorted({*rare, top})
    return Fills(tuple(rare), tuple(fill for fill in seen if fill not in rare), run), seen


def _share_of_zeros(sample: Array) -> float:
    """Among the neighbours of other values. A filled area has few, and sparse photons have many."""
    after = sample[:, 1:][np.isfinite(sample[:, :-1]) & (sample[:, :-1] != 0)]
    return float(np.sum(after == 0)) / max(int(np.isfinite(after).sum()), 1)


def _in_runs(marked: Array, run: int) -> Array:
    """The `marked` pixels that are among `run` or more in a row or a column."""
    return _in_runs_along(marked, run, 0) | _in_runs_along(marked, run, 1)


def _in_runs_along(marked: Array, run: int, axis: int) -> Array:
    middles = ndimage.minimum_filter1d(marked, run | 1, axis, mode="constant")
    return ndimage.maximum_filter1d(middles, run | 1, axis) if middles.any() else middles


def _repeated(values: Array, run: int) -> Array:
    """The pixels that are among `run` or more equal ones in a row or a column."""
    found = np.zeros(values.shape, bool)
    for lines, marks in ((values, found), (values.T, found.T)):
        ties = lines[1:] == lines[:-1]
        if ties.any():
            ties = _in_runs_along(ties, run - 1, 0)
            marks[1:] |= ties
            marks[:-1] |= ties
    return found
