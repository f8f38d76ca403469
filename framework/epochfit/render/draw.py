"""The model matrix: compound shapelets convolved exactly with a compound shapelet PSF.

Each pair of components is one Gaussian, of the summed covariance L Lᵀ, times the product of
their polynomials (see `epochfit.shapelets.hermite`), both rewritten in u = L⁻¹(x − centre).
"""

import math

import numpy as np

from epochfit.arrays import Array
from epochfit.render.fastmath import f32, gaussian
from epochfit.render.jit import kernel, part
from epochfit.render.pairs import fold_narrow, hidden_count, inverse_root, whiten
from epochfit.render.pixels import pixel_grid
from epochfit.render.polynomials import (
    first_term,
    highest,
    is_zero,
    multiply,
    substitute,
)

# Pixels are taken in runs whose Hermite functions fit in the first-level cache.
RUN = 256


@kernel
def draw_shapelets(model: tuple, psfs: tuple, nx: int, out: Array, tolerance: float) -> None:
    """Add the convolved functions to `out` (exposure, draw, function, pixel), in float32.

    `model` is its centres, transforms, scales, orders and terms. `psfs` is their transforms,
    scales, orders, terms and gains. All lengths are pixels. Centres, transforms and gains lead with
    (exposure, draw). The model's scales are (draw or 1, component) and its terms (exposure or 1,
    draw or 1, component, function, term); the PSFs' are (exposure, component) and (exposure,
    component, term). Each function may be wrong by `tolerance` of its own norm.
    """
    orders, terms, psf_orders = model[3], model[4], psfs[2]
    n_functions, ny = out.shape[2], out.shape[3] // nx
    x, y = pixel_grid(ny, nx)
    top = max(highest(orders) + highest(psf_orders), 2)
    size = first_term(top + 1)
    table, own, psf = np.zeros((size, top + 1)), np.zeros(size), np.zeros(size)
    products, active = np.zeros((n_functions, size + 3)), np.zeros(n_functions, np.int64)
    scratch = np.zeros((size + 5, RUN), f32)
    work = table, own, psf, products, active, np.zeros(terms.shape[2:])
    _draw_pairs(model, psfs, (x, y, nx, ny), work, scratch, out, tolerance)


@part
def _draw_pairs(
    model: tuple,
    psfs: tuple,
    grid: tuple,
    work: tuple,
    scratch: Array,
    out: Array,
    tolerance: float,
) -> None:
    centres, transforms, scales, orders, terms = model
    psf_transforms, psf_scales, psf_orders, psf_terms, gains = psfs
    (x, y, nx, ny), (table, own, psf, products, active, basis) = grid, work
    n_exposures, n_draws, n_functions, _ = out.shape
    for e in range(n_exposures):
        for p in range(len(psf_orders)):
            if is_zero(psf_terms[e, p], psf_orders[p]):
                continue
            each, kept = terms[e % len(terms)], hidden_count(model, psfs, e, p, tolerance, basis)
            for b in range(n_draws):
                sizes = scales[b % len(scales)]
                if b < len(each):
                    fold_narrow(each[b], sizes, kept, basis)
                t, v, image = transforms[e, b], psf_transforms[e, b], out[e, b]
                x0, y0 = centres[e, b, 0], centres[e, b, 1]
                for c in range(kept, len(orders)):
                    s, r, order = sizes[c], psf_scales[e, p], orders[c] + psf_orders[p]
                    ix, ixy, iy = inverse_root(t, s, v, r)
                    # Beyond this many deviations a term is under 1e-8 of its peak.
                    reach = (6.1 + 0.3 * order) / iy
                    if not (y0 + reach > 0 and y0 - reach < ny):
                        continue
                    start = int(max(y0 - reach, 0.0)) * nx
                    stop = int(min(y0 + reach + 1, ny)) * nx
                    whiten(v, r, ix, ixy, iy, psf_orders[p], table)
                    substitute(psf_terms[e, p], psf_orders[p], table, psf)
                    for term in range(first_term(psf_orders[p] + 1)):
                        psf[term] *= gains[e, b] * ix * iy / (2 * math.pi)
                    whiten(t, s, ix, ixy, iy, orders[c], table)
                    count = 0
                    for function in range(n_functions):
                        if not is_zero(basis[c, function], orders[c]):
                            substitute(basis[c, function], orders[c], table, own)
                            multiply(own, orders[c], psf, psf_orders[p], products[count])
                            active[count] = function
                            count += 1
                    frame = (f32(x0), f32(y0), f32(ix), f32(ixy), f32(iy))
                    xs, ys = x[start:stop], y[start:stop]
                    if count:
                        functions = active[:count]
                        _add_any(xs, ys, frame, order, products, functions, scratch, image, start)


@part
def _add_any(
    x: Array,
    y: Array,
    frame: tuple,
    order: int,
    terms: Array,
    functions: Array,
    scratch: Array,
    out: Array,
    offset: int,
) -> None:
    """Tabulate every He_m(u) He_n(v) g once, then sum them for each function."""
    x0, y0, ix, ixy, iy = frame
    size = first_term(order + 1)
    u, v = scratch[-1], scratch[-2]
    for f in range(len(functions)):
        terms[f, size] = terms[f, size + 1] = terms[f, size + 2] = 0.0
    for start in range(0, len(x), RUN):
        xs, ys = x[start : start + RUN], y[start : start + RUN]
        count, base = len(xs), scratch[0]
        for i in range(count):
            dy = ys[i] - y0
            u[i], v[i] = ix * (xs[i] - x0) + ixy * dy, iy * dy
        for i in range(count):
            base[i] = gaussian(u[i] * u[i] + v[i] * v[i])
        for degree in range(1, order + 1):
            for n in range(degree + 1):
                # He_k(t) = t He_(k−1)(t) − (k − 1) He_(k−2)(t), along u unless m is 0.
                along, k, back = (u, degree - n, 0) if n < degree else (v, n, 1)
                new = scratch[first_term(degree) + n]
                last = scratch[first_term(degree - 1) + n - back]
                before = scratch[first_term(degree - 2) + n - 2 * back if k > 1 else 0]
                factor = f32(k - 1)
                for i in range(count):
                    new[i] = along[i] * last[i] - factor * before[i]
        for f in range(len(functions)):
            row = out[functions[f], offset + start : offset + start + count]
            for t in range(0, size, 4):
                h0, h1, h2, h3 = scratch[t], scratch[t + 1], scratch[t + 2], scratch[t + 3]
                c0, c1 = f32(terms[f, t]), f32(terms[f, t + 1])
                c2, c3 = f32(terms[f, t + 2]), f32(terms[f, t + 3])
                for i in range(count):
                    row[i] += c0 * h0[i] + c1 * h1[i] + c2 * h2[i] + c3 * h3[i]
