"""What an image's header says of its band, time and flux scale."""

import math
import re
import warnings
from dataclasses import dataclass
from typing import Any

from astropy import units
from astropy.io import fits

from epochfit.plugin import InputError
from epochfit_plugins.readers import cells
from epochfit_plugins.readers.fits_files import card

_NJY_ZEROPOINT = 31.4  # the AB magnitude of 1 nJy
_ZEROPOINTS = ("MAGZERO", "MAGZP", "ZEROPT")
_PLACEMENT = (
    *("CRVAL1", "CRVAL2", "CRPIX1", "CRPIX2", "CDELT1", "CDELT2", "CROTA2"),
    *(f"{matrix}{i}_{j}" for matrix in ("CD", "PC") for i in (1, 2) for j in (1, 2)),
)
_NANOMAGGY = 10 ** (0.4 * (_NJY_ZEROPOINT - 22.5))  # nJy
# Headers are often in capitals, in which MJY could be either milli or mega.
_SPELLINGS = {
    r"nano-?magg(y|ies|ys)|nmgy": f"{_NANOMAGGY!r} nJy",
    r"(?<![a-z])magg(y|ies)": f"{_NANOMAGGY * 1e9!r} nJy",
    r"(micro-?|u|µ|μ)(jy|janskys?)": "uJy",
    r"(nano-?|n)(jy|janskys?)": "nJy",
    r"(?<![a-z])(jy|janskys?)": "Jy",
    r"(?-i:MJY)\s*/\s*sr": "MJy/sr",
    r"(?<![a-z])(sr|steradian)": "sr",
    r"arcsec": "arcsec",
    r"\s*/\s*(pixel|pix)$": "",
}


def flux_scale(zeropoint: float) -> float:
    """nJy in one image unit, whose AB magnitude is `zeropoint`."""
    if not abs(zeropoint) < 150:
        raise InputError(f"a zero point of {zeropoint:g} is not an AB magnitude.")
    return 10 ** (0.4 * (_NJY_ZEROPOINT - zeropoint))


def zeropoint_of(scale: float) -> float:
    """The AB magnitude of one image unit, which is `scale` nJy."""
    return _NJY_ZEROPOINT - 2.5 * math.log10(scale)


def band_name(cell: Any) -> str:
    """A band's name, fit to end a column's name."""
    name = str(int(cell) if isinstance(cell, float) and cell.is_integer() else cell).strip()
    if not re.fullmatch(r"\w[\w.+'*-]{0,63}", name) or name.lower().endswith("_err"):
        raise InputError(
            f"the band {name!r:.70} cannot end a column's name. Name it in the band column with "
            "letters, digits and _ . + - only, and no _err at the end."
        )
    return name


@dataclass(frozen=True)
class Keywords:
    """Headers in order of precedence. Each answer comes with where it was found."""

    headers: tuple[fits.Header, ...] = ()

    def get(self, key: str) -> Any:
        """The first value of `key`, or None."""
        return next((v for header in self.headers if (v := card(header, key)) is not None), None)

    def number(self, key: str) -> float | None:
        """The value of `key` if it is a finite number."""
        value = self.get(key)
        number = cells.number(value) if cells.is_number(value) else math.nan
        return number if math.isfinite(number) else None

    def band(self) -> tuple[str, str]:
        """The first word of BAND or FILTER."""
        for key in ("BAND", "FILTER"):
            if (value := self.get(key)) is not None:
                return band_name(str(value).split()[0]), key
        raise InputError("no band: the header has no BAND or FILTER. Add a band column.")

    def mjd(self, remarks: list[str]) -> tuple[float, str]:
        """Mid-exposure; NaN if unknown."""
        if (middle := self._days("MJD-AVG")) is not None:
            return middle, "MJD-AVG"
        start, key = self._days("MJD-OBS"), "MJD-OBS"
        if start is None:
            date, key = str(self.get("DATE-OBS")), "DATE-OBS"
            if len(date) == 10 and (time := self.get("TIME-OBS")):
                date, key = f"{date}T{time}", "DATE-OBS and TIME-OBS"
            try:
                start = cells.mjd(date)
            except InputError:
                return math.nan, "no MJD-AVG, MJD-OBS or ISO DATE-OBS"
            if len(date) <= 10:
                remarks.append(
                    "DATE-OBS has no time of day, so the mjd may be a day early. "
                    "If that matters, add an mjd column."
                )
        if seconds := self.number("EXPTIME"):
            return start + seconds / 2 / 86400, f"{key} plus half of EXPTIME"
        return start, key

    def _days(self, key: str) -> float | None:
        """An MJD, though some pipelines write a JD there, or 0 or less for unknown."""
        days = self.number(key)
        if days is None or days <= 0:
            return None
        return days - cells.JD_OF_MJD_ZERO if days > cells.JD_OF_MJD_ZERO else days

    def placement(self) -> tuple[float | None, ...] | None:
        """The numbers that place the pixels on the sky; None if there is no celestial WCS."""
        if not re.fullmatch(r"[\w-]{4}-[A-Z]{3}.*", str(self.get("CTYPE1"))):
            return None
        return tuple(map(self.number, _PLACEMENT))

    def flux_scale(self, pixel_area: float, remarks: list[str]) -> tuple[float, str, bool]:
        """nJy in one image unit, its origin, and whether it goes with the area (arcsec²)."""
        stated = {key: value for key in _ZEROPOINTS if (value := self.number(key)) is not None}
        unit = str(self.get("BUNIT") or "")
        if physical := _physical(unit):
            scale, per_area = physical
            found = scale * (pixel_area if per_area else 1), f"BUNIT = '{unit}'", per_area
        elif stated:
            key = next(iter(stated))
            found = flux_scale(stated[key]), key, False
        else:
            decam = " MAGZPT is for one second, so is not used." if self.get("MAGZPT") else ""
            raise InputError(
                "no zero point: the header has no BUNIT in janskys or nanomaggies, and no "
                f"{', '.join(_ZEROPOINTS)}.{decam} Add a zeropoint column: the AB magnitude "
                "of one image unit."
            )
        used = zeropoint_of(found[0])
        remarks.extend(
            f"the zero point is {used:.3f}, from {found[1]}, but {key} is {value:g}. "
            "Settle it with a zeropoint column."
            for key, value in stated.items()
            if abs(value - used) > 0.01
        )
        return found


def _physical(text: str) -> tuple[float, bool] | None:
    """nJy, or nJy per square arcsec, in a BUNIT; None if it is neither."""
    for pattern, spelling in _SPELLINGS.items():
        text = re.sub(pattern, spelling, text, flags=re.IGNORECASE)
    for target, per_area in (("nJy", False), ("nJy / arcsec2", True)):
        try:
            with warnings.catch_warnings(action="ignore"):
                return float(units.Unit(text).to(target)), per_area
        except (ValueError, TypeError):
            continue
    return None
