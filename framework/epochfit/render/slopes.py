"""One source of the scene, a point or a Sérsic profile, with its derivatives in its parameters."""

import math

import numpy as np

from epochfit.arrays import Array
from epochfit.render.fastmath import clear, f32, gaussian
from epochfit.render.jit import kernel, part
from epochfit.render.mixtures import (
    FRAME,
    REACH,
    SIDE,
    TILE,
    VARIANCE,
    WEIGHTS,
    X,
    Y,
    list_pairs,
    pair_quadratic,
    paste_tile,
    to_frame,
)
from epochfit.render.pairs import hidden_count

# The light, and its derivative in each of six parameters.
IMAGES = 7


@kernel
def draw_slopes(
    centre: Array,
    ellipse: Array,
    profile: Array,
    stamps: tuple,
    psfs: tuple,
    nx: int,
    tolerance: float,
    out: Array,
) -> None:
    """Fill float32 `out` (exposure, `IMAGES`, pixel) for a source of unit flux.

    The derivatives are in the two coordinates of the `centre`, in three parameters of the ellipse,
    and in one of the profile. `ellipse` (4, 2, 2) is its transform on the sky, and then the
    derivatives of its covariance. `profile` (4, Gaussian) holds the Gaussians' sizes and fluxes,
    and then the derivatives of their fluxes and of their log sizes. `stamps` are each exposure's
    origin and its map from the sky to pixels. `psfs` are the arrays of a `PsfStack`.
    """
    (origin, to_pixels), (psf_centres, psf_transforms, psf_scales, orders, psf_terms) = stamps, psfs
    count, size = len(out), profile.shape[1]
    centres, transforms = np.empty((count, 1, 2)), np.empty((count, 1, 2, 2))
    for e in range(count):
        for i in range(2):
            x, y = to_pixels[e, i, 0], to_pixels[e, i, 1]
            centres[e, 0, i] = origin[e, i] + psf_centres[e, i] + x * centre[0] + y * centre[1]
            for j in range(2):
                transforms[e, 0, i, j] = x * ellipse[0, 0, j] + y * ellipse[0, 1, j]
    fluxes, weights = np.empty((1, 1, size, 1, 1)), np.empty((1, 1, size, 3, 1))
    for k in range(size):
        fluxes[0, 0, k, 0, 0] = weights[0, 0, k, 0, 0] = profile[1, k]
        weights[0, 0, k, 1, 0], weights[0, 0, k, 2, 0] = (
            profile[2, k],
            profile[1, k] * profile[3, k],
        )
    gaussians = centres, transforms, profile[:1], np.zeros(size, np.int64)
    blurs = psf_transforms.reshape(count, 1, 2, 2), psf_scales, orders, psf_terms
    work = np.zeros((6, 3)), np.zeros(6), np.zeros((size, 3, 1)), np.zeros(len(orders), np.int64)
    scratch = (
        np.zeros((size * len(orders), WEIGHTS + 3), f32),
        np.zeros((size, 1, 1)),
        np.zeros((4, 3), f32),
        np.zeros(IMAGES * TILE, f32),
    )
    _draw_all(
        gaussians + (fluxes,),  # noqa: RUF005 (numba cannot unpack a tuple into another)
        gaussians + (weights,),  # noqa: RUF005
        blurs + (np.ones((count, 1)),),  # noqa: RUF005
        ellipse,
        to_pixels,
        nx,
        tolerance,
        out,
        work,
        scratch,
    )


@part
def _draw_all(
    light: tuple,
    model: tuple,
    psfs: tuple,
    ellipse: Array,
    to_pixels: Array,
    nx: int,
    tolerance: float,
    out: Array,
    work: tuple,
    scratch: tuple,
) -> None:
    (pairs, folded, covariances, tile), ny = scratch, out.shape[2] // nx
    reach, middle = math.sqrt(2 * math.log(3 / max(tolerance, 1e-8))), f32(SIDE / 2 - 0.5)
    for e in range(len(out)):
        for p in range(len(work[3])):
            work[3][p] = hidden_count(light, psfs, e, p, tolerance, folded)
        count = list_pairs(model, psfs, e, 0, reach, work, pairs)
        _covariances_in_pixels(model[1][e, 0], ellipse, to_pixels[e], covariances)
        for y in range(0, ny, SIDE):
            for x in range(0, nx, SIDE):
                clear(tile)
                dx, dy = f32(x - model[0][e, 0, 0]), f32(y - model[0][e, 0, 1])
                for pair in pairs[:count]:
                    u, v = to_frame(pair, dx + middle, dy + middle)
                    if u * u + v * v <= pair[REACH]:
                        _add_pair(pair, dx, dy, covariances[0], tile)
                _to_parameters(to_pixels[e], covariances, tile)
                paste_tile(tile, x, y, nx, out[e])


@part
def _covariances_in_pixels(transform: Array, ellipse: Array, m: Array, out: Array) -> None:
    """Fill `out` (4, [xx, xy, yy]) with the ellipse's covariance, and then its derivatives."""
    for k in range(3):
        i, j = k // 2, (k + 1) // 2
        out[0, k] = transform[i, 0] * transform[j, 0] + transform[i, 1] * transform[j, 1]
        for n in range(1, 4):
            c = ellipse[n]
            out[n, k] = m[i, 0] * (c[0, 0] * m[j, 0] + c[0, 1] * m[j, 1])
            out[n, k] += m[i, 1] * (c[1, 0] * m[j, 0] + c[1, 1] * m[j, 1])


@part
def _add_pair(pair: Array, dx: np.float32, dy: np.float32, own: Array, tile: Array) -> None:
    """Add the light; its derivatives in x and y, and in the xx, xy and yy of the ellipse's `own`
    covariance; and that in the profile. A Gaussian's derivative in its covariance is half of its
    second derivative in position."""
    (u0, v0), c, two = to_frame(pair, dx, dy), pair_quadratic(pair, f32(1)), f32(2)
    ix, ixy, iy = pair[FRAME], pair[FRAME + 1], pair[FRAME + 2]
    flux, brightening = pair[WEIGHTS], pair[WEIGHTS + 1]
    half, growth = flux * pair[VARIANCE] / two, pair[WEIGHTS + 2] * pair[VARIANCE]
    in_xx, in_xy, in_yy = growth * own[0], two * growth * own[1], growth * own[2]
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
        tile[i] += flux * p * g
        tile[TILE + i] -= flux * ix * fu * g
        tile[2 * TILE + i] -= flux * (ixy * fu + iy * fv) * g
        tile[3 * TILE + i] += half * xx
        tile[4 * TILE + i] += two * half * xy
        tile[5 * TILE + i] += half * yy
        tile[6 * TILE + i] += brightening * p * g + in_xx * xx + in_xy * xy + in_yy * yy


@part
def _to_parameters(m: Array, covariances: Array, tile: Array) -> None:
    """The chain rule, from pixels to the sky's parameters."""
    a, b, c, d = f32(m[0, 0]), f32(m[0, 1]), f32(m[1, 0]), f32(m[1, 1])
    p0, p1, p2 = covariances[1, 0], covariances[1, 1], covariances[1, 2]
    q0, q1, q2 = covariances[2, 0], covariances[2, 1], covariances[2, 2]
    r0, r1, r2 = covariances[3, 0], covariances[3, 1], covariances[3, 2]
    for i in range(TILE):
        x, y = tile[TILE + i], tile[2 * TILE + i]
        xx, xy, yy = tile[3 * TILE + i], tile[4 * TILE + i], tile[5 * TILE + i]
        tile[TILE + i], tile[2 * TILE + i] = a * x + c * y, b * x + d * y
        tile[3 * TILE + i] = p0 * xx + p1 * xy + p2 * yy
        tile[4 * TILE + i] = q0 * xx + q1 * xy + q2 * yy
        tile[5 * TILE + i] = r0 * xx + r1 * xy + r2 * yy


@kernel
def normal_equations(
    images: Array,
    data: Array,
    weights: Array,
    block: Array,
    start: Array,
    least: float,
    free_level: bool,
) -> tuple:
    """Solve for the fluxes, and give Gauss and Newton's equations for the parameters.

    `images` are those of `draw_slopes`; `data` and `weights` are float32 (exposure, pixel). Each
    exposure has the flux of its `block`, which is near `start` and no less than `least`. With
    `free_level`, each also has a background level, which is marginalised.

    Returns χ²; the fluxes, and each one's precision at fixed parameters; the parameters' precision
    at fixed fluxes; the cross terms (block, parameter); and the gradient of −χ² / 2.
    """
    sums, gram = np.zeros((len(start), IMAGES + 1, IMAGES + 1)), np.zeros((IMAGES + 2, IMAGES + 2))
    scaled, norms = np.empty((IMAGES + 2, data.shape[1]), f32), np.zeros(len(start))
    for e in range(len(images)):
        _weighted_products(images[e], data[e], weights[e], f32(start[block[e]]), scaled, gram)
        norms[block[e]] += gram[0, 0]
        level = 1 / gram[-1, -1] if free_level and gram[-1, -1] > 0 else 0.0
        for i in range(IMAGES + 1):
            for j in range(IMAGES + 1):
                sums[block[e], i, j] += gram[i, j] - gram[i, -1] * gram[j, -1] * level
    chi2, flux, flux_precision = 0.0, np.zeros(len(start)), np.zeros(len(start))
    precision, cross, gradient = np.zeros((6, 6)), np.zeros((len(start), 6)), np.zeros(6)
    for b in range(len(start)):
        own = sums[b]
        if own[0, 0] > 1e-6 * norms[b]:
            flux[b], flux_precision[b] = max(start[b] + own[0, -1] / own[0, 0], least), own[0, 0]
        step = flux[b] - start[b]
        chi2 += own[-1, -1] + step * (step * own[0, 0] - 2 * own[0, -1])
        for i in range(6):
            cross[b, i] = flux[b] * own[0, i + 1]
            gradient[i] += flux[b] * (own[i + 1, -1] - step * own[0, i + 1])
            for j in range(6):
                precision[i, j] += flux[b] ** 2 * own[i + 1, j + 1]
    return chi2, flux, flux_precision, precision, cross, gradient


@part
def _weighted_products(
    images: Array, data: Array, weights: Array, flux: np.float32, scaled: Array, gram: Array
) -> None:
    """Those of the images, of the residual at this `flux`, and of a constant."""
    root, residual, light = scaled[-1], scaled[-2], images[0]
    for i in range(len(root)):
        root[i] = np.sqrt(weights[i])
    for i in range(len(root)):
        residual[i] = (data[i] - flux * light[i]) * root[i]
    for k in range(IMAGES):
        image, row = images[k], scaled[k]
        for i in range(len(root)):
            row[i] = image[i] * root[i]
    for k in range(len(scaled)):
        for j in range(k + 1):
            one, other, total = scaled[k], scaled[j], f32(0)
            for i in range(len(root)):
                total += one[i] * other[i]
            gram[k, j] = gram[j, k] = total
