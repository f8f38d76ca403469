"""What the header of a PSF image says of its sampling, and of the pixel response."""

import math
from dataclasses import dataclass

from astropy.io import fits

from epochfit_plugins.readers.fits.fits_files import card

# Distortion moves a camera's local pixel scale this far from the nominal one in a header.
SAME_SCALE = 0.04
_FACTORS = ("OVERSAMP", "OVERSAMPLING", "OVSAMP")


@dataclass(frozen=True)
class Sampling:
    """A PSF image's samples for each pixel of its exposure, and the keyword that says so."""

    oversampling: float
    keyword: str
    certain: bool = True
    """False for a keyword that may have been copied from another image's header."""


def sampling(header: fits.Header, pixel_scale: float | None) -> Sampling | None:
    """For an exposure with `pixel_scale` arcsec a pixel; None if the header does not say."""
    factor = _factor(header)
    step, keyword = _positive(header, "PIXELSCL"), "PIXELSCL"
    if not (step or factor):
        step, keyword = _copied_step(header)
    if not (step and pixel_scale):
        return factor
    # A factor counts the detector's pixels, which a mosaic's need not be.
    nominal = factor or Sampling(max(round(pixel_scale / step), 1), keyword, keyword == "PIXELSCL")
    if math.isclose(pixel_scale / step, nominal.oversampling, rel_tol=SAME_SCALE):
        return nominal
    return Sampling(pixel_scale / step, keyword, keyword == "PIXELSCL")


def missing_pixel(header: fits.Header) -> float | None:
    """The width in samples of the detector's pixel, if the image is of the optics alone.

    That is so of the oversampled images of POPPY, and so of WebbPSF and STPSF. Their grids of PSFs,
    which list positions as `DET_YX0` and so on, have been convolved with the pixel.
    """
    name = str(card(header, "EXTNAME")).upper()
    from_poppy = name in ("OVERSAMP", "OVERDIST") or "DET_SAMP" in header
    factor = _factor(header)
    if from_poppy and "DET_YX0" not in header and factor and factor.oversampling > 1:
        return factor.oversampling
    return None


def _factor(header: fits.Header) -> Sampling | None:
    # In POPPY's files OVERSAMP may be that of its FFTs, and DET_SAMP is then the image's. But
    # rebinning to the detector's pixels sets OVERSAMP to 1, and leaves DET_SAMP as it was.
    rebinned = _positive(header, "OVERSAMP") == 1
    for keyword in _FACTORS if rebinned else ("DET_SAMP", *_FACTORS):
        if factor := _positive(header, keyword):
            return Sampling(factor, keyword)
    step = _positive(header, "PSF_SAMP")  # as in PSFEx: pixels for each sample
    return Sampling(1 / step, "PSF_SAMP") if step else None


def _copied_step(header: fits.Header) -> tuple[float | None, str]:
    """Arcsec a sample, by the keywords that any image may have."""
    if str(card(header, "CTYPE1")).startswith("RA--"):
        matrix = "CD" if "CD1_1" in header or "CD2_1" in header else "PC"
        column = math.hypot(*(_number(header, f"{matrix}{i}_1") for i in (1, 2)))
        degrees = column if matrix == "CD" else abs(_number(header, "CDELT1")) * (column or 1)
        if degrees:
            return 3600 * degrees, "WCS"
    return _positive(header, "PIXSCALE"), "PIXSCALE"


def _number(header: fits.Header, keyword: str) -> float:
    value = card(header, keyword)
    return float(value) if isinstance(value, int | float) and not isinstance(value, bool) else 0.0


def _positive(header: fits.Header, keyword: str) -> float | None:
    value = _number(header, keyword)
    return value if 0 < value < math.inf else None
