"""Compound bases: linear combinations of shapelets at several scales, on the unit circle."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from epochfit.arrays import Array
from epochfit.limits import MAX_BASIS_ORDER, MAX_BASIS_SIZE
from epochfit.shapelets.hermite import (
    from_derivatives,
    overlaps,
    shapelet_functions,
    shapelet_transforms,
    term_count,
    term_orders,
    to_derivatives,
)
from epochfit.shapelets.subspaces import null_space, whitening


@dataclass(frozen=True, eq=False)
class Component:
    """The shapelets Φ(x / scale) / scale² up to one order, and their part in each function."""

    scale: float
    order: int
    matrix: Array
    """(term, function): the thesis's M."""

    def __post_init__(self) -> None:
        if not 0 <= self.order <= MAX_BASIS_ORDER:
            raise ValueError(f"the order must be from 0 to {MAX_BASIS_ORDER}, not {self.order}")
        if not 0 < self.scale < np.inf:
            raise ValueError(f"the scale must be positive, not {self.scale}")
        if self.matrix.ndim != 2 or len(self.matrix) != term_count(self.order):
            raise ValueError(
                f"order {self.order} needs a matrix of {term_count(self.order)} rows, "
                f"not one of shape {self.matrix.shape}"
            )
        if not np.isfinite(self.matrix).all():
            raise ValueError("the matrix must be finite")


@dataclass(frozen=True, eq=False)
class Basis:
    """The functions Ψ. A model is Σ α Ψ(T⁻¹(x − centre)) / det T, for an ellipse transform T."""

    components: tuple[Component, ...]
    names: tuple[str, ...] = ()
    """Optional names of the leading functions, such as "bulge" and "disc"."""

    def __post_init__(self) -> None:
        if len({component.matrix.shape[1] for component in self.components}) != 1:
            raise ValueError("a basis needs components, all with the same number of functions")
        if not 1 <= self.size <= MAX_BASIS_SIZE:
            raise ValueError(f"a basis has 1 to {MAX_BASIS_SIZE} functions, not {self.size}")

    @classmethod
    def from_gaussians(cls, sigmas: Sequence[float], fluxes: Sequence[float]) -> Self:
        """One function: a sum of round Gaussians."""
        unit = to_derivatives(0)
        return cls(tuple(Component(s, 0, f / unit) for s, f in zip(sigmas, fluxes, strict=True)))

    @classmethod
    def from_orders(cls, scales: Sequence[float], orders: Sequence[int]) -> Self:
        """Every shapelet up to the given order at each scale."""
        if max(orders, default=0) > MAX_BASIS_ORDER:
            raise ValueError(f"the order must be from 0 to {MAX_BASIS_ORDER}, not {max(orders)}")
        pairs = zip(scales, orders, strict=True)
        return cls.join([cls((Component(s, n, np.eye(term_count(n))),)) for s, n in pairs])

    @classmethod
    def join(cls, bases: Sequence["Basis"]) -> Self:
        """The functions of all the `bases`, in order. Components of one scale become one."""
        edges = np.cumsum([0, *(basis.size for basis in bases)])
        orders: dict[float, int] = {}
        for c in (c for basis in bases for c in basis.components):
            orders[c.scale] = max(c.order, orders.get(c.scale, 0))
        matrices = {s: np.zeros((term_count(order), edges[-1])) for s, order in orders.items()}
        for basis, start, stop in zip(bases, edges, edges[1:], strict=False):
            for c in basis.components:
                matrices[c.scale][: len(c.matrix), start:stop] += c.matrix
        components = tuple(Component(s, order, matrices[s]) for s, order in orders.items())
        return cls(components, bases[0].names if bases else ())

    @property
    def size(self) -> int:
        """The number of functions."""
        return int(self.components[0].matrix.shape[1])

    @property
    def order(self) -> int:
        """The highest shapelet order."""
        return max(component.order for component in self.components)

    def combined(self, matrix: Array) -> "Basis":
        """The basis whose functions are Ψ @ `matrix` (function, new function)."""
        return Basis(tuple(Component(c.scale, c.order, c.matrix @ matrix) for c in self.components))

    def evaluate(self, x: Array, y: Array) -> Array:
        """The functions at (x, y), shape (function, *x.shape)."""
        total = np.zeros((self.size, *np.shape(x)))
        for c in self.components:
            terms = shapelet_functions(c.order, x / c.scale, y / c.scale)
            total += np.tensordot(c.matrix.T, terms, 1) / c.scale**2
        return total

    def fourier(self, kx: Array, ky: Array) -> Array:
        """The transforms ∫ Ψ exp(−i k·x) d²x, shape (function, *kx.shape)."""
        total = np.zeros((self.size, *np.shape(kx)), complex)
        for c in self.components:
            terms = shapelet_transforms(c.order, kx * c.scale, ky * c.scale)
            total += np.tensordot(c.matrix.T, terms, 1)
        return total

    def enclosed_flux(self, radii: Array) -> Array:
        """(function, radius): the integral of each function within circles about the origin."""
        total = np.zeros((self.size, len(radii)))
        nodes, weights = np.polynomial.legendre.leggauss(48)
        for c in self.components:
            # Nothing of any allowed order is left beyond 12 scales.
            half = np.minimum(np.asarray(radii) / c.scale, 12.0)[:, None] / 2
            r = half * (nodes + 1)
            turns = np.exp(2j * np.pi * np.arange(c.order + 1) / (c.order + 1))
            rings = sum(shapelet_functions(c.order, r * t.real, r * t.imag) for t in turns)
            total += c.matrix.T @ (rings * 2 * np.pi * r * half @ weights) / len(turns)
        return total

    def inner_products(self) -> Array:
        """(function, function): the integral of the product of each pair."""
        total = np.zeros((self.size, self.size))
        for a in self.components:
            for b in self.components:
                terms = overlaps(a.order, a.scale, b.order, b.scale) / (a.scale * b.scale) ** 2
                total += a.matrix.T @ terms @ b.matrix
        return total

    def orthonormalized(self) -> "Basis":
        """The same span, with inner products that are the identity."""
        return self.combined(whitening(self.inner_products()))

    def circularized(self) -> "Basis":
        """The combinations that are centred and round, with the unit Gaussian's second moments.

        They cannot mimic a change of the ellipse. There are up to five fewer of them.
        """
        flux, x, y, xx, xy, yy = self.moments
        kept = null_space(
            np.array([x, y, xx - yy, xy, xx + yy - 2 * flux]), scale=abs(self.moments).max()
        )
        if not kept.size:
            raise ValueError("no combination of these functions has the unit circle's moments")
        return self.combined(kept)

    def smoothed(self, sigma: float) -> "Basis":
        """The functions convolved with a round Gaussian of unit flux."""
        components = []
        for c in self.components:
            scale = float(np.hypot(c.scale, sigma))
            shrink = (c.scale / scale) ** np.add(*term_orders(c.order))
            terms = shrink[:, None] * (to_derivatives(c.order) @ c.matrix)
            components.append(Component(scale, c.order, from_derivatives(c.order, terms)))
        return Basis(tuple(components), self.names)

    @cached_property
    def packed(self) -> tuple[Array, Array, Array]:
        """Scales, orders and derivative terms (component, function, term), for the kernels."""
        terms = np.zeros((len(self.components), self.size, term_count(max(self.order, 2))))
        for i, c in enumerate(self.components):
            terms[i, :, : len(c.matrix)] = (to_derivatives(c.order) @ c.matrix).T
        scales = np.array([c.scale for c in self.components], dtype=float)
        return scales, np.array([c.order for c in self.components]), terms

    @cached_property
    def moments(self) -> Array:
        """(6, function): the integrals of each function times 1, x, y, x², xy and y²."""
        scales, _, terms = self.packed
        zero, x, y, xx, xy, yy = terms[:, :, :6].transpose(2, 0, 1)
        first = [scales @ x, scales @ y]
        second = [scales**2 @ term for term in (zero + 2 * xx, xy, zero + 2 * yy)]
        return np.array([zero.sum(axis=0), *first, *second])

    @cached_property
    def flux(self) -> Array:
        """(function,): the integral of each function; exactly 0 where only rounding is left."""
        rounding = 1e-10 * np.abs(self.packed[2]).sum(axis=(0, 2))
        return np.where(np.abs(self.moments[0]) > rounding, self.moments[0], 0.0)

    def to_dict(self) -> dict[str, Any]:
        """A form for JSON."""
        components = [
            {"scale": float(c.scale), "order": int(c.order), "matrix": c.matrix.tolist()}
            for c in self.components
        ]
        return {"components": components, "names": list(self.names)}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> Self:
        """The inverse of `to_dict`."""
        try:
            components = tuple(
                Component(float(c["scale"]), int(c["order"]), np.array(c["matrix"], dtype=float))
                for c in stored["components"]
            )
            return cls(components, tuple(stored.get("names", ())))
        except (KeyError, TypeError, OverflowError):
            raise ValueError(
                "each of a basis's components needs a scale, order and matrix"
            ) from None
