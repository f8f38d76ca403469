"""Draws finely sampled PSFs on a star's pixels, with their derivatives."""

import math

import numpy as np

from epochfit.arrays import Array
from epochfit.render.jit import kernel

# Lanczos's reach, in samples. The first shifts a well sampled PSF to 1e-4 of its peak.
EXACT, ROUGH = 8, 3


@kernel
def _taps(side: int, oversampling: float, half: int, offset: float, reach: int) -> Array:
    """(2, pixel, sample): what takes a PSF's `side` samples along one axis to a stamp's pixels, for
    a star at `offset` from its middle; and the derivative of that by the offset."""
    out = np.zeros((2, 2 * half + 1, side), np.float32)
    weights, known = np.empty((2, 2 * reach)), -1.0
    for pixel in range(2 * half + 1):
        place = (pixel - half - offset) * oversampling + (side - 1) / 2
        below = math.floor(place)
        if abs(place - below - known) > 1e-9:
            known = place - below
            for sign in range(2):
                total = 0.0
                for tap in range(2 * reach):
                    x = math.pi * (known + reach - 1 - tap + 1e-3 * (2 * sign - 1)) + 1e-12
                    weights[sign, tap] = math.sin(x) * math.sin(x / reach) / (x * x)
                    total += weights[sign, tap]
                for tap in range(2 * reach):
                    weights[sign, tap] *= oversampling / total
        for tap in range(max(reach - 1 - below, 0), min(side + reach - 1 - below, 2 * reach)):
            low, high = weights[0, tap], weights[1, tap]
            out[0, pixel, below + 1 - reach + tap] = (low + high) / 2
            out[1, pixel, below + 1 - reach + tap] = (low - high) / 2e-3 * oversampling
    return out


def draw_points(samples: Array, oversampling: float, half: int, offsets: Array) -> Array:
    """(point, 3, side, side): points of unit flux at `offsets` (point, 2), and the derivatives of
    each by its x and y. The PSF's `samples` have unit sum. The first point is the most exact."""
    samples, side = np.asarray(samples, np.float32), 2 * half + 1
    (ny, nx), out = samples.shape, np.empty((len(offsets), 3, side, side), np.float32)
    for point, (x, y) in enumerate(offsets.tolist()):
        reach = ROUGH if point else EXACT
        down = _taps(ny, float(oversampling), half, y, reach).reshape(2 * side, ny)
        across = _taps(nx, float(oversampling), half, x, reach)
        rows = down @ samples
        np.matmul(rows.reshape(2, side, nx), across[0].T, out=out[point, ::2])
        np.matmul(rows[:side], across[1].T, out=out[point, 1])
    return out


def draw_images(images: Array, oversampling: float, half: int, offset: Array) -> Array:
    """(image, side, side): many `images` that are sampled as a PSF is, at one `offset`."""
    count, ny, nx = images.shape
    across = _taps(nx, float(oversampling), half, float(offset[0]), EXACT)[0]
    down = _taps(ny, float(oversampling), half, float(offset[1]), EXACT)[0]
    return down @ (images.reshape(-1, nx) @ across.T).reshape(count, ny, -1)


def distortions(point: Array, offset: Array) -> Array:
    """(3, side, side): how one of `draw_points` changes with its ln size and its two shears."""
    image, by_x, by_y = point
    reach = np.arange(len(image)) - len(image) // 2
    x, y = reach - offset[0], reach[:, None] - offset[1]
    return np.array([x * by_x + y * by_y - 2 * image, x * by_x - y * by_y, y * by_x + x * by_y])
