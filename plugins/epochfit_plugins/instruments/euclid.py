"""Euclid, after the Data Product Description Document of its first Quick Release."""

import re
from collections.abc import Iterator
from typing import ClassVar

from epochfit.plugin import FitsFile, Hdu, InputError, Instrument, Observation
from epochfit_plugins.instruments.headers import companion, is_from

INVALID = 1  # the flag that sums up all those which make a pixel unusable
_MOSAIC = r"BGSUB-MOSAIC-([\w-]+)_(TILE\d+).*"
# A cut-out's HDUs for one band are, say, VIS_BGSUB, VIS_RMS and VIS_PSF.
_CUT_OUT = re.compile(r"(.+)_(BGSUB|FLUX)")


class Euclid(Instrument):
    """Euclid's background-subtracted mosaics, cut-outs of them, and calibrated frames."""

    name: ClassVar[str] = "euclid"

    def recognizes(self, file: FitsFile) -> bool:
        pipeline = "EUCLID" in file.text("SOFTINST", "PIPDEFID").upper()
        return pipeline or is_from(file, "EUCLID", or_else=file.path.name.startswith("EUC_"))

    def observations(self, file: FitsFile) -> Iterator[Observation]:
        _refuse_stamps(file)
        if re.match(r"EUC_(SIR|LE1)_", file.path.name):
            raise InputError("it holds Euclid spectra or raw data. Use a mosaic or a frame.")
        if re.search(r"[-_](RMS|FLAG|BGMOD|BKG|WGT|PSF)[-_]", file.path.name):
            return
        images = file.images()
        named = {hdu.name: hdu for hdu in images}
        for image in images:
            if band := _CUT_OUT.fullmatch(image.name):
                yield Observation(
                    image=image,
                    sigma=named.get(f"{band[1]}_RMS"),
                    psf=named.get(f"{band[1]}_PSF"),
                    sky=0.0,
                    band=None if image.get("FILTER") else band[1],
                )
            elif image.name.endswith(".SCI"):
                yield _calibrated(image, named)
            elif len(images) == 1:
                yield Observation(
                    image=image,
                    sigma=companion(file, image, _MOSAIC, r"MOSAIC-\1-RMS_\2*.fits"),
                    mask=companion(file, image, _MOSAIC, r"MOSAIC-\1-FLAG_\2*.fits"),
                    mask_bits=INVALID,
                )

    def read_psf(self, observation: Observation, file: FitsFile) -> None:
        _refuse_stamps(file)


def _refuse_stamps(file: FitsFile) -> None:
    if re.search("(GRID|CATALOG)-PSF", file.path.name):
        raise InputError(
            "it is a Euclid mosaic of PSF stamps. Cut out the stamp nearest your sources and "
            "give that as psf, or let `epochfit prepare` measure the PSF."
        )


def _calibrated(image: Hdu, named: dict[str, Hdu]) -> Observation:
    """One detector of NISP, whose zero point is for the whole exposure, or a quadrant of VIS."""
    detector, for_one_second = image.name.removesuffix("SCI"), image.number("MAGZEROP")
    return Observation(
        image=image,
        sigma=named.get(f"{detector}RMS"),
        mask=named.get(f"{detector}FLG") or named.get(f"{detector}DQ"),
        mask_bits=INVALID,
        unit=image.get("BUNIT") or "adu",
        zeropoint=image.number("ZPAB") or for_one_second,
        per_second=not image.number("ZPAB"),
        band="VIS" if for_one_second and not image.get("FILTER") else None,
    )
