"""Checks that zero points give believable depths. The usual fault is one that is for a second."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from epochfit_plugins.readers.fits.planes import Plane
from epochfit_plugins.readers.headers.bands import Filter
from epochfit_plugins.readers.headers.magnitudes import zeropoint_of
from epochfit_plugins.readers.images.pixels import Pixels
from epochfit_plugins.readers.tables.table import Table

# A point source's 5σ flux over a pixel's noise, for a PSF whose effective area is 16 pixels.
_LIMIT_OVER_NOISE = 20
# In AB magnitudes. All-sky cameras see fainter than the first, and JWST's deep fields reach 31.
BELIEVABLE_DEPTHS = (6.0, 35.0)
# AB magnitudes in a square arcsec. A full moon gives about 18, and the darkest site 23.
OPTICAL_SKY = (17.0, 23.5)
_OPTICAL = (*"ugriUBVRI", "gp", "rp", "ip")
# Between two exposures of a band, beyond what their exposure times explain. Cloud, moonlight and
# stacking seldom give as much.
MAX_DEPTH_GAP = 3.3  # magnitudes
_CURE = (
    "Is the zero point for one second, or for another unit? Give a zeropoint column: the AB "
    "magnitude of one unit of the image as it is stored."
)


@dataclass(frozen=True)
class Depth:
    """What an exposure's zero point makes of its noise and its sky."""

    noise: float
    """nJy in a pixel; NaN if unknown."""
    sky: float
    """nJy in a pixel."""
    pixel_area: float
    """Square arcsec."""
    seconds: float | None

    @classmethod
    def of(cls, pixels: Pixels, scale: float, pixel_area: float, seconds: float | None) -> "Depth":
        """For `scale` nJy in one image unit."""
        sky = pixels.sky
        if isinstance(sky, Plane):
            y, x = (length // 2 for length in sky.shape)
            sky = float(sky.gather([(slice(y, y + 1), slice(x, x + 1))])[0])
        return cls(pixels.typical_noise * scale, sky * scale, pixel_area, seconds)

    def warnings(self, band: Filter) -> Iterator[str]:
        """Warnings that need no other exposure."""
        if self.noise > 0:
            limit = zeropoint_of(_LIMIT_OVER_NOISE * self.noise)
            if not BELIEVABLE_DEPTHS[0] < limit < BELIEVABLE_DEPTHS[1]:
                yield (
                    f"the zero point and the noise give a 5σ depth of about {limit:.0f} mag, "
                    f"which is not believable. {_CURE}"
                )
        if self.sky > 0 and self.seconds and band.is_called(*_OPTICAL):
            sky = zeropoint_of(self.sky / self.pixel_area)
            corrected = sky + 2.5 * math.log10(self.seconds)
            if sky < OPTICAL_SKY[0] < corrected < OPTICAL_SKY[1]:
                yield (
                    f"the zero point makes the sky {sky:.1f} mag in a square arcsec, brighter "
                    f"than any night's; with the {self.seconds:g} s of the exposure it would be "
                    f"{corrected:.1f}. {_CURE}"
                )


def unequal_depths(table: Table, bands: Sequence[str], depths: Sequence[Depth]) -> Iterator[str]:
    """For each band, a warning if exposures with like pixels differ too much in depth."""
    alike = defaultdict(list)
    for row, (band, depth) in enumerate(zip(bands, depths, strict=True)):
        if depth.noise > 0:
            # Another telescope's exposures may well be far deeper.
            alike[band, round(math.log2(depth.pixel_area))].append(row)
    for (band, _), rows in alike.items():
        order = np.argsort([depths[row].noise for row in rows])
        best, worst = (rows[index] for index in order[[0, -1]])
        deep, shallow = depths[best], depths[worst]
        gap = 2.5 * math.log10(shallow.noise / deep.noise)
        longer = deep.seconds / shallow.seconds if deep.seconds and shallow.seconds else 1.0
        # Read noise falls as the time, and the sky's as its root.
        if gap - 2.5 * math.log10(max(longer, 1.0)) > MAX_DEPTH_GAP:
            yield (
                f"{table.place(worst)}: its depth in {band} is {gap:.1f} mag less than that at "
                f"{table.place(best)}, so one of their zero points may be wrong. {_CURE}"
            )
