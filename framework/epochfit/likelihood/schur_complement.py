"""Marginalises linear modes in a least-squares problem, given only the products of its images.

With J the modes' effects and W the weights, H = 1 + Jᵀ W J, and the weights become
F = W − W J H⁻¹ Jᵀ W: the Schur complement, by Woodbury's identity. The local modes go first, one
exposure at a time, and then the shared ones, so the cost is linear in exposures.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy.linalg import lapack

from epochfit.arrays import Array
from epochfit.likelihood.nuisance import Offsets
from epochfit.render.normal import inverse_roots

# A shared mode with less weight than this changes no error bar by as much as 0.5%.
NEGLIGIBLE = 0.01


@dataclass(frozen=True, eq=False)
class SchurComplement:
    """Whitened modes. For an image x whose products with an exposure's images are p,
    xᵀ F x = xᵀ W x − Σ |local p|² − |Σ shared p|², with sums over the exposures."""

    local: Array
    """(exposure, mode, image)."""
    shared: Array
    """(exposure, mode, image), the strongest last."""
    local_root: Array
    """(exposure, mode, mode): whitens the local modes."""
    shared_root: Array
    """(mode, mode): whitens the shared modes."""
    cross: Array
    """(exposure, local mode, shared mode): how much of each shared mode the local ones mimic."""
    strength: Array
    """(shared mode,): the data's precision on each, over the prior's."""

    @classmethod
    def of(cls, gram: Array, local: Array, shared: Array, damping: float = 0.0) -> Self:
        """`gram` is (exposure, image, image). `damping` adds to each mode's prior precision."""
        weighted = local @ gram
        local_root = inverse_roots(weighted @ local.mT + (1 + damping) * np.eye(local.shape[1]))
        whitened, cross = local_root @ local, local_root @ (weighted @ shared.mT)
        if not shared.shape[1]:
            return cls(whitened, shared, local_root, np.zeros((0, 0)), cross, np.zeros(0))
        precision = (shared @ gram @ shared.mT - cross.mT @ cross).sum(axis=0)
        strength, directions, _ = lapack.dsyev(precision)
        strength = np.maximum(strength, 0.0)
        shared_root = directions.T / np.sqrt(1 + damping + strength)[:, None]
        shared = shared_root @ (shared - cross.mT @ whitened)
        return cls(whitened, shared, local_root, shared_root, cross, strength)

    @property
    def log_determinant(self) -> float:
        """−½ ln |H|."""
        local = np.log(np.diagonal(self.local_root, axis1=1, axis2=2)).sum()
        return float(local - 0.5 * np.log1p(self.strength).sum())

    @property
    def strong(self) -> Array:
        """`shared`, less the modes that are too weak to matter."""
        return np.ascontiguousarray(self.shared[:, self.strength > NEGLIGIBLE])

    @property
    def variances(self) -> tuple[Array, Array]:
        """The posterior variances of the local modes (exposure, mode) and the shared (mode,)."""
        through_shared = self.local_root.mT @ self.cross @ self.shared_root.T
        local = np.square(self.local_root).sum(axis=1) + np.square(through_shared).sum(axis=2)
        return local, np.square(self.shared_root).sum(axis=0)

    def solve(self, products: Array, start: Offsets | None = None) -> tuple[Offsets, float]:
        """The step in the offsets that best fits an image, and the χ² that it gains.

        `products` (exposure, image) are that image's. The priors pull the `start` towards 0.
        """
        local = (self.local @ products[..., None])[..., 0]
        shared = np.einsum("esv,ev->s", self.shared, products)
        if start is not None:
            pull = (self.local_root @ start.local[..., None])[..., 0]
            local -= pull
            shared -= self.shared_root @ (start.shared - np.einsum("el,els->s", pull, self.cross))
        shared_step = shared @ self.shared_root
        local_step = ((local - self.cross @ shared_step)[:, None] @ self.local_root)[:, 0]
        return Offsets(local_step, shared_step), float(np.vdot(local, local) + shared @ shared)
