"""The asinh scale on which Pan-STARRS stores its stacks."""

import math
from dataclasses import dataclass

import numpy as np
from astropy.io import fits

from epochfit.plugin import Array
from epochfit_plugins.readers.fits.fits_files import card

_POGSON = 2.5 / math.log(10)
_MAD_TO_SIGMA = 1.4826
_MATCH = 1.5  # the factor within which a given noise is taken to be that of the stored values


@dataclass(frozen=True)
class AsinhScale:
    """stored = 2.5 log10(e) asinh((linear − offset) / (2 softening))."""

    softening: float
    offset: float

    @classmethod
    def of(cls, header: fits.Header) -> "AsinhScale | None":
        """From BSOFTEN and BOFFSET; None for a linear image."""
        softening = float(card(header, "BSOFTEN") or 0)
        return cls(softening, float(card(header, "BOFFSET") or 0)) if softening else None

    def linear(self, stored: Array) -> Array:
        with np.errstate(over="ignore"):
            return self.offset + 2 * self.softening * np.sinh(stored.astype(float) / _POGSON)

    def noise_factor(self, sigma: float, sample: Array) -> float:
        """What makes `sigma` linear, if it was measured on the stored values; otherwise 1.

        `sample` holds linear values, mostly of the sky.
        """
        sample = sample[np.isfinite(sample)]
        if not sample.size or not (scatter := _scatter(sample)):
            return 1.0
        stored = _scatter(_POGSON * np.arcsinh((sample - self.offset) / (2 * self.softening)))
        as_stored, as_linear = (abs(math.log(sigma / each)) for each in (stored, scatter))
        return scatter / stored if as_stored < math.log(_MATCH) < as_linear else 1.0


def _scatter(values: Array) -> float:
    return _MAD_TO_SIGMA * float(np.median(np.abs(values - np.median(values))))
