"""The sums of the normal equations, in float64: a bright star's χ² is about 1e6."""

import numpy as np

from epochfit.arrays import Array
from epochfit.kernels.jit import kernel

# With more products than this, BLAS beats the plain loops.
LOOP_LIMIT = 48
# With more functions than this, whole images in float64 no longer fit in cache; tiles do.
MANY_FUNCTIONS, TILE = 8, 256


@kernel
def normal_products(matrix: Array, weights: Array, vectors: Array) -> tuple[Array, Array]:
    """Aᵀ W A (draw, plane, function, function) and Aᵀ W V (draw, plane, function, vector).

    `matrix` is float32 (plane or 1, draw, function, pixel), `weights` (plane, pixel) and
    `vectors` float32 (plane, vector, pixel).
    """
    _, n_draws, n, n_pixels = matrix.shape
    n_planes, m, _ = vectors.shape
    gram, projection = np.empty((n_draws, n_planes, n, n)), np.empty((n_draws, n_planes, n, m))
    step = min(max(1, 32 // n) if m > 12 else 1, n_draws)
    plain, weighted = np.empty((n, n_pixels)), np.empty((step * n, n_pixels))
    doubles, block = np.empty((m, n_pixels)), np.empty((step * n, m))
    for plane in range(n_planes):
        w, own = weights[plane], matrix[plane % len(matrix)]
        for v in range(m):
            source, copy = vectors[plane, v], doubles[v]
            for i in range(n_pixels):
                copy[i] = source[i]
        for first in range(0, n_draws, step):
            count = min(step, n_draws - first)
            for b in range(count):
                for f in range(n):
                    source, copy, scaled = own[first + b, f], plain[f], weighted[b * n + f]
                    for i in range(n_pixels):
                        copy[i] = source[i]
                        scaled[i] = source[i] * w[i]
                _inner(weighted[b * n : (b + 1) * n], plain, gram[first + b, plane])
            _inner(weighted[: count * n], doubles, block[: count * n])
            for row in range(count * n):
                for v in range(m):
                    projection[first + row // n, plane, row % n, v] = block[row, v]
    return gram, projection


@kernel
def tiled_products(matrix: Array, weights: Array, vectors: Array) -> tuple[Array, Array]:
    """`normal_products`, a tile of pixels at a time."""
    _, n_draws, n, n_pixels = matrix.shape
    n_planes, m, _ = vectors.shape
    sums, block = np.zeros((n_draws, n_planes, n, n + m)), np.empty((n, n + m))
    plain, weighted = np.zeros((n + m, TILE)), np.zeros((n, TILE))
    for plane in range(n_planes):
        for b in range(n_draws):
            own, total = matrix[plane % len(matrix), b], sums[b, plane]
            for start in range(0, n_pixels, TILE):
                w = weights[plane, start : start + TILE]
                for f in range(n + m):
                    source, copy = (own[f] if f < n else vectors[plane, f - n])[start:], plain[f]
                    for i in range(len(w)):
                        copy[i] = source[i]
                for f in range(n):
                    copy, scaled = plain[f], weighted[f]
                    for i in range(len(w)):
                        scaled[i] = copy[i] * w[i]
                    for i in range(len(w), TILE):
                        scaled[i] = 0.0
                np.dot(weighted, plain.T, block)
                for f in range(n):
                    for v in range(n + m):
                        total[f, v] += block[f, v]
    return sums[..., :n], sums[..., n:]


@kernel
def _inner(left: Array, right: Array, out: Array) -> None:
    if out.size > LOOP_LIMIT:
        np.dot(left, right.T, out)
        return
    for a in range(len(left)):
        for b in range(len(right)):
            x, y, total = left[a], right[b], 0.0
            for i in range(len(x)):
                total += x[i] * y[i]
            out[a, b] = total
