"""Filters on whole images."""

import numpy as np

from epochfit.arrays import Array
from epochfit.render.jit import kernel


def smoothed(values: Array, width: float) -> Array:
    """Filtered on the last two axes by a Gaussian of sigma `width`, which keeps the variance of
    white noise. NaN counts as 0. The result is in float32."""
    reach = np.arange(-int(3 * width + 1), int(3 * width + 1) + 1)
    taps = np.exp(-0.5 * (reach / width) ** 2)
    taps = (taps / np.linalg.norm(taps)).astype(np.float32)
    images = np.array(values, np.float32, order="C")
    for image in images.reshape(-1, *images.shape[-2:]):
        _filter_both_axes(image, taps)
    return images


@kernel
def _filter_both_axes(image: Array, taps: Array) -> None:
    """In place, with zeros beyond the edges and in place of NaN."""
    (ny, nx), half = image.shape, len(taps) // 2
    along, padded = np.zeros((ny, nx), np.float32), np.zeros(nx + 2 * half, np.float32)
    for y in range(ny):
        for x in range(nx):
            padded[x + half] = 0 if np.isnan(image[y, x]) else image[y, x]
        for tap in range(len(taps)):
            source, target, weight = padded[tap:], along[y], taps[tap]
            for x in range(nx):
                target[x] += weight * source[x]
    for y in range(ny):
        target = image[y]
        for x in range(nx):
            target[x] = 0
        for row in range(max(y - half, 0), min(y + half + 1, ny)):
            source, weight = along[row], taps[row - y + half]
            for x in range(nx):
                target[x] += weight * source[x]


def local_maxima(image: Array, threshold: float | Array) -> tuple[Array, Array]:
    """The rows and columns of the pixels over a `threshold` that no neighbour exceeds."""
    (ny, nx), (y, x) = image.shape, np.divmod(np.flatnonzero(image > threshold), image.shape[1])
    for dy, dx in ((0, 1), (0, -1), (1, 0), (-1, 0), (1, 1), (1, -1), (-1, 1), (-1, -1)):
        if not len(y):
            break
        top = image[y, x] >= image[(y + dy).clip(0, ny - 1), (x + dx).clip(0, nx - 1)]
        y, x = y[top], x[top]
    return y, x


def cell_means(values: Array, used: Array, cell: int) -> tuple[Array, Array]:
    """The mean of the `used` pixels in each square cell, or 0, and their count.

    The last cell along each axis may be cut short.
    """
    sums = np.zeros((2, *(-(-side // cell) for side in values.shape)))
    _add_to_cells(np.ascontiguousarray(values), np.ascontiguousarray(used), cell, sums)
    return sums[0] / np.maximum(sums[1], 1), sums[1]


@kernel
def _add_to_cells(values: Array, used: Array, cell: int, sums: Array) -> None:
    for y in range(values.shape[0]):
        for column in range(sums.shape[2]):
            total, count = 0.0, 0
            for x in range(column * cell, min((column + 1) * cell, values.shape[1])):
                total += values[y, x] if used[y, x] else 0.0
                count += used[y, x]
            sums[0, y // cell, column] += total
            sums[1, y // cell, column] += count


def corner_differences(values: Array, lag: int) -> Array:
    """Half the alternating sum of the corners of each square of side `lag`, on the last two axes.

    White noise keeps its variance, and smooth light all but vanishes.
    """
    across = values[..., lag:] - values[..., :-lag]
    return (across[..., lag:, :] - across[..., :-lag, :]) / 2
