"""A prior that is uniform in flux."""

import numpy as np

from epochfit.plugin import Array, Layout
from epochfit_plugins.priors.flux import FluxPrior


class Flat(FluxPrior):
    """Flux uniform from 0 to `flux_max` in each band; otherwise as `broad`."""

    name = "flat"

    def log_flux_density(self, layout: Layout, values: Array, flux: Array) -> Array:
        return np.full(len(flux), -flux.shape[1] * np.log(self.flux_max))
