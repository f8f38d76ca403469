"""Fourier transforms, ∫ f(x) exp(−i k·x) dx, of compound shapelets."""

import math

import numpy as np

from epochfit.arrays import Array
from epochfit.render.fastmath import clear, cos_sin, f32, gaussian
from epochfit.render.jit import kernel, part
from epochfit.render.polynomials import first_term, highest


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
