"""The sky as a smooth surface through the means of blank pixels."""

import numpy as np
from pydantic import Field

from epochfit.estimation import cell_means, measure_scatter
from epochfit.plugin import BlankSky, InputError, SkyEstimate, SkyEstimator, Surface
from epochfit_plugins.calibrations.sky import DEFAULT_FRACTION
from epochfit_plugins.estimators.smoothing import smooth_mesh

CELL, LEAST_CELL = 5.0, 16  # FWHM; pixels


class SkyMesh(SkyEstimator):
    """The mean of the blank pixels on a mesh, smoothed as far as held-out cells allow.

    A flat sky comes out as one number, and a gradient as a polynomial. As it is a mean, it holds
    the light of sources too faint to list, as every stamp does.
    """

    name = "sky_mesh"

    size: int | None = Field(None, ge=4)
    """The side of the mesh's cells, in pixels. By default 5 FWHM, and at least 16."""
    noise_fraction: float = Field(DEFAULT_FRACTION, ge=0)
    """The rms error to assume, as a share of the pixel noise, where the cells are too few or too
    noisy to show whether it is as large as 0.02."""

    def estimate(self, image: BlankSky) -> SkyEstimate:
        if not image.blank.any():
            raise InputError("it has no blank pixels")
        cell = self.size or max(round(CELL * image.fwhm), LEAST_CELL)
        means, counts = cell_means(image.values, image.blank, cell)
        weights = counts / image.noise**2
        nodes, residuals, formal, variance = smooth_mesh(means, weights)
        if np.ptp(nodes):
            # On a slope, the blank pixels of a partly masked cell are not at its middle's level.
            first = Surface(nodes, cell).on(*map(np.arange, image.values.shape))
            means = nodes + cell_means(image.values - first, image.blank, cell)[0]
            nodes, residuals, formal, variance = smooth_mesh(means, weights)
        usual_error = DEFAULT_FRACTION * image.noise
        floor = measure_scatter(residuals, formal, usual_error).floor
        if floor == usual_error:
            floor = self.noise_fraction * image.noise
        # With a factor, rough cells would pass for noisy ones, and their structure be left out.
        rough = np.median(residuals**2 - 0.455 * formal) / 0.455 if len(residuals) > 20 else 0.0
        excess = max(floor**2, rough if rough > 0.5 * np.median(formal) else 0.0)
        # Structure this faint may as well be a giant galaxy's halo, which no held-out cell shows.
        halo = min(float(nodes.std()), usual_error)
        return SkyEstimate(Surface(nodes, cell), float(np.sqrt(variance + max(excess, halo**2))))
