"""Any other camera, by the keywords that the capture programs of small telescopes write."""

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import ClassVar

from epochfit.plugin import FitsFile, Hdu, InputError, Instrument, Observation
from epochfit_plugins.readers import cells
from epochfit_plugins.readers.headers.bands import plain_name

_CALIBRATION = re.compile(r"\b(master ?)?(bias|zero|dark|(sky|dome|twi\w*)? ?flat)", re.I)
_BAND_KEYS = ("BAND", "FILTER", "FILTER1", "FILTER2", "FILTER01", "FILTNAM1", "ESO INS FILT1 NAME")


class Generic(Instrument):
    """Any file that no other instrument recognises."""

    name: ClassVar[str] = "generic"
    fallback: ClassVar[bool] = True

    def recognizes(self, file: FitsFile) -> bool:
        return True

    def observations(self, file: FitsFile) -> Iterator[Observation]:
        if _CALIBRATION.match(kind := file.text("IMAGETYP", "FRAMETYP", "OBSTYPE")):
            raise InputError(
                f"it is a calibration frame ({kind}). Apply it to your images of the sky first, "
                "for instance with ccdproc."
            )
        colours = any(len(hdu.shape) == 3 and 3 in hdu.shape[::2] for hdu in file)
        if colours and not file.images() and not file.text("DET_YX0", "NXPSFS"):
            raise InputError("it holds three colours. Save each as a file, with its own FILTER.")
        for image in file.images():
            if re.fullmatch(r"[RGB]{4}", image.text("BAYERPAT").upper()):
                raise InputError(
                    "it is from a colour camera, whose neighbouring pixels have different "
                    "filters. Split it into an image for each colour, with no BAYERPAT."
                )
            # Stored integers are still the camera's counts. GAIN is often only a setting.
            raw = (image.number("ZBITPIX") or image.number("BITPIX") or 0) > 0
            gain = image.number("EGAIN") or 0.0
            yield Observation(
                image=image,
                gain=gain if raw and gain > 0 else None,
                pixel_scale=_pixel_scale(image),
                band=None if image.text(*_BAND_KEYS) else _band(image),
                mjd=_mid_exposure(image),
                exposure_time=None if image.get("EXPTIME") else image.number("EXPOSURE"),
            )


def _band(image: Hdu) -> str | None:
    names = (image.text(key) for key in ("FILTNAME", "FILTERS", "FILT"))
    return plain_name(next(filter(None, names), "")) or None


def _pixel_scale(image: Hdu) -> float | None:
    if stated := next(filter(None, map(image.number, ("PIXSCALE", "SECPIX", "SECPIX1"))), None):
        return abs(stated)
    microns, millimetres = image.number("XPIXSZ") or 0.0, image.number("FOCALLEN") or 0.0
    # XPIXSZ is of a binned pixel.
    return math.degrees(microns / millimetres) * 3.6 if min(microns, millimetres) > 0 else None


def _mid_exposure(image: Hdu) -> float | None:
    """From a Julian date, where the header has no time that the FITS standard defines."""
    if image.text("MJD-AVG", "DATE-AVG", "MJD-OBS") or "T" in image.text("DATE-OBS"):
        return None
    with suppress(InputError):
        if middle := image.number("JD-AVG") or image.number("JD-MID"):
            return cells.mjd(middle)
        if not image.get("DATE-OBS") and (start := image.number("JD")):
            seconds = image.number("EXPTIME") or image.number("EXPOSURE") or 0.0
            return cells.mjd(start) + seconds / 2 / 86400
    return None
