"""The inner stage for coefficients that each exposure has to itself, such as a variable's flux.

They are independent once the coefficients that bands share are known.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from epochfit.arrays import Array
from epochfit.interfaces.weights import uniforms
from epochfit.likelihood.nuisance import one_hot
from epochfit.likelihood.quadratic import Quadratic
from epochfit.likelihood.unknowns import Unknowns
from epochfit.render.amplitudes import multiply_by_normals, rough_fluxes
from epochfit.render.normal import draw_bounded, inverse_roots, marginal_moments


@dataclass(frozen=True, eq=False)
class OwnNormals:
    """Their likelihood times their stand-ins, (draw, exposure, ...), with the shared ones at 0."""

    unknowns: Unknowns
    quadratic: Quadratic
    mean: Array
    covariance: Array
    lower: Array
    upper: Array

    @classmethod
    def of(cls, unknowns: Unknowns, quadratic: Quadratic, values: Sequence[Array]) -> Self:
        first, n = unknowns.shared_columns, unknowns.own_columns
        precision = quadratic.precision[:, :, first:, first:].copy()
        information = quadratic.information[:, :, first:].copy()
        flat = precision.reshape(-1, n, n), information.reshape(-1, n)
        rough = rough_fluxes(*flat, np.eye(n)).reshape(information.shape)
        mean, sigma, lower, upper = np.empty((4, *information.shape))
        for slot, point in zip(unknowns.slots, values, strict=True):
            if slot.layout.per_exposure:
                at = np.s_[..., slot.columns.start - first : slot.columns.stop - first]
                weights = np.abs(slot.layout.flux) / np.count_nonzero(slot.layout.flux)
                stand_in = slot.prior.stand_in(slot.layout, point, rough[at] @ weights)
                if stand_in.precision is not None:
                    raise ValueError(f"prior '{slot.prior.name}' cannot tie exposures together")
                mean[at], sigma[at] = stand_in.mean, stand_in.sigma
                lower[at], upper[at] = stand_in.lower, stand_in.upper
        multiply_by_normals(*flat, mean.reshape(-1, n), sigma.reshape(-1, n))
        centre, covariance = marginal_moments(*flat, n)
        moments = centre.reshape(mean.shape), covariance.reshape(precision.shape)
        return cls(unknowns, quadratic, *moments, lower, upper)

    @cached_property
    def _modes(self) -> tuple[Array, Array, Array]:
        """The modes that exposures share, once these coefficients are integrated out.

        How these coefficients follow them (draw, exposure, coefficient, mode); the inverse root of
        their precision (draw, mode, mode); and their information (draw, mode).
        """
        coupling = self.quadratic.coupling[:, :, self.unknowns.shared_columns :]
        size, exposures, n, count = coupling.shape
        response, flat = self.covariance @ coupling, coupling.reshape(size, exposures * n, count)
        root = inverse_roots(np.eye(count) - flat.mT @ response.reshape(flat.shape))
        return response, root, (self.mean.reshape(size, 1, -1) @ flat)[:, 0]

    @cached_property
    def eliminated(self) -> Quadratic:
        """That of the shared columns in each band, with these integrated out; up to a constant."""
        quadratic, n = self.quadratic, self.unknowns.shared_columns
        in_band, cross = one_hot(self.unknowns.band).T, quadratic.precision[:, :, :n, n:]
        response, root, pull = self._modes

        def by_band(terms: Array) -> Array:
            return np.einsum("be,de...->db...", in_band, terms)

        precision = by_band(quadratic.precision[:, :, :n, :n] - cross @ self.covariance @ cross.mT)
        information = by_band(
            quadratic.information[:, :, :n] - np.vecdot(cross, self.mean[:, :, None])
        )
        coupling = by_band(quadratic.coupling[:, :, :n] - cross @ response) @ root.mT[:, None]
        information += np.vecdot(coupling, np.vecdot(root, pull[:, None])[:, None, None])
        return Quadratic(quadratic.constant, information, precision, coupling)

    def draw(self, blocks: Array, rng: np.random.Generator | None) -> Array:
        """Fill in the own columns of `blocks`, and return their log density (draw, inner)."""
        quadratic, first = self.quadratic, self.unknowns.shared_columns
        pull = blocks[..., :first] @ quadratic.precision[:, :, :first, first:] @ self.covariance
        if not quadratic.coupling.size:
            return self._draw_given(blocks, pull, rng)
        # The shared modes tie the exposures together, so they are drawn first and then forgotten.
        response, root, information = self._modes
        information = information[:, None] + quadratic.absorbed(blocks)
        information -= (pull @ quadratic.coupling[:, :, first:]).sum(axis=1)
        deviates = rng.standard_normal(information.shape) if rng else np.zeros(information.shape)
        modes = (information @ root.mT + deviates) @ root
        log_density = self._draw_given(blocks, pull - modes[:, None] @ response.mT, rng)
        square = np.square(modes - quadratic.absorbed(blocks)) - np.square(deviates)
        volume = np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1, keepdims=True)
        return log_density + 0.5 * square.sum(axis=2) - volume

    def _draw_given(self, blocks: Array, pull: Array, rng: np.random.Generator | None) -> Array:
        """`pull` (draw, exposure, inner, coefficient) is what the rest take off their means."""
        first, (size, exposures, count, n) = self.unknowns.shared_columns, pull.shape
        log_density = np.empty((size, count))
        for i in range(count):
            mean = (self.mean - pull[:, :, i]).reshape(-1, n)
            drawn, density = draw_bounded(
                mean,
                self.covariance.reshape(-1, n, n),
                self.lower.reshape(-1, n),
                self.upper.reshape(-1, n),
                np.full(n, np.inf),
                np.zeros(n, int),
                np.ones(mean.shape),
                uniforms(rng, (len(mean), 2 * n, 1)),
                rng is None,
            )
            blocks[:, :, i, first:] = drawn.reshape(size, exposures, n)
            log_density[:, i] = density.reshape(size, exposures).sum(axis=1)
        return log_density
