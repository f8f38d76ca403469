"""A source that flickers about a mean."""

import numpy as np
from pydantic import Field, model_validator

from epochfit.plugin import Array, Layout, Parameter
from epochfit_plugins.priors.tied import TiedEpochs


class Variability(TiedEpochs):
    """Each exposure's flux is normal about its band's mean, with one fractional rms.

    The means have the prior that `broad` gives a constant source, so the ratio of the two
    evidences weighs the variation alone.
    """

    name = "variability"

    amplitude_min: float = Field(0.02, gt=0)
    """The least rms, over the mean, that counts as varying."""
    amplitude_max: float = Field(2.0, gt=0)
    """The greatest. Between the two, its log is uniform."""

    @model_validator(mode="after")
    def _has_range(self) -> "Variability":
        if self.amplitude_min >= self.amplitude_max:
            raise ValueError("amplitude_min must be under amplitude_max")
        return self

    def own_parameters(self, layout: Layout) -> tuple[Parameter, ...]:
        bounds = float(np.log(self.amplitude_min)), float(np.log(self.amplitude_max))
        words = "ln of the flux's rms over its mean"
        means = (
            self.brightness(f"brightness_{band}", f"the mean in {band}")
            for band in sorted(set(layout.bands))
        )
        return (Parameter("log_amplitude", description=words, bounds=bounds), *means)

    def predict(self, layout: Layout, own: Array) -> tuple[Array, Array]:
        mean = self.to_flux(own[:, 1:])[:, _band_numbers(layout)]
        return mean, mean * np.exp(own[:, :1])

    def start(self, layout: Layout, flux: Array) -> Array:
        band = _band_numbers(layout)
        each = [flux[band == number] for number in range(band.max() + 1)]
        # The median is safe from a shallow exposure; the mean finds a source that is mostly off.
        levels = [
            [max(abs(middle(own)), np.median(np.abs(own)) / np.sqrt(len(own))) for own in each]
            for middle in (np.median, np.mean)
        ]
        amplitudes = np.linspace(np.log(self.amplitude_min), np.log(self.amplitude_max), 9)[1:-1]
        return np.array([[a, *b] for b in self.to_brightness(np.array(levels)) for a in amplitudes])


def _band_numbers(layout: Layout) -> Array:
    return np.unique(layout.bands, return_inverse=True)[1]
