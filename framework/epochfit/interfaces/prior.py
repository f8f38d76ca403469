"""Priors: a density for the coefficients, and a Gaussian stand-in to draw them with."""

from abc import abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from epochfit.arrays import Array
from epochfit.interfaces.parameter import Parameter
from epochfit.shapelets import Basis
from epochfit_registry import Plugin


@dataclass(frozen=True, eq=False)
class Layout:
    """What a prior is a prior on: one source's parameters and blocks of coefficients.

    A block is a band on which the source has data or, if `per_exposure`, one exposure.
    """

    parameters: tuple[Parameter, ...]
    """The model's own, with their default priors."""
    flux: Array
    """(coefficient,): the flux of each basis function."""
    bands: tuple[str, ...]
    """The band of each block."""
    mjd: Array | None = None
    """(block,): the time of each block, when blocks are exposures."""
    basis: Basis | None = None
    """The basis, for a shapelet model."""

    @property
    def per_exposure(self) -> bool:
        return self.mjd is not None

    @property
    def shape(self) -> tuple[int, int]:
        """(block, coefficient)."""
        return len(self.bands), len(self.flux)


@dataclass(frozen=True)
class StandIn:
    """A bounded Gaussian that resembles the prior. Its mean and width set only the efficiency, but
    its bounds must hold the whole prior, or the result is wrong.

    Each array broadcasts to (draw, block, coefficient).
    """

    mean: Array | float
    sigma: Array | float
    lower: Array | float = -np.inf
    upper: Array | float = np.inf
    precision: Array | None = None
    """(draw, block × coefficient, block × coefficient), added to the diagonal 1 / sigma².

    It ties coefficients or bands together; blocks that are exposures cannot have one.
    """
    flux_max: float = np.inf
    """A bound on each block's total flux, where all its amplitudes are positive."""


class Prior(Plugin):
    """A proper prior. `values` are always those of `parameters(layout)`, in that order."""

    kind: ClassVar[str] = "prior"

    @property
    def is_vague(self) -> bool:
        """Whether it is made wide so as to bias nothing. Its evidence then says nothing against
        another model's, and `best` prefers any other model."""
        return False

    def parameters(self, layout: Layout) -> tuple[Parameter, ...]:
        """The model's parameters, with any other priors, and then the prior's own, if any.

        Raise `InputError` for a layout that the prior does not suit.
        """
        return layout.parameters

    def start(self, layout: Layout, flux: Array) -> Array:
        """Guesses (guess, parameter) at the prior's own parameters, from each block's flux."""
        own = self.parameters(layout)[len(layout.parameters) :]
        return np.array([[np.mean(p.bounds) if p.bounds else p.mean for p in own]])

    @abstractmethod
    def log_density(self, layout: Layout, values: Array, coefficients: Array) -> Array:
        """ln p(α | φ), normalised, for `values` (draw, parameter) and `coefficients` (draw,
        block, coefficient) in nJy. Returns (draw,)."""

    @abstractmethod
    def stand_in(self, layout: Layout, values: Array, flux: Array) -> StandIn:
        """A Gaussian like the prior near `flux` (draw, block), a positive estimate in nJy.

        Coefficients that carry flux are drawn first. The stand-in is then asked for again, at
        the drawn flux, and the others are drawn from it.
        """
