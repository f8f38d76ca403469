"""The strength of a galaxy's details, as parameters of its prior.

Galaxies range from smooth to knotted. With one strength for all, blurred data would give each the
same asymmetry, and a small error. So each has two of its own: one for the details that a half turn
leaves as they were, such as a bulge or a bar, and one for those that it negates.
"""

from functools import lru_cache
from math import log

import numpy as np

from epochfit.plugin import Array, Parameter
from epochfit.shapelets import Basis

# Any stronger, and the light of many draws would be negative in places.
STRONGEST = 2.0
EVEN = Parameter(
    "log_even_details",
    description="ln of the rms of the details that a half turn leaves as they were",
    bounds=(-log(STRONGEST), log(STRONGEST)),
)
# The weakest gives an asymmetry of under 0.01.
ODD = Parameter(
    "log_odd_details",
    description="ln of the rms of the details that a half turn negates",
    bounds=(log(0.02), log(STRONGEST)),
)


@lru_cache(maxsize=16)
def strengths(basis: Basis) -> dict[Parameter, Array]:
    """The parameters that a basis needs, and which functions (function,) each one scales."""
    # A spiral of points about each scale: no function vanishes on all of them.
    points = np.outer([c.scale for c in basis.components], np.exp((0.1 + 1j) * np.arange(8)))
    here, opposite = (basis.evaluate(z.real, z.imag) for z in (points, -points))
    odd = np.abs(here + opposite).sum(axis=(1, 2)) < 1e-6 * np.abs(here).sum(axis=(1, 2))
    scaled = {EVEN: (basis.flux == 0) & ~odd, ODD: odd}
    return {parameter: functions for parameter, functions in scaled.items() if functions.any()}
