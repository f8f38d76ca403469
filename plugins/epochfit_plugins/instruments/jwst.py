"""The products of the JWST calibration pipeline."""

import math
import re
from collections.abc import Iterator
from typing import Any, ClassVar

from epochfit.plugin import FitsFile, Hdu, InputError, Instrument, Observation
from epochfit_plugins.instruments.headers import bits, is_from, names

# DO_NOT_USE and NON_SCIENCE. The rest, such as JUMP_DET, tell of reads that the ramp fit left out.
BAD = bits(0, 9)
_STERADIAN = (648000 / math.pi) ** 2  # square arcsec
_SPECTRA = re.compile(r"NRS_|MIR_(MRS|LRS)|WFSS|GRISM|SOSS")
_STDPSF_CHIPS = {f"NRC{'AB'[n // 4]}{n % 4 + 1}": n + 1 for n in range(8)}
_EXPOSURE = re.compile(r"jw\d{11}_\w{5}_\d{5}_[a-z0-9]+")
_ASSOCIATION = re.compile(r"jw(\d{5})-o(\d{3})_")  # of a programme's observation


class Jwst(Instrument):
    """JWST's calibrated images and mosaics: `cal`, `crf` and `i2d`."""

    name: ClassVar[str] = "jwst"

    def recognizes(self, file: FitsFile) -> bool:
        layout = any(hdu.name == "VAR_RNOISE" for hdu in file)
        return is_from(file, "JWST", or_else=layout or bool(file.text("PIXAR_SR", "PIXAR_A2")))

    def observations(self, file: FitsFile) -> Iterator[Observation]:
        if _SPECTRA.search(kind := file.text("EXP_TYPE")):
            raise InputError(f"it holds JWST spectra ({kind}), and only images can be fitted.")
        if any(hdu.name == "SCI" and len(hdu.shape) > 2 for hdu in file):
            raise InputError(
                "it holds JWST ramps or integrations (uncal, rateints or calints). Use the "
                "exposure's _cal.fits."
            )
        for image in file.images("SCI"):
            if image.text("BUNIT").upper() == "DN/S":
                raise InputError(
                    "it is a JWST count rate (rate), with no flat field or flux calibration. Use "
                    "the exposure's _cal.fits."
                )
            yield Observation(
                image=image,
                # ERR holds all of the noise, of which each VAR_ plane is one part.
                sigma=file.after(image, "ERR"),
                mask=file.after(image, "DQ"),
                mask_bits=BAD,
                psf_chip=_STDPSF_CHIPS.get(image.text("DETECTOR")),
                detector_origin=(
                    (image.number("SUBSTRT1") or 1) - 1,
                    (image.number("SUBSTRT2") or 1) - 1,
                ),
                pixel_area=_nominal_area(image),
                exposure_time=image.number("XPOSURE") or image.number("EFFEXPTM"),
                **_provenance(file, image),
            )


def _provenance(file: FitsFile, image: Hdu) -> dict[str, Any]:
    """The `identity`, `rank` and `made_from` of an exposure or a mosaic."""
    called, band = names(file), image.text("FILTER", "PUPIL")
    table = next((hdu.data() for hdu in file if hdu.name == "HDRTAB"), None)
    listed = table["FILENAME"] if table is not None and "FILENAME" in table.names else ()
    inputs = sorted({match[0] for name in listed if (match := _EXPOSURE.search(name))})
    exposure, association = _EXPOSURE.search(called), _ASSOCIATION.search(called)
    if inputs and not (exposure and len(inputs) == 1):
        made_from = "|".join(inputs)
    elif association:
        made_from = rf"jw{association[1]}{association[2]}\w+ {re.escape(band)}$"
    elif not exposure:
        return {}
    else:
        # A crf is the cal, once it is aligned and its outliers are flagged.
        flagged = "_crf" in called or image.get("S_OUTLIR") == "COMPLETE"
        rank = -1 if "_i2d" in called or file.after(image, "WHT") else int(flagged)
        return {"identity": f"{exposure[0]} {band}", "rank": rank}
    return {"identity": f"mosaic {made_from}", "made_from": made_from}


def _nominal_area(image: Hdu) -> float | None:
    return image.number("PIXAR_A2") or (image.number("PIXAR_SR") or 0.0) * _STERADIAN or None
