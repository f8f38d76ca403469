"""Evenly spread patches, which stand for an image of any size at a bounded cost."""

import numpy as np

from epochfit.plugin import Array

PATCH = 64  # pixels: the side of a patch, whose mean is good to 0.016 of the noise
PATCHES = 8  # along an axis, to estimate the sky or the noise


def spans(length: int, count: int) -> list[slice]:
    """Where `count` patches lie along an axis. A short axis is taken whole."""
    if length <= count * PATCH:
        return [slice(0, length)]
    starts = ((np.arange(count) + 0.5) * length / count - PATCH / 2).astype(int)
    return [slice(start, start + PATCH) for start in starts.tolist()]


def patches_of(image: Array, count: int) -> Array:
    """(patch, y, x): up to `count` along each axis."""
    rows, columns = (spans(length, count) for length in image.shape)
    return np.array([image[row, column] for row in rows for column in columns])
