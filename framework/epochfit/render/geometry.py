"""Batches of 2 × 2 matrices, which NumPy would spend longer setting up than working on."""

import math

import numpy as np

from epochfit.arrays import Array
from epochfit.render.jit import kernel


@kernel
def inverses(matrices: Array) -> Array:
    """Those of `matrices` (batch, 2, 2)."""
    out = np.empty(matrices.shape)
    for i in range(len(out)):
        a, b, c, d = matrices[i, 0, 0], matrices[i, 0, 1], matrices[i, 1, 0], matrices[i, 1, 1]
        scale = 1 / (a * d - b * c)
        out[i, 0, 0], out[i, 0, 1] = scale * d, -scale * b
        out[i, 1, 0], out[i, 1, 1] = -scale * c, scale * a
    return out


@kernel
def perturb_ellipses(
    centres: Array, transforms: Array, geometry: Array
) -> tuple[Array, Array, Array]:
    """Gains, centres and transforms (exposure, draw, ...) of each exposure's ellipse under the
    `geometry` (exposure, draw, [ln gain, x, y, ln size, g1, g2])."""
    n_exposures, n_draws, _ = geometry.shape
    gains, moved = np.empty((n_exposures, n_draws)), np.empty((n_exposures, n_draws, 2))
    distorted = np.empty((n_exposures, n_draws, 2, 2))
    for e in range(n_exposures):
        for b in range(n_draws):
            gains[e, b], size = math.exp(geometry[e, b, 0]), math.exp(geometry[e, b, 3])
            g1, g2 = geometry[e, b, 4], geometry[e, b, 5]
            # Of unit determinant, and equal to a shear by (g1, g2) to second order.
            diagonal = math.sqrt(1 + g1 * g1 + g2 * g2)
            for i in range(2):
                own, other = size * (diagonal + (1 - 2 * i) * g1), size * g2
                shift = geometry[e, b, 1 + i]
                moved[e, b, i] = own * centres[e, i] + other * centres[e, 1 - i] + shift
                for j in range(2):
                    distorted[e, b, i, j] = (
                        own * transforms[e, i, j] + other * transforms[e, 1 - i, j]
                    )
    return gains, moved, distorted
