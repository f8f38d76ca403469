"""Quick measurements on pixels, which set the scale of a fit and never its result."""

import math

import numpy as np

from epochfit.arrays import Array
from epochfit.render.fastmath import f32, gaussian
from epochfit.render.jit import kernel

# The variance of a uniformly lit sample: no image is sharper.
FLOOR = 1 / 12


@kernel
def adaptive_moments(image: Array, moments: Array) -> tuple[float, float, float, float, float]:
    """(x, y, xx, xy, yy) of the Gaussian that best fits `image`, in samples, from a guess at
    those `moments`. x is NaN if none fits."""
    ny, nx = image.shape
    x0, y0, xx, xy, yy = moments[0], moments[1], moments[2], moments[3], moments[4]
    for _ in range(40):
        det = xx * yy - xy * xy
        a, b, c = yy / det, -2 * xy / det, xx / det
        s = sx = sy = sxx = sxy = syy = 0.0
        reach_x, reach_y = 4.5 * math.sqrt(xx), 4.5 * math.sqrt(yy)
        for j in range(max(int(y0 - reach_y), 0), min(int(y0 + reach_y) + 2, ny)):
            for i in range(max(int(x0 - reach_x), 0), min(int(x0 + reach_x) + 2, nx)):
                x, y = i - x0, j - y0
                w = image[j, i] * gaussian(f32(a * x * x + b * x * y + c * y * y))
                s, sx, sy = s + w, sx + w * x, sy + w * y
                sxx, sxy, syy = sxx + w * x * x, sxy + w * x * y, syy + w * y * y
        if not s > 0:
            return np.nan, y0, xx, xy, yy
        x0, y0 = x0 + 1.5 * sx / s, y0 + 1.5 * sy / s
        new_xx, new_yy = max(2 * sxx / s, 2 * FLOOR), max(2 * syy / s, 2 * FLOOR)
        change = abs(new_xx / xx - 1) + abs(new_yy / yy - 1) + (abs(sx) + abs(sy)) / s
        xx, yy = new_xx, new_yy
        xy = min(max(2 * sxy / s, -0.95 * math.sqrt(xx * yy)), 0.95 * math.sqrt(xx * yy))
        if change < 1e-4:
            break
    return x0, y0, xx, xy, yy


@kernel
def sum_rings(
    pixels: Array, weights: Array, origin: Array, jacobian: Array, width: float, sums: Array
) -> None:
    """Add Σ w z, Σ w and the pixel count to `sums` (3, ring, octant), for rings `width` apart."""
    for j in range(pixels.shape[0]):
        for i in range(pixels.shape[1]):
            x = jacobian[0, 0] * (i - origin[0]) + jacobian[0, 1] * (j - origin[1])
            y = jacobian[1, 0] * (i - origin[0]) + jacobian[1, 1] * (j - origin[1])
            ring = int(math.sqrt(x * x + y * y) / width)
            if weights[j, i] > 0 and ring < sums.shape[1]:
                # Opposite octants differ by 4.
                octant = 4 * (y < 0) + 2 * (x * y < 0) + (abs(x) < abs(y))
                sums[0, ring, octant] += weights[j, i] * pixels[j, i]
                sums[1, ring, octant] += weights[j, i]
                sums[2, ring, octant] += 1
