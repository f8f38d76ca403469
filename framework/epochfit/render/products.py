"""The sums of the normal equations, in float64: a bright star's χ² is about 1e6."""

from itertools import product

import numpy as np

from epochfit.arrays import Array
from epochfit.render.jit import kernel, part

# Values that are multiplied at once, so that they stay in cache.
CACHE = 100_000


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


def draws_products(matrix: Array, weights: Array, vectors: Array) -> tuple[Array, Array]:
    """`normal_products`. With many vectors and draws, matrix products are several times as fast."""
    count, n_draws, n, size = matrix.shape
    if min(vectors.shape[1], n_draws * n) < 20:
        return normal_products(matrix, weights, vectors)
    weighted = matrix.reshape(count, -1, size) * weights[:, None]
    projection = (weighted @ vectors.astype(float).mT).reshape(count, n_draws, n, -1)
    gram = normal_products(matrix, weights, vectors[:, :0])[0]
    return gram, np.ascontiguousarray(projection.swapaxes(0, 1))


def many_products(
    images: Array, weights: Array, vectors: Array, single: bool = False
) -> tuple[Array, Array]:
    """`normal_products` of one draw, `images` (plane, function, pixel). With more than a dozen
    functions, matrix products are several times as fast; and in `single` precision, twice again."""
    count, n, m = len(images), images.shape[1], vectors.shape[1]
    images, vectors = np.ascontiguousarray(images), np.ascontiguousarray(vectors)
    if n <= 12 and not single:
        return normal_products(images[:, None], weights, vectors)
    sums, step = np.zeros((1, count, n, n + m)), max(1024, CACHE // (n + m))
    room = np.empty((n + m, min(step, weights.shape[1])), np.float32 if single else float)
    for plane, first in product(range(count), range(0, weights.shape[1], step)):
        scaled = _scaled(images[plane], vectors[plane], weights[plane], first, room)
        sums[0, plane] += scaled[:n] @ scaled.T
    return np.ascontiguousarray(sums[..., :n]), np.ascontiguousarray(sums[..., n:])


@kernel
def _scaled(images: Array, vectors: Array, weights: Array, first: int, room: Array) -> Array:
    """As many pixels from the `first` as there is `room` for, times the roots of their weights."""
    count, n = min(room.shape[1], len(weights) - first), len(images)
    out = room.reshape(-1)[: len(room) * count].reshape(len(room), count)
    root, own = np.empty(count, room.dtype), weights[first:]
    for i in range(count):
        root[i] = np.sqrt(own[i])
    for k in range(len(out)):
        row = out[k]
        if k < n:
            _multiply(images[k, first:], root, row)
        else:
            _multiply(vectors[k - n, first:], root, row)
    return out


@part
def _multiply(x: Array, y: Array, out: Array) -> None:
    for i in range(len(out)):
        out[i] = x[i] * y[i]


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
    gram: Array,
    products: Array,
    slope: Array,
    local: Array,
    shared: Array,
    blocks: Array,
    information: Array,
    precision: Array,
    coupling: Array,
) -> None:
    """Add each plane's terms, less what its `local` modes absorb, to its block of a quadratic.

    `gram` and `products` are as `normal_products` gives them. `slope` (plane, vector), `local` and
    `shared` (plane, mode, vector) mix the vectors. The last three lead with (draw, block).
    """
    n_draws, n_planes, n, _ = products.shape
    absorbed = np.empty((n, local.shape[1]))
    for b in range(n_draws):
        for plane in range(n_planes):
            block = blocks[plane]
            for f in range(n):
                p = products[b, plane, f]
                information[b, block, f] += _dot(p, slope[plane])
                for mode in range(local.shape[1]):
                    absorbed[f, mode] = _dot(p, local[plane, mode])
                for mode in range(shared.shape[1]):
                    coupling[b, block, f, mode] += _dot(p, shared[plane, mode])
                for g in range(f + 1):
                    precision[b, block, f, g] += gram[b, plane, f, g] - _dot(
                        absorbed[f], absorbed[g]
                    )
                    precision[b, block, g, f] = precision[b, block, f, g]


@part
def _dot(x: Array, y: Array) -> float:
    total = 0.0
    for i in range(len(x)):
        total += x[i] * y[i]
    return total


@kernel
def contract(
    weights: Array, function: Array, information: Array, precision: Array, coupling: Array
) -> tuple[Array, Array, Array]:
    """A quadratic in some images' amplitudes, as one in the amplitudes of their weighted sums.

    Image i joins the sum `function[i]`, which ascends, with `weights` (image, draw). The other
    arguments lead with (block, image), and the results with (block, function) and end in the draw.
    """
    (n_blocks, n_images, n_modes), n_draws, n = coupling.shape, weights.shape[1], function[-1] + 1
    vector, square = np.zeros((n_blocks, n, n_draws)), np.zeros((n_blocks, n, n, n_draws))
    modes, row = np.zeros((n_blocks, n, n_modes, n_draws)), np.zeros(n_draws)
    for block in range(n_blocks):
        for i in range(n_images):
            f, w = function[i], weights[i]
            _add_multiple(information[block, i], w, vector[block, f])
            for mode in range(n_modes):
                _add_multiple(coupling[block, i, mode], w, modes[block, f, mode])
            for j in range(n_images):
                g = function[j]
                if g > f:
                    break
                _add_multiple(precision[block, i, j], weights[j], row)
                if j + 1 == n_images or function[j + 1] != g:
                    lower, upper = square[block, f, g], square[block, g, f]
                    for d in range(n_draws):
                        lower[d] += w[d] * row[d]
                    for d in range(n_draws):
                        upper[d], row[d] = lower[d], 0.0
    return vector, square, modes


@part
def _add_multiple(factor: float, x: Array, out: Array) -> None:
    for i in range(len(x)):
        out[i] += factor * x[i]
