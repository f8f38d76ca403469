"""A prior on colours."""

from functools import cached_property
from itertools import pairwise

import numpy as np
from pydantic import Field, PositiveFloat, model_validator

from epochfit.plugin import Array, InputError, Layout, Parameter
from epochfit_plugins.priors.tied import FAINTEST, TiedBands, best_scale

PER_MAGNITUDE = 0.4 * np.log(10)  # in ln flux


class Colors(TiedBands):
    """Each colour between adjacent bands is normal; one band has the flux prior of `broad`."""

    name = "colors"

    bands: list[str] = Field(min_length=2)
    """Every band of the survey, in order: ["g", "r", "i"] has the colours g − r and r − i."""
    mean: list[float]
    """AB magnitudes: the mean of each colour."""
    sigma: list[PositiveFloat]
    """The rms of each."""
    reference: str | None = None
    """The band whose flux has the broad prior; by default the middle one. Choose a deep one."""
    scatter: float = Field(0.01, gt=0, le=1)
    """The fractional rms of each flux about what the colours predict."""

    @model_validator(mode="after")
    def _consistent(self) -> "Colors":
        count = len(self.bands) - 1
        if len(set(self.bands)) <= count:
            raise ValueError("a band is listed twice")
        if len(self.mean) != count or len(self.sigma) != count:
            raise ValueError(f"{count + 1} bands need {count} values in both mean and sigma")
        if self.reference not in (None, *self.bands):
            raise ValueError(f"the reference '{self.reference}' is not among the bands")
        return self

    def own_parameters(self, layout: Layout) -> tuple[Parameter, ...]:
        if unknown := [band for band in layout.bands if band not in self.bands]:
            raise InputError(
                f"the prior `colors` lacks the band '{unknown[0]}'. Add it to `bands`."
            )
        colors = (
            Parameter(f"color_{blue}_{red}", mean, sigma, "mag", f"AB colour {blue} − {red}")
            for (blue, red), mean, sigma in zip(
                pairwise(self.bands), self.mean, self.sigma, strict=True
            )
        )
        return (self.brightness("brightness", f"the flux in {self._reference}"), *colors)

    def predict(self, layout: Layout, own: Array) -> tuple[Array, Array]:
        # A wild draw must not overflow; no colour is near 100 in ln flux.
        ratios = np.exp((own[:, 1:] @ self._steps(layout)).clip(-100, 100))
        mean = np.maximum(self.to_flux(own[:, :1]) * ratios, FAINTEST)
        return mean, self.scatter * mean

    def own_start(self, layout: Layout, flux: Array) -> Array:
        # The colours that the fluxes suggest, if those were good to each of several accuracies.
        steps, mean, sigma = self._steps(layout), np.array(self.mean), np.array(self.sigma)
        seen = np.log(np.maximum(np.abs(flux), FAINTEST)) - mean @ steps
        design = (sigma[:, None] * steps).T
        design, seen = design - design.mean(axis=0), seen - seen.mean()
        ridges = (error**2 * np.eye(len(mean)) for error in (0.01, 0.1, 0.3, 1.0, 100.0))
        pulls = [np.linalg.solve(design.T @ design + ridge, design.T @ seen) for ridge in ridges]
        colors = mean + sigma * np.array(pulls)
        scale = best_scale(np.exp(colors @ steps), flux)
        return np.column_stack([self.to_brightness(scale), colors])

    @property
    def _reference(self) -> str:
        return self.reference or self.bands[len(self.bands) // 2]

    def _steps(self, layout: Layout) -> Array:
        """(colour, block): how each colour changes ln flux over the reference's."""
        return self._all_steps[:, [self.bands.index(band) for band in layout.bands]]

    @cached_property
    def _all_steps(self) -> Array:
        steps = PER_MAGNITUDE * np.triu(np.ones((len(self.mean), len(self.bands))), 1)
        return steps - steps[:, [self.bands.index(self._reference)]]
