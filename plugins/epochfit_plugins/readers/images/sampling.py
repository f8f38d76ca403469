"""A sample of an exposure's pixels, whose size is bounded."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from epochfit.plugin import Array
from epochfit_plugins.estimators.patches import spans
from epochfit_plugins.readers.fits.blocks import Window
from epochfit_plugins.readers.images.pixels import Pixels

GIVEN_SKY_CELLS = 4  # patches along an axis, to check a sky that was given
CHECK_CELLS = 2  # and only to check the stored values


@dataclass(frozen=True)
class Sample:
    """Evenly spread patches of an image, side by side. A small image is there whole."""

    values: Array
    weights: Array
    x: Array
    """The image's column for each of the sample's."""
    y: Array
    shape: tuple[int, int]
    """The image's."""

    @classmethod
    def of(cls, pixels: Pixels, cells: int) -> "Sample":
        y, x = (np.r_[tuple(spans(length, cells))] for length in pixels.image.shape)
        values, weights = side_by_side(pixels.read, pixels.image.shape, cells)
        return cls(values, weights, x, y, pixels.image.shape)


def patches(
    read: Callable[[list[Window]], Sequence[Array]], shape: tuple[int, int], cells: int
) -> list[Array]:
    """As `side_by_side`, but each plane is (patch, y, x)."""
    rows, columns = (spans(length, cells) for length in shape)
    height = rows[0].stop - rows[0].start
    windows = [(row, column) for row in rows for column in columns]
    return [flat.reshape(len(windows), height, -1) for flat in read(windows)]


def side_by_side(
    read: Callable[[list[Window]], Sequence[Array]], shape: tuple[int, int], cells: int
) -> list[Array]:
    """Each plane that `read` gives, in up to `cells` evenly spread patches along each axis."""
    rows = len(spans(shape[0], cells))
    return [
        each.reshape(rows, -1, *each.shape[1:]).swapaxes(1, 2).reshape(rows * each.shape[1], -1)
        for each in patches(read, shape, cells)
    ]


def typical_noise(weights: Array) -> float:
    """The usual sigma of a pixel, by the map; NaN if all are bad."""
    weights = weights[weights > 0]
    return (
        float(np.median(weights[:: len(weights) // 5000 | 1])) ** -0.5 if weights.size else np.nan
    )
