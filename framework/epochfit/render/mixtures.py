"""Sums of Gaussians, convolved with a shapelet PSF of order 2: the usual stars and galaxies.

Each pair of components is one Gaussian times a quadratic. The image is drawn in small tiles, each
with only the pairs that reach it, so a source costs little on pixels that are far from it.
"""

import math

import numpy as np

from epochfit.arrays import Array
from epochfit.render.fastmath import f32, gaussian
from epochfit.render.jit import kernel, part
from epochfit.render.pairs import fold_narrow, hidden_count, inverse_root, whiten
from epochfit.render.polynomials import first_term, is_zero, substitute

SIDE = 8
TILE = SIDE * SIDE
Y, X = np.indices((SIDE, SIDE), f32).reshape(2, TILE)
# A pair's row: the map from pixels to its own u and v; its quadratic in those, and that one's
# order; the square of the distance from a tile's middle within which it counts; its Gaussian's
# variance on the basis's unit ellipse; and its weight in each function.
FRAME, QUADRATIC, ORDER, REACH, VARIANCE, WEIGHTS = 0, 3, 9, 10, 11, 12
DERIVATIVES = 12


@kernel
def draw_mixtures(
    model: tuple, psfs: tuple, nx: int, out: Array, tolerance: float, pivots: Array
) -> None:
    """Fill `out` (exposure, draw, image, pixel). The arguments are those of `draw_shapelets`.

    The images are the functions, unless there are `pivots` (exposure, 2), about which the PSF is
    distorted. They are then the one function; its slopes in the PSF's shift and distortion; its
    second derivatives in xx, yy and xy; and its slopes in the xx, xy and yy of its own covariance.
    """
    scales, terms, psf_orders = model[2], model[4], psfs[2]
    pairs = np.zeros((scales.shape[1] * len(psf_orders), WEIGHTS + terms.shape[3]), f32)
    work = (
        np.zeros((6, 3)),
        np.zeros(6),
        np.zeros(terms.shape[2:]),
        np.zeros(len(psf_orders), np.int64),
    )
    tile = np.zeros((out.shape[2] + 1) * TILE, f32)
    _draw_all(model, psfs, nx, out, tolerance, pivots, pairs, work, tile)


@part
def _draw_all(
    model: tuple,
    psfs: tuple,
    nx: int,
    out: Array,
    tolerance: float,
    pivots: Array,
    pairs: Array,
    work: tuple,
    tile: Array,
) -> None:
    centres, transforms, ny, derivatives = model[0], model[1], out.shape[3] // nx, len(pivots) > 0
    # Beyond this many deviations a Gaussian holds less than the tolerance.
    reach = math.sqrt(2 * math.log(3 / max(tolerance, 1e-8)))
    for e in range(len(out)):
        for p in range(len(work[3])):
            work[3][p] = hidden_count(model, psfs, e, p, tolerance, work[2])
        for b in range(out.shape[1]):
            count = list_pairs(model, psfs, e, b, reach, work, pairs)
            for y in range(0, ny, SIDE):
                for x in range(0, nx, SIDE):
                    for i in range(len(tile)):
                        tile[i] = 0
                    dx, dy = f32(x - centres[e, b, 0]), f32(y - centres[e, b, 1])
                    for pair in pairs[:count]:
                        u, v = to_frame(pair, dx + f32(SIDE / 2 - 0.5), dy + f32(SIDE / 2 - 0.5))
                        if u * u + v * v > pair[REACH]:
                            continue
                        if derivatives:
                            _add_derivatives(pair, dx, dy, tile)
                        else:
                            _add_functions(pair, dx, dy, tile)
                    if derivatives:
                        corner = f32(x - pivots[e, 0]), f32(y - pivots[e, 1])
                        _distort(corner[0], corner[1], transforms[e, b], tile)
                    paste_tile(tile, x, y, nx, out[e, b])


@part
def list_pairs(
    model: tuple, psfs: tuple, e: int, b: int, reach: float, work: tuple, pairs: Array
) -> int:
    """Fill the first rows of `pairs` for one exposure and draw; how many."""
    t, scales, terms = model[1][e, b], model[2][b % len(model[2])], model[4][e % len(model[4])]
    v, psf_scales, orders, psf_terms, gain = (
        psfs[0][e, b],
        psfs[1][e],
        psfs[2],
        psfs[3][e],
        psfs[4][e, b],
    )
    table, c, basis, hidden = work
    count = 0
    for p in range(len(orders)):
        if is_zero(psf_terms[p], orders[p]):
            continue
        fold_narrow(terms[b % len(terms)], scales, hidden[p], basis)
        for k in range(hidden[p], len(scales)):
            ix, ixy, iy = inverse_root(t, scales[k], v, psf_scales[p])
            whiten(v, psf_scales[p], ix, ixy, iy, orders[p], table)
            substitute(psf_terms[p], orders[p], table, c)
            for term in range(first_term(orders[p] + 1), 6):
                c[term] = 0.0
            c[0] -= c[3] + c[5]
            pair, count = pairs[count], count + 1
            pair[FRAME], pair[FRAME + 1], pair[FRAME + 2] = ix, ixy, iy
            for term in range(6):
                pair[QUADRATIC + term] = c[term] * gain * ix * iy / (2 * math.pi)
            corner = (SIDE - 1) / 2 * math.sqrt((ix + abs(ixy)) ** 2 + iy**2)
            pair[REACH], pair[VARIANCE] = (reach + corner) ** 2, scales[k] ** 2
            pair[ORDER] = orders[p]
            for function in range(basis.shape[1]):
                pair[WEIGHTS + function] = basis[k, function, 0]
    return count


@part
def to_frame(pair: Array, x: np.float32, y: np.float32) -> tuple[np.float32, np.float32]:
    return pair[FRAME] * x + pair[FRAME + 1] * y, pair[FRAME + 2] * y


@part
def pair_quadratic(pair: Array, weight: np.float32) -> tuple:
    c = pair[QUADRATIC:]
    return c[0] * weight, c[1] * weight, c[2] * weight, c[3] * weight, c[4] * weight, c[5] * weight


@part
def _add_functions(pair: Array, dx: np.float32, dy: np.float32, tile: Array) -> None:
    """The tile's last image is room for the pair's own."""
    (u0, v0), own = to_frame(pair, dx, dy), tile[len(tile) - TILE :]
    ix, ixy, iy, c = pair[FRAME], pair[FRAME + 1], pair[FRAME + 2], pair_quadratic(pair, f32(1))
    if pair[ORDER]:
        for i in range(TILE):
            u, v = u0 + ix * X[i] + ixy * Y[i], v0 + iy * Y[i]
            height = c[0] + u * (c[1] + c[3] * u + c[4] * v) + v * (c[2] + c[5] * v)
            own[i] = height * gaussian(u * u + v * v)
    else:
        for i in range(TILE):
            u, v = u0 + ix * X[i] + ixy * Y[i], v0 + iy * Y[i]
            own[i] = c[0] * gaussian(u * u + v * v)
    for function in range(len(pair) - WEIGHTS):
        weight, first = pair[WEIGHTS + function], np.uint64(function * TILE)
        if weight != 0:
            for i in range(TILE):
                tile[first + np.uint64(i)] += weight * own[i]


@part
def _add_derivatives(pair: Array, dx: np.float32, dy: np.float32, tile: Array) -> None:
    """A Gaussian's slope in its covariance is half of its second derivative in position."""
    (u0, v0), c, half = (
        to_frame(pair, dx, dy),
        pair_quadratic(pair, pair[WEIGHTS]),
        pair[VARIANCE] / f32(2),
    )
    ix, ixy, iy, two = pair[FRAME], pair[FRAME + 1], pair[FRAME + 2], f32(2)
    for i in range(TILE):
        u, v = u0 + ix * X[i] + ixy * Y[i], v0 + iy * Y[i]
        g = gaussian(u * u + v * v)
        p = c[0] + u * (c[1] + c[3] * u + c[4] * v) + v * (c[2] + c[5] * v)
        pu, pv = c[1] + two * c[3] * u + c[4] * v, c[2] + c[4] * u + two * c[5] * v
        fu, fv = pu - u * p, pv - v * p
        uu, vv = two * c[3] - p - u * (pu + fu), two * c[5] - p - v * (pv + fv)
        uv = c[4] - u * pv - v * fu
        xx, xy = ix * ix * uu * g, ix * (ixy * uu + iy * uv) * g
        yy = (ixy * (ixy * uu + two * iy * uv) + iy * iy * vv) * g
        tile[i] += p * g
        tile[TILE + i] -= ix * fu * g
        tile[2 * TILE + i] -= (ixy * fu + iy * fv) * g
        tile[6 * TILE + i] += xx
        tile[7 * TILE + i] += yy
        tile[8 * TILE + i] += xy
        tile[9 * TILE + i] += half * xx
        tile[10 * TILE + i] += two * half * xy
        tile[11 * TILE + i] += half * yy


@part
def _distort(dx: np.float32, dy: np.float32, t: Array, tile: Array) -> None:
    """Distorting the PSF is distorting the whole image, less distorting the source."""
    xx, yy = f32(2 * (t[0, 0] ** 2 + t[0, 1] ** 2)), f32(2 * (t[1, 0] ** 2 + t[1, 1] ** 2))
    xy = f32(2 * (t[0, 0] * t[1, 0] + t[0, 1] * t[1, 1]))
    for i in range(TILE):
        x, y, along_x, along_y = X[i] + dx, Y[i] + dy, tile[TILE + i], tile[2 * TILE + i]
        in_xx, in_xy, in_yy = tile[9 * TILE + i], tile[10 * TILE + i], tile[11 * TILE + i]
        wide, tall = x * along_x - xx * in_xx, y * along_y - yy * in_yy
        tile[3 * TILE + i] = wide + tall - f32(2) * tile[i] - xy * in_xy
        tile[4 * TILE + i] = wide - tall
        slanted = xy * (in_xx + in_yy) + (xx + yy) / f32(2) * in_xy
        tile[5 * TILE + i] = y * along_x + x * along_y - slanted


@part
def paste_tile(tile: Array, x: int, y: int, nx: int, images: Array) -> None:
    width = min(SIDE, nx - x)
    for k in range(len(images)):
        for row in range(min(SIDE, images.shape[1] // nx - y)):
            source, target = tile[k * TILE + row * SIDE :], images[k, (y + row) * nx + x :]
            for i in range(width):
                target[i] = source[i]
