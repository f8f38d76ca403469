"""Moves a source's stamps to and from the scene's pixels, and looks at its light on them.

A tile's *planes* are one float32 array ([data, weight, model], pixel), which holds a window of
each exposure end to end. Each row of the `windows` is where one starts, and its nx and ny.
"""

import math

import numpy as np

from epochfit.arrays import Array
from epochfit.render.fastmath import f32, gaussian
from epochfit.render.jit import kernel

DATA, WEIGHT, MODEL = 0, 1, 2


@kernel
def gather(
    planes: Array, windows: Array, corners: Array, light: Array, electron: Array, floor: float
) -> tuple[Array, Array]:
    """The data less every other source's light, and their weights; each (exposure, pixel).

    `light` (exposure, ny, nx) is this source's, on stamps that start at the `corners`. The errors
    gain the model's photon noise, at `electron` nJy an electron, and a share `floor` of the model.
    """
    count, ny, nx = light.shape
    data, weights = np.zeros((count, ny * nx), f32), np.zeros((count, ny * nx), f32)
    for e in range(count):
        (start, width, height), (x, y) = windows[e], corners[e]
        left, right = max(-x, 0), min(width - x, nx)
        photon, square = f32(electron[e]), f32(floor * floor)
        for row in range(max(-y, 0), min(height - y, ny) if left < right else 0):
            first, to = start + (y + row) * width + x + left, row * nx + left
            z, w, m = planes[DATA, first:], planes[WEIGHT, first:], planes[MODEL, first:]
            own, values, worth = light[e, row, left:], data[e, to:], weights[e, to:]
            for i in range(right - left):
                values[i] = z[i] - m[i] + own[i]
                worth[i] = w[i] / (
                    f32(1) + w[i] * (max(m[i], f32(0)) * photon + square * m[i] ** 2)
                )
    return data, weights


@kernel
def scatter(model: Array, windows: Array, corners: Array, light: Array) -> None:
    """Add `light` (exposure, ny, nx) to the plane of the `model`."""
    count, ny, nx = light.shape
    for e in range(count):
        (start, width, height), (x, y) = windows[e], corners[e]
        left, right = max(-x, 0), min(width - x, nx)
        for row in range(max(-y, 0), min(height - y, ny) if left < right else 0):
            target, own = model[start + (y + row) * width + x + left :], light[e, row, left:]
            for i in range(right - left):
                target[i] += own[i]


@kernel
def ring_profile(
    light: Array, noise: Array, centres: Array, jacobians: Array, width: float, rings: int
) -> Array:
    """(2, ring): the `light` (exposure, ny, nx) in rings of this `width` on the sky, over the
    `noise` of each exposure, and averaged over those. First is its highest value, then its sum."""
    count, ny, nx = light.shape
    out, highest, ring = np.zeros((2, rings)), np.zeros(rings + 1), np.zeros(nx, np.uint32)
    total = np.zeros(rings + 1)
    for e in range(count):
        j, scale = jacobians[e], 1 / (noise[e] * count)
        a, b, c, d = j[0, 0] / width, j[0, 1] / width, j[1, 0] / width, j[1, 1] / width
        for row in range(ny):
            y, values = row - centres[e, 1], light[e, row]
            for i in range(nx):
                x = i - centres[e, 0]
                ring[i] = min(math.sqrt((a * x + b * y) ** 2 + (c * x + d * y) ** 2), rings)
            for i in range(nx):
                highest[ring[i]] = max(highest[ring[i]], abs(values[i]))
                total[ring[i]] += abs(values[i])
        for r in range(rings):
            out[0, r] += highest[r] * scale
            out[1, r] += total[r] * scale
            highest[r] = total[r] = 0.0
    return out


@kernel
def point_significance(
    data: Array, weights: Array, nx: int, origin: Array, to_pixels: Array, widths: Array, at: Array
) -> Array:
    """(place,): the S/N of a point at each offset `at` (place, 2), through Gaussian PSFs of these
    `widths`. `data` and `weights` are (exposure, pixel)."""
    ny, out = data.shape[1] // nx, np.zeros(len(at))
    for n in range(len(at)):
        signal = weight = 0.0
        for e in range(len(data)):
            m, half, sharpness = to_pixels[e], 2.5 * widths[e] + 0.5, f32(widths[e] ** -2)
            x = origin[e, 0] + m[0, 0] * at[n, 0] + m[0, 1] * at[n, 1]
            y = origin[e, 1] + m[1, 0] * at[n, 0] + m[1, 1] * at[n, 1]
            left, right = max(int(x - half + 1), 0), min(int(x + half + 1), nx)
            for row in range(max(int(y - half + 1), 0), min(int(y + half + 1), ny)):
                z, w = data[e, row * nx + left :], weights[e, row * nx + left :]
                first, square = f32(left - x), f32((row - y) ** 2)
                along = total = f32(0)
                for i in range(right - left):
                    g = sharpness * gaussian(((first + f32(i)) ** 2 + square) * sharpness)
                    along += g * w[i] * z[i]
                    total += g * w[i] * g
                signal, weight = signal + float(along), weight + float(total)
        out[n] = signal / math.sqrt(weight) if weight > 0 else 0.0
    return out


@kernel
def bin_residuals(
    planes: Array, window: Array, electron: float, maps: Array, block: int, sums: Array
) -> None:
    """Add one `window` to the nearest cells of a grid on the sky.

    `maps` (row, column, 2, [1, x, y]) take each `block` of its pixels to that grid. `sums` (3, ny,
    nx) gain the weighted residuals and model, times a pixel's area in cells; and the weights, times
    the square of that.
    """
    (start, width, height), (_, ny, nx) = window, sums.shape
    for y in range(height):
        first = start + y * width
        z, w, m = planes[DATA, first:], planes[WEIGHT, first:], planes[MODEL, first:]
        for left in range(0, width, block):
            a = maps[y // block, left // block]
            area = abs(a[0, 1] * a[1, 2] - a[0, 2] * a[1, 1])
            for x in range(left, min(left + block, width)):
                column = a[0, 0] + a[0, 1] * x + a[0, 2] * y + 0.5
                row = a[1, 0] + a[1, 1] * x + a[1, 2] * y + 0.5
                if 0 <= column < nx and 0 <= row < ny:
                    weight = area * w[x] / (1 + w[x] * max(m[x], 0) * electron)
                    sums[0, int(row), int(column)] += weight * (z[x] - m[x])
                    sums[1, int(row), int(column)] += weight * m[x]
                    sums[2, int(row), int(column)] += weight * area
