"""Changes of basis whose results are unique.

An SVD's vectors differ in sign and mixing between LAPACK builds, and then two machines would
disagree on what a coefficient means. Gram–Schmidt and Cholesky leave no such freedom.
"""

import numpy as np
from scipy.linalg import solve_triangular

from epochfit.arrays import Array


def null_space(constraints: Array, *, scale: float) -> Array:
    """Orthonormal columns that span the solutions of `constraints` @ x = 0.

    A constraint far smaller than `scale` is rounding error, and is ignored.
    """
    size = constraints.shape[1]
    rows = _extended(np.empty((0, size)), constraints / scale, 1e-10)
    # While any direction is missing, some axis has at least 1 / √size of its length in it.
    return _extended(rows, np.eye(size), 0.3 / np.sqrt(size))[len(rows) :].T


def _extended(rows: Array, candidates: Array, threshold: float) -> Array:
    for row in candidates:
        for _ in range(2):  # The second pass removes the rounding error of the first.
            row = row - rows.T @ (rows @ row)
        if np.linalg.norm(row) > threshold:
            rows = np.vstack([rows, row / np.linalg.norm(row)])
    return rows


def whitening(products: Array) -> Array:
    """The upper triangular W for which Wᵀ `products` W is the identity."""
    try:
        root = np.linalg.cholesky(products)
        independent = (np.diag(root) ** 2 > 1e-12 * np.diag(products)).all()
    except np.linalg.LinAlgError:
        independent = False
    if not independent:
        raise ValueError(
            "the basis functions are not independent: remove a repeated part, "
            "lower the orders, or move the scales further apart"
        )
    return solve_triangular(root, np.eye(len(root)), lower=True).T
