"""Fourier transforms, ∫ f(x) exp(−i k·x) dx, of compound shapelets and of images."""

import math

import numpy as np

from epochfit.arrays import Array
from epochfit.kernels.fastmath import clear, cos_sin, f32, gaussian
from epochfit.kernels.jit import kernel, part
from epochfit.kernels.polynomials import first_term, highest


@kernel
def transform_shapelets(
    centres: Array, transforms: Array, scales: Array, orders: Array, terms: Array, k: Array
) -> Array:
    """Complex64 (draw, function, mode) at the wavenumbers `k` (2, mode).

    `scales` is (draw or 1, component) and `terms` (draw or 1, component, function, term).
    """
    n_functions, n_modes = terms.shape[2], k.shape[1]
    out = np.empty((len(centres), n_functions, 2 * n_modes), f32)
    parts = np.empty((n_functions, 2, n_modes), f32)
    powers = np.empty((first_term(highest(orders) + 1), n_modes), f32)
    work = np.empty((5, n_modes), f32)
    qx, qy, square, cos, sin = work[0], work[1], work[2], work[3], work[4]
    kx, ky = k[0], k[1]
    for b in range(len(centres)):
        t, basis = transforms[b], terms[b % len(terms)]
        txx, txy, tyx, tyy = t[0, 0], t[0, 1], t[1, 0], t[1, 1]
        x0, y0 = centres[b, 0] / (2 * math.pi), centres[b, 1] / (2 * math.pi)
        for i in range(n_modes):
            qx[i], qy[i] = txx * kx[i] + tyx * ky[i], txy * kx[i] + tyy * ky[i]
        for i in range(n_modes):
            square[i] = qx[i] * qx[i] + qy[i] * qy[i]
        for i in range(n_modes):
            cos[i], sin[i] = cos_sin(x0 * kx[i] + y0 * ky[i])
        clear(parts.reshape(-1))
        for c in range(len(orders)):
            scale = f32(scales[b % len(scales), c])
            _add_component(qx, qy, square, scale, orders[c], basis[c], powers, parts)
        for function in range(n_functions):
            real, imaginary, row = parts[function, 0], parts[function, 1], out[b, function]
            for i in range(n_modes):
                row[2 * i] = real[i] * cos[i] + imaginary[i] * sin[i]
                row[2 * i + 1] = imaginary[i] * cos[i] - real[i] * sin[i]
    return out.view(np.complex64)


@part
def _add_component(
    qx: Array,
    qy: Array,
    square: Array,
    scale: np.float32,
    order: int,
    terms: Array,
    powers: Array,
    parts: Array,
) -> None:
    """Add Σ c_mn (−i s qx)^m (−i s qy)^n exp(−s²q²/2) to each function's two parts."""
    base = powers[0]
    for i in range(len(base)):
        base[i] = gaussian(scale * scale * square[i])
    for degree in range(order + 1):
        for n in range(degree + 1):
            term = first_term(degree) + n
            power = powers[term]
            if degree:
                along = qx if n < degree else qy
                parent = powers[first_term(degree - 1) + min(n, degree - 1)]
                for i in range(len(power)):
                    power[i] = scale * along[i] * parent[i]
            sign = 1.0 if degree % 4 in (0, 3) else -1.0
            for function in range(len(terms)):
                if terms[function, term] != 0:
                    factor, target = f32(sign * terms[function, term]), parts[function, degree % 2]
                    for i in range(len(power)):
                        target[i] += factor * power[i]


@kernel
def transform_images(images: Array, q: Array, origin: Array) -> Array:
    """Σ image(x) exp(−i q·(x − origin)) for `images` (image, ny, nx) and any `q` (2, mode).

    Folding each image into its parts even and odd about its middle leaves real sums over a
    quarter of the pixels, which BLAS does as two matrix products.
    """
    n_images, ny, nx = images.shape
    hy, hx, n_modes = (ny + 1) // 2, (nx + 1) // 2, q.shape[1]
    cos_x, sin_x = _waves(q[0], hx, (nx - 1) / 2)
    cos_y, sin_y = _waves(q[1], hy, (ny - 1) / 2)
    even, odd = np.empty((2 * hy, hx), f32), np.empty((2 * hy, hx), f32)
    with_cos, with_sin = np.empty((2 * hy, n_modes), f32), np.empty((2 * hy, n_modes), f32)
    real, imaginary = np.empty(n_modes, f32), np.empty(n_modes, f32)
    out = np.empty((n_images, n_modes), np.complex128)
    x0, y0 = ((nx - 1) / 2 - origin[0]) / (2 * math.pi), ((ny - 1) / 2 - origin[1]) / (2 * math.pi)
    cos, sin = np.empty(n_modes, f32), np.empty(n_modes, f32)
    for i in range(n_modes):
        cos[i], sin[i] = cos_sin(x0 * q[0, i] + y0 * q[1, i])
    for n in range(n_images):
        _fold(images[n], even, odd)
        np.dot(even, cos_x, with_cos)
        np.dot(odd, sin_x, with_sin)
        clear(real)
        clear(imaginary)
        for j in range(hy):
            ee, eo, oe, oo = with_cos[j], with_cos[hy + j], with_sin[j], with_sin[hy + j]
            c, s = cos_y[j], sin_y[j]
            for i in range(n_modes):
                real[i] += ee[i] * c[i] - oo[i] * s[i]
            for i in range(n_modes):
                imaginary[i] -= eo[i] * s[i] + oe[i] * c[i]
        for i in range(n_modes):
            out[n, i] = complex(real[i], imaginary[i]) * complex(cos[i], -sin[i])
    return out


@kernel
def _waves(q: Array, count: int, middle: float) -> tuple[Array, Array]:
    """cos and sin of q × (middle − j), shape (count, mode)."""
    cos, sin = np.empty((count, len(q)), f32), np.empty((count, len(q)), f32)
    for j in range(count):
        turns, c, s = (middle - j) / (2 * math.pi), cos[j], sin[j]
        for i in range(len(q)):
            c[i], s[i] = cos_sin(turns * q[i])
    return cos, sin


@part
def _fold(image: Array, even: Array, odd: Array) -> None:
    """The parts even and odd in x; in each, the rows even in y and then those odd in y."""
    ny, nx = image.shape
    hy = len(even) // 2
    for j in range(hy):
        for i in range(even.shape[1]):
            # A middle row or column is its own mirror image.
            share = (0.5 if 2 * j == ny - 1 else 1.0) * (0.5 if 2 * i == nx - 1 else 1.0)
            pp, mp = image[ny - 1 - j, nx - 1 - i], image[ny - 1 - j, i]
            pm, mm = image[j, nx - 1 - i], image[j, i]
            even[j, i], even[hy + j, i] = share * (pp + mp + pm + mm), share * (pp + mp - pm - mm)
            odd[j, i], odd[hy + j, i] = share * (pp - mp + pm - mm), share * (pp - mp - pm + mm)
