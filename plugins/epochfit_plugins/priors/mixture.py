"""The prior of a trained basis."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from pydantic import TypeAdapter, ValidationInfo, model_validator
from scipy.linalg import eigh

from epochfit.plugin import Array, InputError, Layout, Parameter, SettingsPath, StandIn
from epochfit.shapelets import Population, TrainedBasis
from epochfit_plugins.priors.broad import Broad

# Importance weights have no variance once a class has twice the variance of the stand-in.
WIDEST_CLASS = 1.5


class Mixture(Broad):
    """A Gaussian mixture in the details over the flux, times the broad distribution of flux.

    The mixture holds for the mean over bands. Each band departs from that mean as under `broad`,
    and each galaxy has its own strengths of detail, unless `detail_sigma` fixes them.
    """

    name = "mixture"

    file: SettingsPath | None = None
    """What `epochfit train` wrote."""
    population: Population
    """The mixture itself. It is read from `file`, and stored with the samples."""
    ellipticity: bool = True
    """Use the training galaxies' spread of ellipticity."""
    size: bool = False
    """Use their sizes too. Do so only if the galaxies at hand were selected as they were."""

    @model_validator(mode="before")
    @classmethod
    def _read(cls, settings: Any, info: ValidationInfo) -> Any:
        if not isinstance(settings, dict) or "population" in settings:
            return settings
        if settings.get("file") is None:
            raise ValueError("a mixture needs a `file`, which `epochfit train` writes")
        path = TypeAdapter(SettingsPath).validate_python(settings["file"], context=info.context)
        return settings | {"population": TrainedBasis.read(path).population}

    def parameters(self, layout: Layout) -> tuple[Parameter, ...]:
        if layout.basis is None or Population.digest(layout.basis) != self.population.basis_digest:
            file = self.file or "the file that it came from"
            raise InputError(f"this mixture belongs to another basis. Set `basis` to {file}.")
        learnt: dict[str, Any] = {}
        if self.ellipticity:
            learnt["eta1"] = learnt["eta2"] = {"sigma": self.population.eta_sigma}
        if self.size:
            mean, sigma = self.population.log_radius_mean, self.population.log_radius_sigma
            learnt["log_radius"] = {"mean": mean, "sigma": sigma}
        changed = tuple(replace(p, **learnt.get(p.name, {})) for p in layout.parameters)
        return super().parameters(replace(layout, parameters=changed))

    def log_detail_density(self, layout: Layout, ratios: Array) -> Array:
        if layout.per_exposure:
            return self.population.log_density(ratios).sum(axis=1)
        # Under `broad` the mean is independent of the departures, so its density can be swapped.
        mean, variance = ratios.mean(axis=1), self._band_correlations(layout).mean()
        old = -0.5 * (np.square(mean) / variance + np.log(2 * np.pi * variance)).sum(axis=1)
        new = self.population.log_density(mean)
        return super().log_detail_density(layout, ratios) - old + new

    def stand_in(self, layout: Layout, values: Array, flux: Array) -> StandIn:
        broad = super().stand_in(layout, values, flux)
        if layout.per_exposure:
            return replace(broad, sigma=broad.sigma * np.append(1, self._cover.diagonal() ** 0.5))
        change = np.linalg.inv(self._cover)
        change -= np.eye(len(change)) / self._band_correlations(layout).mean()
        widths = self._widths(layout, values)
        to_mean = 1 / (flux[..., None] * flux.shape[1] * widths)
        swap = np.einsum("dai,ij,dbj->daibj", to_mean, np.pad(change, (1, 0)), to_mean)
        swap = swap.reshape(len(flux), *[to_mean[0].size] * 2)
        return replace(broad, precision=swap if broad.precision is None else broad.precision + swap)

    @cached_property
    def _cover(self) -> Array:
        """The mixture's second moments, widened wherever some class is much wider."""
        means, covariances = np.array(self.population.means), np.array(self.population.covariances)
        squares = covariances + means[:, :, None] * means[:, None]
        cover = np.tensordot(self.population.weights, squares, 1)
        for covariance in covariances:
            ratios, axes = eigh(covariance, cover)
            root = cover @ axes
            cover = root * np.maximum(ratios / WIDEST_CLASS, 1) @ root.T
        return cover
