"""Sums exposures onto one grid of sky wavenumbers."""

import math

import numpy as np

from epochfit.arrays import Array
from epochfit.kernels.fastmath import f32
from epochfit.kernels.fourier import transform_images
from epochfit.kernels.jit import kernel, part
from epochfit.kernels.normal import cholesky


@kernel
def coadd_exposures(
    gradients: Array,
    columns: Array,
    chosen: Array,
    region: Array,
    origin: Array,
    jacobian: Array,
    transfer: Array,
    mean_weight: Array,
    modes: Array,
    measure: Array,
    n_rows: int,
) -> tuple[Array, Array, Array]:
    """The gradient (mode,) of ln L in the sky's transform, its curvature, and what the
    calibrations take from that: diag(curvature) − rowsᵀ rows, with `rows` (row, 2 × mode).

    `gradients` (exposure, ny, nx) are those of ln L in the pixels, and `columns` (exposure,
    column, ny, nx) the calibrations' effects, of which only the `n_rows` that are `chosen` count,
    within `region`.
    `transfer` (exposure, mode) is the PSF, and `measure` each mode's share of d²k / 4π².
    """
    n_exposures, n_columns, ny, nx = columns.shape
    n_modes = modes.shape[1]
    gradient, curvature = np.zeros(n_modes, np.complex128), np.zeros(n_modes)
    rows, filled = np.empty((n_rows, 2 * n_modes)), 0
    images, q = np.empty((1 + n_columns, ny, nx), f32), np.empty((2, n_modes))
    root_weight = np.empty(n_modes)
    for e in range(n_exposures):
        j, psf = jacobian[e], transfer[e]
        area = abs(j[0, 0] * j[1, 1] - j[0, 1] * j[1, 0])
        count = 0
        _masked_copy(gradients[e], region[e], images[0])
        for c in range(n_columns):
            if chosen[e, c]:
                count += 1
                _masked_copy(columns[e, c], region[e], images[count])
        for i in range(n_modes):
            q[0, i] = j[0, 0] * modes[0, i] + j[1, 0] * modes[1, i]
            q[1, i] = j[0, 1] * modes[0, i] + j[1, 1] * modes[1, i]
        spectra = transform_images(images[: 1 + count], q, origin[e])
        for i in range(n_modes):
            weight = mean_weight[e] * area * measure[i]
            gradient[i] += area * measure[i] * spectra[0, i] * psf[i].conjugate()
            curvature[i] += weight * (psf[i].real ** 2 + psf[i].imag ** 2)
            # Past the Nyquist frequency a column's transform only repeats itself.
            root_weight[i] = math.sqrt(weight) * (max(abs(q[0, i]), abs(q[1, i])) <= math.pi)
        if count:
            _add_rows(spectra[1:], root_weight, psf, rows[filled : filled + count])
            filled += count
    return gradient, curvature, rows


@part
def _masked_copy(source: Array, keep: Array, out: Array) -> None:
    for j in range(len(out)):
        for i in range(out.shape[1]):
            out[j, i] = source[j, i] * f32(keep[j, i])


@kernel
def _add_rows(spectra: Array, root_weight: Array, psf: Array, rows: Array) -> None:
    """rows = L⁻¹ Jᵀ W P, for L Lᵀ = 1 + Jᵀ W J, all with the exposure's one mean weight."""
    count, n_modes = spectra.shape
    for c in range(count):
        for i in range(n_modes):
            spectra[c, i] *= root_weight[i]
    whitened = spectra.view(np.float64)
    precision, root = np.zeros((count, count)), np.zeros((count, count))
    for a in range(count):
        for b in range(a + 1):
            x, y, total = whitened[a], whitened[b], 0.0
            for i in range(len(x)):
                total += x[i] * y[i]
            precision[a, b] = total + (a == b)
    cholesky(precision, root)
    for a in range(count):
        row = rows[a]
        for i in range(n_modes):
            value = spectra[a, i] * psf[i].conjugate() * root_weight[i]
            row[2 * i], row[2 * i + 1] = value.real / root[a, a], value.imag / root[a, a]
        for b in range(a):
            factor, earlier = root[a, b] / root[a, a], rows[b]
            for i in range(len(row)):
                row[i] -= factor * earlier[i]
