"""Sums exposures onto one grid of sky wavenumbers."""

import math

import numpy as np

from epochfit.arrays import Array
from epochfit.kernels.fastmath import clear, f32
from epochfit.kernels.fourier import transform_images
from epochfit.kernels.jit import kernel, part
from epochfit.kernels.normal import cholesky


@kernel
def coadd_exposures(
    gradients: Array,
    weights: Array,
    vectors: Array,
    chosen: Array,
    region: Array,
    origin: Array,
    jacobian: Array,
    transfer: Array,
    mean_weight: Array,
    modes: Array,
    measure: Array,
) -> tuple[Array, Array, Array]:
    """The gradient ([real, imaginary], mode) of ln L in the sky's transform, its curvature, and
    what the calibrations take from that: diag(curvature) − rowsᵀ rows, for `rows` (row, 2, mode).

    `gradients` × `weights` (exposure, pixel) is the gradient in the pixels. `vectors` (exposure,
    2 + column, ny, nx) end in the calibrations' effects, of which those that are `chosen`
    count, within `region`. `transfer` (exposure, mode) is the PSF, and `measure` each mode's share
    of d²k / 4π².
    """
    (n_exposures, n_columns), (ny, nx), n_modes = chosen.shape, region.shape[1:], len(measure)
    gradient, curvature = np.zeros((2, n_modes)), np.zeros(n_modes)
    n_rows = 0
    for counts in chosen.reshape(-1):
        n_rows += counts
    rows, filled = np.empty((n_rows, 2, n_modes)), 0
    images, q = np.empty((1 + n_columns, ny, nx), f32), np.empty((2, n_modes))
    weight, psf, square = np.empty(n_modes), np.empty((2, n_modes)), np.zeros((2, n_columns**2))
    kx, ky, qx, qy, real, imaginary = modes[0], modes[1], q[0], q[1], psf[0], psf[1]
    for e in range(n_exposures):
        j, given, count = jacobian[e], transfer[e].view(f32), 0
        xx, xy, yx, yy = j[0, 0], j[0, 1], j[1, 0], j[1, 1]
        area, level = abs(xx * yy - xy * yx), mean_weight[e]
        _weighted_copy(gradients[e], weights[e], images[0].reshape(-1))
        for c in range(n_columns):
            if chosen[e, c]:
                count += 1
                column = vectors[e, 2 + c].reshape(-1)
                _weighted_copy(column, region[e].reshape(-1), images[count].reshape(-1))
        for i in range(n_modes):
            qx[i], qy[i] = xx * kx[i] + yx * ky[i], xy * kx[i] + yy * ky[i]
        for i in range(n_modes):
            real[i], imaginary[i] = given[2 * i], given[2 * i + 1]
        spectra = transform_images(images[: 1 + count], q, origin[e])
        for i in range(n_modes):
            weight[i] = area * measure[i]
        _add_filtered(spectra[0], psf, weight, gradient)
        for i in range(n_modes):
            curvature[i] += level * weight[i] * (real[i] ** 2 + imaginary[i] ** 2)
        for i in range(n_modes):
            # Past the Nyquist frequency a column's transform only repeats itself.
            weight[i] *= level * ((abs(qx[i]) <= math.pi) & (abs(qy[i]) <= math.pi))
        precision, root = (square[0, : count**2], square[1, : count**2])
        work = precision.reshape(count, count), root.reshape(count, count)
        _fill_rows(spectra[1:], psf, weight, work, rows[filled : filled + count])
        filled += count
    return gradient, curvature, rows


@kernel
def mean_weights(light: Array, weights: Array, region: Array) -> Array:
    """(exposure,): the mean of the `weights` (exposure, pixel) over the square of the `light`."""
    out = np.empty(len(light))
    for e in range(len(light)):
        m, w, keep, power, total = light[e], weights[e], region[e].reshape(-1), 1e-200, 0.0
        for i in range(len(m)):
            square = np.float64(m[i]) ** 2 * keep[i]
            power, total = power + square, total + square * w[i]
        out[e] = total / power
    return out


@part
def _weighted_copy(source: Array, weights: Array, out: Array) -> None:
    for i in range(len(out)):
        out[i] = source[i] * weights[i]


@part
def _add_filtered(spectrum: Array, psf: Array, weight: Array, out: Array) -> None:
    """Add weight × spectrum × the PSF's conjugate. Each is ([real, imaginary], mode)."""
    a, b, c, d, real, imaginary = spectrum[0], spectrum[1], psf[0], psf[1], out[0], out[1]
    for i in range(len(weight)):
        real[i] += weight[i] * (a[i] * c[i] + b[i] * d[i])
    for i in range(len(weight)):
        imaginary[i] += weight[i] * (b[i] * c[i] - a[i] * d[i])


@part
def _fill_rows(spectra: Array, psf: Array, weight: Array, work: tuple, rows: Array) -> None:
    """rows = L⁻¹ Jᵀ W P, for L Lᵀ = 1 + Jᵀ W J, all with the exposure's one mean weight."""
    precision, root = work
    for a in range(len(rows)):
        for b in range(a + 1):
            total = 0.0
            for half in range(2):
                x, y = spectra[a, half], spectra[b, half]
                for i in range(len(x)):
                    total += weight[i] * x[i] * y[i]
            precision[a, b] = total + (a == b)
    cholesky(precision, root)
    for a in range(len(rows)):
        clear(rows[a, 0])
        clear(rows[a, 1])
        _add_filtered(spectra[a], psf, weight, rows[a])
        for half in range(2):
            row, scale = rows[a, half], 1 / root[a, a]
            for b in range(a):
                factor, earlier = root[a, b], rows[b, half]
                for i in range(len(row)):
                    row[i] -= factor * earlier[i]
            for i in range(len(row)):
                row[i] *= scale
