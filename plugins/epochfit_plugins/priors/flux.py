"""Priors of the form: a density of positive flux, times a shape that scales with it."""

from abc import abstractmethod
from math import lgamma

import numpy as np
from pydantic import Field

from epochfit.plugin import Array, Layout, StandIn
from epochfit_plugins.priors.base import ParameterPrior


class FluxPrior(ParameterPrior):
    """The flux is split uniformly among the functions that carry it. Each other coefficient,
    over the flux, is normal. Every model then has the same prior on its flux, so that
    evidences compare."""

    flux_max: float = Field(1e13, gt=0)
    """nJy: the largest flux. The default is AB −1.1."""
    detail_sigma: float = Field(1.0, gt=0)
    """The rms of each coefficient that carries no flux, over the band's flux."""
    band_correlation: float = Field(0.9, ge=0, lt=1)
    """The correlation of those ratios between bands: it keeps a galaxy's bands alike."""

    @abstractmethod
    def log_flux_density(self, layout: Layout, values: Array, flux: Array) -> Array:
        """The log density (draw,) of positive fluxes (draw, block), up to `flux_max`."""

    def log_detail_density(self, layout: Layout, ratios: Array) -> Array:
        """The log density (draw,) of the details over their band's flux (draw, block, detail)."""
        covariance = self._band_covariance(layout)
        square = np.einsum("dbc,dbc->d", ratios, np.linalg.inv(covariance) @ ratios)
        return -0.5 * (square + ratios.shape[2] * np.linalg.slogdet(2 * np.pi * covariance)[1])

    def log_density(self, layout: Layout, values: Array, coefficients: Array) -> Array:
        carries = layout.flux != 0
        shares = coefficients[..., carries] * layout.flux[carries]
        flux, count = shares.sum(axis=2), shares.shape[2]
        allowed = (shares >= 0).all(axis=(1, 2)) & (flux <= self.flux_max).all(axis=1)
        flux = np.maximum(flux, 1e-30)
        # The simplex of shares and the details' ratios each scale with the flux.
        norm = lgamma(count) + np.log(np.abs(layout.flux[carries])).sum()
        total = self.log_flux_density(layout, values, flux) + len(layout.bands) * norm
        if len(layout.flux) > 1:
            total -= (len(layout.flux) - 1) * np.log(flux).sum(axis=1)
        if not carries.all():
            total += self.log_detail_density(layout, coefficients[..., ~carries] / flux[..., None])
        return np.where(allowed, total, -np.inf)

    def stand_in(self, layout: Layout, values: Array, flux: Array) -> StandIn:
        carries = layout.flux != 0
        count, unit = int(carries.sum()), np.where(carries, layout.flux, 1.0)
        scale = np.minimum(flux, self.flux_max)[..., None] / unit
        # One amplitude is left to the data. Several may be degenerate, and then the stand-in
        # must keep them about as close to the flux as positivity does.
        sigma = np.where(carries, np.abs(scale) * (10.0 if count == 1 else 0.7), np.inf)
        ends = np.array([0 * unit, self.flux_max / unit])
        lower = np.where(carries, ends.min(axis=0), -np.inf)
        upper = np.where(carries, ends.max(axis=0), np.inf)
        mean = scale * carries / count
        if carries.all():
            return StandIn(mean, sigma, lower, upper, flux_max=self.flux_max)
        if layout.per_exposure:
            return StandIn(mean, np.where(carries, sigma, scale * self.detail_sigma), lower, upper)
        between = np.linalg.inv(self._band_covariance(layout)) / (flux[:, :, None] * flux[:, None])
        return StandIn(
            mean, sigma, lower, upper, np.kron(between, np.diag(1.0 * ~carries)), self.flux_max
        )

    def _band_covariance(self, layout: Layout) -> Array:
        correlation = 0.0 if layout.per_exposure else self.band_correlation
        return self.detail_sigma**2 * (correlation + (1 - correlation) * np.eye(len(layout.bands)))
