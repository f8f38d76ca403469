"""Functions on the plane: elliptical shapelets, and sums of them."""

from dataclasses import dataclass, replace
from math import isqrt
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from epochfit.arrays import Array
from epochfit.shapelets import hermite
from epochfit.shapelets.basis import Basis
from epochfit.shapelets.ellipse import Ellipse


@dataclass(frozen=True, eq=False)
class EllipticalShapelet:
    """Σ coefficients × Φ(T⁻¹(x − centre)) / det T, where T is the ellipse's transform."""

    ellipse: Ellipse
    coefficients: Array
    """(term,): of the orders (0,0), (1,0), (0,1), (2,0), (1,1), (0,2), ... along (major, minor)."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "coefficients", np.array(self.coefficients, dtype=float))
        shape = self.coefficients.shape
        if shape != (hermite.term_count(max(self.order, 0)),):
            raise ValueError(f"a shapelet has 1, 3, 6, 10, ... coefficients, not the shape {shape}")

    @property
    def order(self) -> int:
        """The highest total order."""
        return (isqrt(8 * self.coefficients.size + 1) - 3) // 2

    @property
    def flux(self) -> float:
        """The integral over the plane."""
        return float(hermite.to_derivatives(self.order)[0] @ self.coefficients)

    @property
    def moments(self) -> Array:
        """(6,): the integrals of the function times 1, x, y, x², xy and y²."""
        flux, x, y, xx, xy, yy = np.pad(self._terms_in(np.eye(2)), (0, 5))[:6]
        center, first = np.array(self.ellipse.center), np.array([x, y])
        second = np.array([[2 * xx, xy], [xy, 2 * yy]]) + flux * self.ellipse.moments
        second += np.outer(center, first + flux * center) + np.outer(first, center)
        return np.array([flux, *(first + flux * center), *second[np.triu_indices(2)]])

    def evaluate(self, x: ArrayLike, y: ArrayLike) -> Array:
        """The function at (x, y)."""
        center = self.ellipse.center
        offsets = np.broadcast_arrays(np.subtract(x, center[0]), np.subtract(y, center[1]))
        u, v = np.tensordot(np.linalg.inv(self.ellipse.transform), offsets, 1)
        terms = hermite.shapelet_functions(self.order, u, v)
        return np.tensordot(self.coefficients, terms, 1) / self.ellipse.radius**2

    def fourier(self, kx: ArrayLike, ky: ArrayLike) -> Array:
        """The transform ∫ f(x) exp(−i k·x) d²x."""
        k = np.broadcast_arrays(kx, ky)
        terms = hermite.shapelet_transforms(
            self.order, *np.tensordot(self.ellipse.transform.T, k, 1)
        )
        phase = np.exp(-1j * np.tensordot(self.ellipse.center, k, 1))
        return np.tensordot(self.coefficients, terms, 1) * phase

    def transformed(self, matrix: ArrayLike, *, shift: ArrayLike = (0.0, 0.0)) -> Self:
        """The same light, moved by x → `matrix` @ x + `shift`. The flux is kept."""
        ellipse = self.ellipse.transformed(matrix, shift=shift)
        turn = np.linalg.solve(ellipse.transform, np.asarray(matrix) @ self.ellipse.transform)
        return type(self)(ellipse, hermite.rotation(self.order, turn) @ self.coefficients)

    def convolved(self, other: "EllipticalShapelet") -> Self:
        """The exact convolution, whose order is the sum of the two."""
        ellipse = self.ellipse.convolved(other.ellipse)
        frame = ellipse.transform
        terms = hermite.product(
            self.order, self._terms_in(frame), other.order, other._terms_in(frame)
        )
        return type(self)(ellipse, hermite.from_derivatives(self.order + other.order, terms))

    def _terms_in(self, frame: Array) -> Array:
        """The derivative terms, with derivatives along the columns of `frame`."""
        change = hermite.substitution(self.order, np.linalg.solve(frame, self.ellipse.transform).T)
        return change @ hermite.to_derivatives(self.order) @ self.coefficients


@dataclass(frozen=True, eq=False)
class CompoundShapelet:
    """A sum of elliptical shapelets, such as a galaxy or a PSF. It has the same methods."""

    parts: tuple[EllipticalShapelet, ...]

    @classmethod
    def from_basis(cls, basis: Basis, coefficients: ArrayLike, ellipse: Ellipse) -> Self:
        """The model with these `coefficients` (function,) on an ellipse: one posterior draw."""
        parts = [
            EllipticalShapelet(
                replace(ellipse, radius=ellipse.radius * c.scale),
                c.matrix @ np.asarray(coefficients),
            )
            for c in basis.components
        ]
        return cls(tuple(parts))

    @property
    def flux(self) -> float:
        return sum(part.flux for part in self.parts)

    @property
    def moments(self) -> Array:
        return np.sum([part.moments for part in self.parts], axis=0)

    def evaluate(self, x: ArrayLike, y: ArrayLike) -> Array:
        return np.sum([part.evaluate(x, y) for part in self.parts], axis=0)

    def fourier(self, kx: ArrayLike, ky: ArrayLike) -> Array:
        return np.sum([part.fourier(kx, ky) for part in self.parts], axis=0)

    def transformed(self, matrix: ArrayLike, *, shift: ArrayLike = (0.0, 0.0)) -> Self:
        return type(self)(tuple(part.transformed(matrix, shift=shift) for part in self.parts))

    def convolved(self, other: "CompoundShapelet | EllipticalShapelet") -> Self:
        others = other.parts if isinstance(other, CompoundShapelet) else (other,)
        return type(self)(tuple(a.convolved(b) for a in self.parts for b in others))

    def moment_ellipse(self) -> Ellipse:
        """The ellipse of the centroid and the unweighted second moments."""
        x, y, xx, xy, yy = self.moments[1:] / self.flux
        return Ellipse.from_moments(xx=xx - x * x, yy=yy - y * y, xy=xy - x * y, center=(x, y))
