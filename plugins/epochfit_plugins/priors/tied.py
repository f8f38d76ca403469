"""Priors under which parameters of their own predict each flux, up to a normal scatter.

Given those parameters the fluxes are independent and normal, so they integrate exactly however
many there are, and a band or an exposure that a source lacks drops out of the density.
"""

from abc import abstractmethod
from dataclasses import replace

import numpy as np
from pydantic import Field
from scipy.special import ndtr

from epochfit.plugin import Array, InputError, Layout, Parameter, StandIn
from epochfit_plugins.priors.base import ParameterPrior
from epochfit_plugins.priors.flux import FluxPrior

FAINTEST = 1e-9  # nJy: keeps a scatter that scales with the flux above 0


class Tied(ParameterPrior):
    """Brightness is a parameter, whose flux has the prior that `broad` gives to a band's."""

    flux_knee: float = Field(1e3, gt=0)
    """nJy: the density of the overall flux goes as 1 / (flux + knee), as under `broad`."""
    flux_max: float = Field(1e13, gt=0)
    """nJy: the largest flux."""

    @abstractmethod
    def own_parameters(self, layout: Layout) -> tuple[Parameter, ...]:
        """The parameters that follow the model's."""

    @abstractmethod
    def predict(self, layout: Layout, own: Array) -> tuple[Array, Array]:
        """Each flux's mean and deviation (draw, block) in nJy, at `own` (draw, parameter)."""

    def parameters(self, layout: Layout) -> tuple[Parameter, ...]:
        return (*super().parameters(layout), *self.own_parameters(layout))

    def brightness(self, name: str, words: str) -> Parameter:
        """A parameter for the flux that `words` describe."""
        description = f"ln(1 + flux / {self.flux_knee:g} nJy), of {words}"
        bounds = 0.0, float(np.log1p(self.flux_max / self.flux_knee))
        return Parameter(name, description=description, bounds=bounds)

    def to_flux(self, brightness: Array) -> Array:
        return np.maximum(self.flux_knee * np.expm1(brightness), FAINTEST)

    def to_brightness(self, flux: Array) -> Array:
        return np.log1p(np.clip(flux, FAINTEST, self.flux_max) / self.flux_knee)


class TiedEpochs(Tied):
    """For one amplitude on each exposure, which may be negative."""

    def parameters(self, layout: Layout) -> tuple[Parameter, ...]:
        if not layout.per_exposure:
            raise InputError(f'the prior `{self.name}` needs `coefficients = "variable"`.')
        if len(layout.flux) > 1:
            raise InputError(
                f"the prior `{self.name}` needs a model of one function, such as a point, and "
                f"this one has {len(layout.flux)}. List the part that varies as its own source."
            )
        return super().parameters(layout)

    def log_density(self, layout: Layout, values: Array, coefficients: Array) -> Array:
        exact = self.stand_in(layout, values, coefficients[..., 0])
        return _log_normal(coefficients, exact.mean, exact.sigma).sum(axis=(1, 2))

    def stand_in(self, layout: Layout, values: Array, flux: Array) -> StandIn:
        mean, sigma = self.predict(layout, values[:, len(layout.parameters) :])
        return StandIn(mean[..., None] / layout.flux, sigma[..., None] / np.abs(layout.flux))


class TiedBands(Tied, FluxPrior):
    """For a positive flux in each band, which is shared among the functions as under `broad`."""

    def parameters(self, layout: Layout) -> tuple[Parameter, ...]:
        if layout.per_exposure:
            raise InputError(f'the prior `{self.name}` needs `coefficients = "multiband"`.')
        return super().parameters(layout)

    @abstractmethod
    def own_start(self, layout: Layout, flux: Array) -> Array:
        """Guesses (guess, parameter) at `own_parameters`, from each band's flux."""

    def start(self, layout: Layout, flux: Array) -> Array:
        own = self.own_start(layout, flux)
        return np.hstack([np.repeat(super().start(layout, flux), len(own), axis=0), own])

    def _predicted(self, layout: Layout, values: Array) -> tuple[Array, Array]:
        """The prediction, held under `flux_max`."""
        first = len(layout.parameters) + len(self._strengths(layout))
        mean, sigma = self.predict(layout, values[:, first:])
        shrink = self.flux_max / np.maximum(np.maximum(mean, sigma), self.flux_max)
        return mean * shrink, sigma * shrink

    def log_flux_density(self, layout: Layout, values: Array, flux: Array) -> Array:
        mean, sigma = self._predicted(layout, values)
        within = ndtr((self.flux_max - mean) / sigma) - ndtr(-mean / sigma)
        return (_log_normal(flux, mean, sigma) - np.log(within)).sum(axis=1)

    def stand_in(self, layout: Layout, values: Array, flux: Array) -> StandIn:
        mean, sigma = self._predicted(layout, values)
        shape, carries = super().stand_in(layout, values, flux), layout.flux != 0
        count, unit = carries.sum(), np.where(carries, layout.flux, 1.0)
        # The flux is held by the precision; this only keeps its shares within reach.
        loose = (mean + sigma)[..., None] / np.abs(unit) * (10.0 if count == 1 else 0.7)
        tie = np.kron(np.eye(mean.shape[1]) / sigma[:, None] ** 2, np.outer(*[layout.flux] * 2))
        return replace(
            shape,
            mean=mean[..., None] * carries / (count * unit),
            sigma=np.where(carries, loose, shape.sigma),
            precision=tie if shape.precision is None else tie + shape.precision,
        )


def best_scale(patterns: Array, flux: Array) -> Array:
    """(pattern,): the factor by which each of `patterns` (pattern, block) best matches `flux`.

    It is a guess at the size, so it is positive even where only noise was seen.
    """
    return np.abs(patterns @ flux) / (np.square(patterns).sum(axis=1) + 1e-12)


def _log_normal(x: Array, mean: Array | float, sigma: Array | float) -> Array:
    return -0.5 * np.square((x - mean) / sigma) - np.log(np.sqrt(2 * np.pi) * sigma)
