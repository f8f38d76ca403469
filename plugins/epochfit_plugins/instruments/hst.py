"""The products of HST's calibration pipelines, and of DrizzlePac."""

import re
from collections.abc import Iterator
from typing import Any, ClassVar

from epochfit.plugin import FitsFile, Hdu, InputError, Instrument, Observation
from epochfit_plugins.instruments.headers import companion, is_from, names

# The DQ flags of pixels that can still be used. A warm pixel's dark current has been subtracted.
WARM = 64
# In WFC3's infrared channel: signal in the first read, and a cosmic ray that the ramp fit left out.
RAMP_FLAGS = 2048 | 8192
_FILTER_KEYS = ("FILTER", "FILTER1", "FILTER2", "FILTNAM1", "FILTNAM2")
_DISTORTION_TABLES = ("D2IMARR", "WCSDVARR")
# A root name's first six characters are the visit's. The next two number an exposure, which ends in
# a letter that the Advanced Products leave off, or else an association, which ends in a digit.
_ROOT_NAME = re.compile(r"([ijnou][0-9a-z]{5})(?:([0-9a-z]{2})[a-z]?|[0-9a-z]{2}\d)?")
_PRODUCT = re.compile(r"(?<![0-9a-z])([0-9a-z]{6,9})_(fl[tc]|dr[zc]|cr[jc]|c0m)(?![a-z])")


class Hst(Instrument):
    """HST's calibrated exposures (`flt`, `flc`) and drizzled images (`drz`, `drc`)."""

    name: ClassVar[str] = "hst"

    def recognizes(self, file: FitsFile) -> bool:
        layout = any(hdu.name in _DISTORTION_TABLES for hdu in file)
        keywords = file.text("PHOTFLAM", "FLATCORR", "IDCSCALE", "NDRIZIM")
        return is_from(file, "HST", or_else=layout or bool(keywords))

    def observations(self, file: FitsFile) -> Iterator[Observation]:
        _refuse_other_products(file)
        if "_c1m." in file.path.name:  # WFPC2's flags, whose HDUs are also called SCI
            return
        for number, image in enumerate(file.images("SCI")):
            if image.get("NDRIZIM") is not None or file.after(image, "WHT"):
                yield _drizzled(file, image)
                continue
            wfpc2 = image.text("INSTRUME") == "WFPC2"
            chip = image.get("DETECTOR" if wfpc2 else "CCDCHIP")
            usable = WARM | (RAMP_FLAGS if image.text("DETECTOR") == "IR" else 0)
            calibrated = image.get("FLATCORR") == "COMPLETE" or image.get("PHOTFLAM") is not None
            yield Observation(
                image=image,
                sigma=file.after(image, "ERR"),
                mask=file.after(image, "DQ") or companion(file, image, "_c0m", "_c1m"),
                mask_bits=None if wfpc2 else 0xFFFF & ~usable,
                # Chip 2 lies below chip 1.
                psf_chip=chip if wfpc2 else {2: 1, 1: 2}.get(chip),
                detector_origin=(-(image.number("LTV1") or 0), -(image.number("LTV2") or 0)),
                # The flat field makes the sky uniform, whatever the distortion does to the areas.
                flat_fielded=(calibrated and image.text("CTYPE1").endswith("-SIP")) or None,
                pixel_area=(image.number("IDCSCALE") or 0.0) ** 2 or None,
                **_provenance(file, image, f"chip {chip or number}"),
            )


def _refuse_other_products(file: FitsFile) -> None:
    if file.text("OBSTYPE") == "SPECTROSCOPIC":
        raise InputError("it holds HST spectra, and only images can be fitted.")
    if file.text("FLATCORR") == "PERFORM":
        raise InputError("it is a raw HST exposure. Use its _flc.fits or _flt.fits.")
    if file.text("DETECTOR") == "IR" and len(file.images("SCI")) > 1:
        raise InputError("it holds each read of an HST exposure (ima). Use its _flt.fits.")


def _drizzled(file: FitsFile, image: Hdu) -> Observation:
    """The weights may be inverse variances or exposure times, and no keyword says which."""
    weight = file.after(image, "WHT") or companion(file, image, r"_sci(?=\.fits)", "_wht")
    seconds, unit = image.number("EXPTIME"), image.text("BUNIT").upper()
    gain = {"ELECTRONS/S": seconds, "ELECTRONS": 1.0}.get(unit)
    provenance = _provenance(file, image, None)
    return Observation(
        image=image, weight=weight, relative_noise=True, gain=gain or None, **provenance
    )


def _provenance(file: FitsFile, image: Hdu, chip: str | None) -> dict[str, Any]:
    """The `identity`, `rank` and `made_from` of a chip, or of a drizzled image if there is none."""
    product, band = _PRODUCT.search(names(file)), image.text(*_FILTER_KEYS)
    written = (image.text("ROOTNAME").lower(), product[1] if product else "")
    root = next(filter(None, map(_ROOT_NAME.fullmatch, written)), None)
    # Those that end in c are corrected for the charge that the transfers lose.
    corrected = product[2].endswith("c") if product else image.get("PCTECORR") == "COMPLETE"
    listed = (_PRODUCT.search(str(n)) for h in image.headers for n in h["D???DATA"].values())
    inputs = [] if chip else sorted({match[1][:8] for match in listed if match})
    made_from: str | None
    if len(inputs) > 1:
        made_from = "|".join(inputs)
        identity = f"combined {made_from}"
    elif exposure := (inputs[0] if inputs else root and root[2] and root[1] + root[2]):
        identity, made_from = f"{exposure} {band} {chip}", None if chip else exposure
    elif root:
        # With no list of its inputs, it is taken to hold all of its visit's in this filter.
        identity, made_from = f"combined {root[0]} {band} {chip}", f"{root[1]}.. {re.escape(band)} "
    else:
        return {}
    return {"identity": identity, "rank": int(corrected), "made_from": made_from}
