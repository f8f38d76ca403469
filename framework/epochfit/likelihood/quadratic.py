"""The narrow waist of the system: at fixed φ, ln L is quadratic in the coefficients α."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np

from epochfit.arrays import Array
from epochfit.likelihood.linearization import Linearization
from epochfit.likelihood.member import Member
from epochfit.likelihood.nuisance import LIGHT, RESIDUAL
from epochfit.render.products import absorb


@dataclass(frozen=True, eq=False)
class Quadratic:
    """For each draw, with sums over the blocks,

        ln L = constant + Σ (information · α − ½ αᵀ precision α) + ½ |Σ α · coupling|².

    The last term is what the modes that exposures share can absorb. The columns are those of the
    members whose coefficients a band shares, then those of the members that have their own on each
    exposure. A block is a band; or, if any member has its own, an exposure, and the band's shared
    coefficients then appear in all of its exposures.
    """

    constant: Array
    """(draw,)."""
    information: Array
    """(draw, block, column)."""
    precision: Array
    """(draw, block, column, column)."""
    coupling: Array
    """(draw, block, column, shared mode)."""

    @classmethod
    def flat(cls, constant: float, draws: int, blocks: int, columns: int, modes: int) -> Self:
        """One to which no pixel has been added yet."""
        shape = draws, blocks, columns
        arrays = (np.zeros(shape + more) for more in [(), (columns,), (modes,)])
        return cls(np.full(draws, constant), *arrays)

    def at(self, coefficients: Array) -> Array:
        """ln L (draw, inner) at `coefficients` (draw, block, inner, column)."""
        slope = self.information[:, :, None] - 0.5 * coefficients @ self.precision
        total = self.constant[:, None] + np.einsum("dbic,dbic->di", slope, coefficients)
        if self.coupling.size:
            total += 0.5 * np.square(self.absorbed(coefficients)).sum(axis=2)
        return total

    def absorbed(self, coefficients: Array) -> Array:
        """(draw, inner, shared mode): Σ α · coupling."""
        return (coefficients @ self.coupling).sum(axis=1)

    def columns(self, chosen: Array) -> Self:
        """With these columns, which may repeat."""
        precision = self.precision.take(chosen, axis=2).take(chosen, axis=3)
        information, coupling = (a.take(chosen, axis=2) for a in (self.information, self.coupling))
        return type(self)(self.constant, information, precision, coupling)

    def with_last_at_one(self) -> Self:
        """Without the last column, whose coefficient is 1 in every block."""
        information, coupling = self.information[..., :-1], self.coupling[:, :, :-1]
        own = self.information[..., -1] - 0.5 * self.precision[..., -1, -1]
        constant, information = (
            self.constant + own.sum(axis=1),
            information - self.precision[..., -1, :-1],
        )
        if coupling.size:
            absorbed = self.coupling[:, :, -1].sum(axis=1)
            constant += 0.5 * np.vecdot(absorbed, absorbed)
            information += np.vecdot(coupling, absorbed[:, None, None])
        return type(self)(constant, information, self.precision[..., :-1, :-1], coupling)


class Likelihood(Protocol):
    """What the posterior needs of the data."""

    @property
    def name(self) -> str:
        """What the catalogue calls it."""

    @property
    def empty_sky(self) -> float:
        """ln L with no light."""

    def quadratic(self, values: Sequence[Array]) -> Quadratic:
        """The likelihood at each member's `values` (draw, parameter)."""

    def error(self, values: Sequence[Array], coefficients: Array) -> tuple[float, float]:
        """The mean of the exposures' ln L less its own, and the rms about that, over some draws.
        Their `coefficients` are as a `Quadratic` takes them."""


def column_order(members: Sequence[Member]) -> list[int]:
    """The members' indices, in the order of their columns."""
    return sorted(range(len(members)), key=lambda i: members[i].per_exposure)


def blocks_of(members: Sequence[Member], band: Array) -> Array:
    """(exposure,): each one's block, from its `band`."""
    return np.arange(len(band)) if any(member.per_exposure for member in members) else band


@dataclass(frozen=True, eq=False)
class Planes:
    """Turns a model matrix's products with some fixed images into a `Quadratic`.

    The planes are exposures, or the coadds of bands. With Δ = A α − m₀ for a fiducial model m₀,
    ln L = ln L₀ + gᵀ W Δ − ½ Δᵀ F Δ, where F has the modes integrated out.
    """

    slope: Array
    """(plane, image): the mix of images that is the gradient at α = 0."""
    local: Array
    """(plane, mode, image): whitened, as in an `SchurComplement`."""
    shared: Array
    """(plane, mode, image)."""
    constant: float
    """ln L at α = 0."""

    @classmethod
    def of(
        cls, gradient: Array, fiducial: Array, local: Array, shared: Array, log_likelihood: float
    ) -> Self:
        """`gradient` (plane, image) mixes g. `fiducial` (plane, image) holds the images' products
        with m₀, which is the image `LIGHT`."""
        absorbed = (fiducial[:, None] @ local.mT @ local)[:, 0]
        absorbed += np.einsum("psv,pv->s", shared, fiducial) @ shared
        curvature = -absorbed
        curvature[:, LIGHT] += 1
        constant = log_likelihood - np.vdot(gradient + 0.5 * curvature, fiducial)
        return cls(gradient + curvature, local, shared, float(constant))

    @classmethod
    def on_exposures(cls, linearization: Linearization) -> Self:
        modes = linearization.schur_complement.local, linearization.schur_complement.strong
        return cls.of(
            linearization.gradient_mix,
            linearization.gram[:, LIGHT],
            *modes,
            linearization.log_likelihood,
        )

    @classmethod
    def for_least_squares(cls, linearization: Linearization, damping: float) -> Self:
        """With the gradient of χ² alone, and the offsets' step damped."""
        modes = linearization.eliminate(damping)
        step, gain = modes.solve(linearization.gram[:, RESIDUAL], linearization.expansion)
        value = linearization.schur_complement.log_determinant - 0.5 * (
            linearization.raw_chi2 - gain
        )
        gradient = linearization.residual_mix(step)
        return cls.of(gradient, linearization.gram[:, LIGHT], modes.local, modes.strong, value)

    def empty(self, draws: int, blocks: Array, columns: int) -> Quadratic:
        size = int(blocks.max()) + 1
        return Quadratic.flat(self.constant, draws, size, columns, self.shared.shape[1])

    def add(
        self,
        sums: tuple[Array, Array],
        blocks: Array,
        total: Quadratic,
        planes: slice = slice(None),
        draws: slice = slice(None),
    ) -> None:
        """Add some planes to some draws of `total`. `sums` are the `normal_products` of the model
        matrix there, and `blocks` (plane,) says where each plane goes."""
        modes = self.slope[planes], self.local[planes], self.shared[planes], blocks[planes]
        absorb(
            *sums, *modes, total.information[draws], total.precision[draws], total.coupling[draws]
        )
