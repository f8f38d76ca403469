"""Pan-STARRS1, after the archive's pages on its images and pixel flags."""

import math
import re
from collections.abc import Iterator
from typing import ClassVar

from astropy.io import fits

from epochfit.plugin import FitsFile, Hdu, Instrument, Observation
from epochfit_plugins.instruments.headers import companion
from epochfit_plugins.readers.headers.keywords import Keywords
from epochfit_plugins.readers.headers.times import mid_exposure

# All but SUSPECT and CONV.POOR, which mark pixels that may well be sound.
BAD = 0x7FFF & ~(0x0080 | 0x4000)
_SUFFIX = r"(?=\.fits)"
_OTHER_PLANES = re.compile(r"\.(wt|mask|num|exp|expwt)\.fits")


class PanStarrs(Instrument):
    """Pan-STARRS1's stacks and warps, whole or cut out."""

    name: ClassVar[str] = "panstarrs"

    def recognizes(self, file: FitsFile) -> bool:
        return bool(file.text("FPA.ZP", "FPA.FILTER", "BSOFTEN"))

    def observations(self, file: FitsFile) -> Iterator[Observation]:
        for image in [] if _OTHER_PLANES.search(file.path.name) else file.images()[:1]:
            band = image.text("FPA.FILTER").partition(".")[0]
            yield Observation(
                image=image,
                # The file that is called a weight holds the variance.
                variance=companion(file, image, _SUFFIX, ".wt"),
                mask=companion(file, image, _SUFFIX, ".mask"),
                mask_bits=BAD,
                unit=image.get("BUNIT") or "count",
                zeropoint=None if image.text("MAGZERO", "MAGZP") else image.number("FPA.ZP"),
                per_second=True,
                band=None if image.get("FILTER") else band or None,
                mjd=_mid_exposure(image),
            )


def _mid_exposure(image: Hdu) -> float | None:
    """The times are in TAI, though only cut-outs say so."""
    header = Keywords((*image.headers, fits.Header({"TIMESYS": "TAI"})))
    mjd, _ = mid_exposure(header, None, [])
    return None if math.isnan(mjd) else mjd
