"""The default prior of a variable source."""

import numpy as np
from pydantic import Field, model_validator

from epochfit.plugin import Array, Layout, Parameter, StandIn
from epochfit_plugins.priors.base import ParameterPrior


class FreeEpochs(ParameterPrior):
    """Every coefficient normal about 0, with one rms that is far above the noise.

    It lets a flux be negative, and pulls no epoch towards another, so the light curve is
    unbiased. It is too wide to weigh whether a source varies: use `variability` for that.
    """

    name = "free_epochs"

    scale_min: float = Field(1e5, gt=0)
    """nJy: the least rms. Keep it at least ten times an exposure's flux error."""
    scale_max: float = Field(1e13, gt=0)
    """nJy: the greatest rms. Between the two, its log is uniform."""

    @model_validator(mode="after")
    def _ordered(self) -> "FreeEpochs":
        if self.scale_min >= self.scale_max:
            raise ValueError("scale_min must be under scale_max")
        return self

    @property
    def is_vague(self) -> bool:
        return True

    def parameters(self, layout: Layout) -> tuple[Parameter, ...]:
        bounds = float(np.log(self.scale_min)), float(np.log(self.scale_max))
        scale = Parameter("log_scale", description="ln of the rms flux, in nJy", bounds=bounds)
        return (*super().parameters(layout), scale)

    def start(self, layout: Layout, flux: Array) -> Array:
        rms = np.clip(np.sqrt(np.mean(flux**2)), 1.2 * self.scale_min, self.scale_max)
        return np.array([[np.log(rms)]])

    def log_density(self, layout: Layout, values: Array, coefficients: Array) -> Array:
        log_scale = values[:, -1]
        square = np.square(coefficients).sum(axis=(1, 2)) * np.exp(-2 * log_scale)
        return -0.5 * square - coefficients[0].size * (log_scale + 0.5 * np.log(2 * np.pi))

    def stand_in(self, layout: Layout, values: Array, flux: Array) -> StandIn:
        return StandIn(0.0, np.exp(values[:, -1, None, None]))
