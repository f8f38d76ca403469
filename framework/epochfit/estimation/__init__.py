"""The tools on pixels that `prepare` shares with the built-in estimators and readers.

They are not promised to other plugins, and may change in any release.
"""

from epochfit.estimation.blank import (
    MIN_BLANK,
    SourceMask,
    estimate_sky,
    mask_sources,
    rough_noise,
    rough_sky,
    significance,
)
from epochfit.estimation.drawing import draw_images
from epochfit.estimation.filters import cell_means, corner_differences
from epochfit.estimation.polynomials import lattice, monomials, powers, to_unit
from epochfit.estimation.profiles import USUAL_WINGS, WINGS_SPREAD, Profile, ProfileEstimate
from epochfit.estimation.scatter import measure_scatter
from epochfit.estimation.stars import Star
from epochfit.interfaces.psf import FWHM_PER_SIGMA

__all__ = [
    "FWHM_PER_SIGMA",
    "MIN_BLANK",
    "USUAL_WINGS",
    "WINGS_SPREAD",
    "Profile",
    "ProfileEstimate",
    "SourceMask",
    "Star",
    "cell_means",
    "corner_differences",
    "draw_images",
    "estimate_sky",
    "lattice",
    "mask_sources",
    "measure_scatter",
    "monomials",
    "powers",
    "rough_noise",
    "rough_sky",
    "significance",
    "to_unit",
]
