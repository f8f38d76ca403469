"""The sums of the normal equations, in float64: a bright star's χ² is about 1e6."""

import numpy as np

from epochfit.arrays import Array
from epochfit.kernels.jit import kernel, part


@kernel
def normal_products(matrix: Array, weights: Array, vectors: Array) -> tuple[Array, Array]:
    """Aᵀ W A (draw, plane, function, function) and Aᵀ W V (draw, plane, function, vector).

    `matrix` is float32 (plane or 1, draw, function, pixel), `weights` (plane, pixel) and
    `vectors` float32 (plane, vector, pixel).
    """
    _, n_draws, n, n_pixels = matrix.shape
    n_planes, m, _ = vectors.shape
    gram, projection = np.zeros((n_draws, n_planes, n, n)), np.zeros((n_draws, n_planes, n, m))
    _sum_products(matrix, weights, vectors, np.empty(n_pixels), gram, projection)
    return gram, projection


@part
def _sum_products(
    matrix: Array, weights: Array, vectors: Array, weighted: Array, gram: Array, projection: Array
) -> None:
    for plane in range(len(vectors)):
        w = weights[plane]
        for b in range(len(gram)):
            functions, square = matrix[plane % len(matrix), b], gram[b, plane]
            for f in range(len(functions)):
                source, total = functions[f], 0.0
                for i in range(len(w)):
                    weighted[i] = source[i] * w[i]
                    total += weighted[i] * source[i]
                square[f, f] = total
                # About an empty sky, most of the calibrations' columns are zero.
                if total != 0:
                    _dots(weighted, functions[:f], square[f])
                    _dots(weighted, vectors[plane], projection[b, plane, f])
                    for g in range(f):
                        square[g, f] = square[f, g]


@part
def _dots(x: Array, rows: Array, out: Array) -> None:
    """The product of `x` with each row. Four rows share each load of `x`."""
    last = len(rows) - 1
    for first in range(0, len(rows), 4):
        j, k, m = min(first + 1, last), min(first + 2, last), min(first + 3, last)
        a, b, c, d = rows[first], rows[j], rows[k], rows[m]
        with_a = with_b = with_c = with_d = 0.0
        for i in range(len(x)):
            with_a += x[i] * a[i]
            with_b += x[i] * b[i]
            with_c += x[i] * c[i]
            with_d += x[i] * d[i]
        out[first], out[j], out[k], out[m] = with_a, with_b, with_c, with_d


@kernel
def absorb(
    gram: Array, products: Array, whitener: Array, fiducial: Array
) -> tuple[Array, Array, Array]:
    """α's information and precision, less what calibrations can absorb; and Aᵀ W J L⁻ᵀ.

    `gram` and `products` are those of A with itself and with (g, m₀, J). `whitener` (plane,
    column, column) is L⁻¹, or has no plane if J holds it; `fiducial` is L⁻¹ Jᵀ W m₀.
    """
    n_draws, n_planes, n, m = products.shape
    information, absorbed = (
        np.empty((n_draws, n_planes, n)),
        np.empty((n_draws, n_planes, n, m - 2)),
    )
    for b in range(n_draws):
        for plane in range(n_planes):
            for f in range(n):
                total = products[b, plane, f, 0] + products[b, plane, f, 1]
                for c in range(m - 2):
                    value = 0.0 if len(whitener) else products[b, plane, f, 2 + c]
                    for k in range(c + 1 if len(whitener) else 0):
                        value += whitener[plane, c, k] * products[b, plane, f, 2 + k]
                    absorbed[b, plane, f, c] = value
                    total -= value * fiducial[plane, c]
                information[b, plane, f] = total
                for g in range(f + 1):
                    total = gram[b, plane, f, g]
                    for c in range(m - 2):
                        total -= absorbed[b, plane, f, c] * absorbed[b, plane, g, c]
                    gram[b, plane, f, g] = gram[b, plane, g, f] = total
    return information, gram, absorbed
