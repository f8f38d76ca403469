"""The infrared surveys, whose zero points are on Vega's system."""

import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import ClassVar

from epochfit.plugin import FitsFile, Hdu, InputError, Instrument, Observation
from epochfit_plugins.instruments.headers import bits, companion
from epochfit_plugins.readers import cells
from epochfit_plugins.readers.headers.magnitudes import VEGA_OFFSETS

_MAKER_KEYS = ("TELESCOP", "INSTRUME", "ORIGIN", "DATASET", "SURVEY")
# Of a single exposure: the static defects, saturation in any read, and transient outliers.
WISE_BAD = bits(*range(8), *range(9, 20), 21, 26, 27, 28)
# unWISE has one mask for W1 and W2: each band's bright stars, saturation, ghosts, latents, haloes
# and spikes. Its other bits describe the sky, and W3 and W4 have none.
UNWISE_BAD = {
    "1": bits(0, 1, 4, 13, 14, 17, 18, 23, 25, 26, 27, 29),
    "2": bits(2, 3, 5, 11, 12, 15, 16, 19, 20, 24, 28, 30),
}
WISE_WAVELENGTHS = {"1": 3353.0, "2": 4603.0, "3": 11561.0, "4": 22088.0}  # nm


def _system(image: Hdu) -> str | None:
    """The survey's own zero point is MAGZP. Whoever added another had their own system."""
    return None if image.text("MAGZERO", "FLUXMAG0") or image.get("MAGZP") is None else "Vega"


class Wise(Instrument):
    """WISE's Atlas images and single exposures, and the unWISE coadds."""

    name: ClassVar[str] = "wise"
    vega_offsets: ClassVar[Mapping[str, float]] = VEGA_OFFSETS["WISE"]
    words: ClassVar[Mapping[str, str]] = {"msk": "mask"}

    def recognizes(self, file: FitsFile) -> bool:
        # Tel Aviv's Wise Observatory has nothing to do with the satellite, whose bands are numbers.
        numbered = file.text("BAND", "FILTER").upper().partition(" ")[0] in self.vega_offsets
        named = "WISE" in file.text(*_MAKER_KEYS).upper()
        return (named and numbered) or bool(file.text("UNW_VER"))

    def observations(self, file: FitsFile) -> Iterator[Observation]:
        if re.search(r"-(unc|cov|msk|std|invvar|n)[-.]", file.path.name):
            return
        for image in file.images()[:1]:
            written = image.text("BAND", "FILTER").partition(" ")[0]
            named = re.search(r"-w([1-4])-", file.path.name)
            number = written[-1:] or (named[1] if named else "")
            said = Observation(
                image=image,
                sigma=companion(file, image, "-int-", "-unc-"),
                weight=companion(file, image, "-img-", "-invvar-"),
                mask=companion(file, image, "-int-1b", "-msk-1b"),
                mask_bits=WISE_BAD,
                magnitude_system=_system(image),
                band=f"W{number}" if number and not written else None,
                wavelength=WISE_WAVELENGTHS.get(number),
                mjd=image.number("MJD_OBS"),
            )
            unwise = image.text("UNW_VER") or file.path.name.startswith("unwise-")
            yield _unwise(file, said, number) if unwise and number else said


def _unwise(file: FitsFile, said: Observation, number: str) -> Observation:
    """A coadd of one epoch, which is a visit of a few days, or of them all."""
    image = said.image
    first, last = image.number("MJDMIN"), image.number("MJDMAX")
    tile, whole = f"unWISE W{number} {image.text('CRVAL1', 'CRVAL2')}", image.get("EPOCH") == -1
    return replace(
        said,
        mask=companion(file, image, r"-w\d-img-[mu]", "-msk"),
        mask_bits=UNWISE_BAD.get(number, 0),
        band=f"W{number}",
        mjd=(first + last) / 2 if first and last else None,
        identity=f"{tile} {'all' if whole else 'epoch'} {first} {last}" if first else None,
        # The masked coadd leaves out its inputs' outliers.
        rank=int("-img-u" not in file.path.name),
        made_from=f"{re.escape(tile)} epoch" if whole else None,
    )


class TwoMass(Instrument):
    """2MASS's Atlas images."""

    name: ClassVar[str] = "twomass"
    vega_offsets: ClassVar[Mapping[str, float]] = VEGA_OFFSETS["2MASS"]

    def recognizes(self, file: FitsFile) -> bool:
        return "2MASS" in file.text(*_MAKER_KEYS).upper()

    def observations(self, file: FitsFile) -> Iterator[Observation]:
        for image in file.images()[:1]:
            yield Observation(image=image, magnitude_system=_system(image), mjd=_scan_time(image))


def _scan_time(image: Hdu) -> float | None:
    """From a date written as yymmdd, between 1997 and 2001."""
    if date := re.fullmatch(r"(\d\d)(\d\d)(\d\d)", image.text("UT_DATE")):
        century = "19" if date[1] > "50" else "20"
        with suppress(InputError):
            return cells.mjd(f"{century}{'-'.join(date.groups())}T{image.get('UT') or '00:00'}")
    return None


class Vista(Instrument):
    """VISTA's VIRCAM, as the Cambridge Astronomical Survey Unit reduces it."""

    name: ClassVar[str] = "vista"
    site: ClassVar[tuple[float, float]] = (-70.3975, -24.6157)
    vega_offsets: ClassVar[Mapping[str, float]] = VEGA_OFFSETS["VISTA"]

    def recognizes(self, file: FitsFile) -> bool:
        maker = file.text(*_MAKER_KEYS, "ORIGFILE").upper()
        return "VISTA" in maker or "VIRCAM" in maker

    def observations(self, file: FitsFile) -> Iterator[Observation]:
        # MAGZPT is left alone: it is for one second on Vega's system only until a survey rescales.
        for image in [] if "_conf." in file.path.name else file.images():
            yield Observation(image=image)
