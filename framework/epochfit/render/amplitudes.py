"""Small sums on batches of normals, which NumPy would spend longer setting up than doing."""

import math

import numpy as np

from epochfit.arrays import Array
from epochfit.render.jit import kernel


@kernel
def rough_fluxes(precision: Array, information: Array, shares: Array) -> Array:
    """(batch, set): each coefficient's size were it alone, summed by `shares` (coefficient, set).

    A size is always positive, and 2σ where the coefficient is unseen.
    """
    out = np.zeros((len(information), shares.shape[1]))
    for b in range(len(out)):
        for i in range(len(shares)):
            diagonal = max(precision[b, i, i], 1e-26)
            size = abs(information[b, i]) / diagonal + 2 / math.sqrt(diagonal)
            for s in range(shares.shape[1]):
                out[b, s] += size * shares[i, s]
    return out


@kernel
def multiply_by_normals(precision: Array, information: Array, mean: Array, sigma: Array) -> None:
    """Multiply normals in information form, in place, by independent ones (batch, n)."""
    for b in range(len(mean)):
        for i in range(mean.shape[1]):
            weight = 1 / (sigma[b, i] * sigma[b, i])
            precision[b, i, i] += weight
            information[b, i] += weight * mean[b, i]


@kernel
def flux_moments(mean: Array, covariance: Array, to_flux: Array) -> tuple[Array, Array]:
    """The mean and deviation (batch, set) of the sums that `to_flux` (amplitude, set) makes."""
    n, n_sets = to_flux.shape
    flux, spread = np.zeros((len(mean), n_sets)), np.zeros((len(mean), n_sets))
    for b in range(len(mean)):
        for s in range(n_sets):
            variance = 0.0
            for i in range(n):
                flux[b, s] += mean[b, i] * to_flux[i, s]
                for j in range(n if to_flux[i, s] else 0):
                    variance += to_flux[i, s] * covariance[b, i, j] * to_flux[j, s]
            spread[b, s] = math.sqrt(abs(variance))
    return flux, spread


@kernel
def quadratic_form(precision: Array, information: Array, x: Array) -> Array:
    """(batch, draw): information · x − ½ xᵀ precision x, for `x` (batch, draw, n)."""
    batch, count, n = x.shape
    out = np.zeros((batch, count))
    for b in range(batch):
        for d in range(count):
            for i in range(n):
                pull = 0.0
                for j in range(n):
                    pull += precision[b, i, j] * x[b, d, j]
                out[b, d] += x[b, d, i] * (information[b, i] - 0.5 * pull)
    return out


@kernel
def latin_hypercube(uniforms: Array, shuffles: Array) -> None:
    """Move the first rows of `uniforms` (batch, row, draw), in place, each into its own stratum.

    `shuffles` (batch, row, draw), which are uniform too, say how many rows and in what order.
    """
    batch, rows, count = shuffles.shape
    for b in range(batch):
        for r in range(rows):
            row = uniforms[b, r]
            for d in range(count):
                other, value = int(shuffles[b, r, d] * (d + 1)), (d + row[d]) / count
                row[d] = row[other]
                row[other] = value
