"""Magnitude systems: which one a zero point is on, and what makes it AB."""

import math
import re
from collections.abc import Mapping
from typing import Any

from epochfit.plugin import InputError
from epochfit_plugins.readers.headers.bands import Filter
from epochfit_plugins.readers.headers.keywords import Keywords

_NJY_ZEROPOINT = 31.4  # the AB magnitude of 1 nJy
_ST_IS_AB_AT = 5475.4  # Å
_SYSTEM_KEYS = ("PHOTSYS", "MAGSYS", "ZPSYS", "MAGTYPE")
_SYSTEM = re.compile(r"(?<![a-z])(ab|st|vega)(mags?)?(?![a-z])", re.I)
# AB minus Vega. WISE's are from its All-Sky Explanatory Supplement, 2MASS's from the fluxes of
# Cohen et al. (2003), and VISTA's from González-Fernández et al. (2018).
_WISE = {"1": 2.699, "2": 3.339, "3": 5.174, "4": 6.620}
VEGA_OFFSETS = {
    "WISE": _WISE | {f"W{band}": offset for band, offset in _WISE.items()},
    "2MASS": {"J": 0.894, "H": 1.374, "K": 1.840, "KS": 1.840},
    "VISTA": {"Z": 0.502, "Y": 0.600, "J": 0.916, "H": 1.366, "KS": 1.827},
}
# For the standard filters on any other telescope, from Blanton & Roweis (2007).
_USUAL_OFFSETS = {"U": 0.79, "B": -0.09, "V": 0.02, "R": 0.21, "I": 0.45}
_USUAL_OFFSETS |= {"J": 0.91, "H": 1.39, "Ks": 1.85, "K": 1.85}
_OFTEN_VEGA = ("J", "H", "K", "Ks", "W1", "W2", "W3", "W4")


def flux_scale(zeropoint: float) -> float:
    """nJy in one image unit, whose AB magnitude is `zeropoint`."""
    if not abs(zeropoint) < 150:
        raise InputError(f"a zero point of {zeropoint:g} is not an AB magnitude.")
    return 10 ** (0.4 * (_NJY_ZEROPOINT - zeropoint))


def zeropoint_of(scale: float) -> float:
    """The AB magnitude of one image unit, which is `scale` nJy."""
    return _NJY_ZEROPOINT - 2.5 * math.log10(scale)


def system_name(cell: Any) -> str:
    """AB, ST or VEGA, from a table's cell."""
    if match := _SYSTEM.fullmatch(str(cell).strip()):
        return match[1].upper()
    raise InputError(f"must be AB, Vega or ST, not {cell!r:.60}.")


def stated_system(header: Keywords, key: str) -> str | None:
    """The system of the zero point in `key`, if the header tells."""
    # In a comment such as "AB, converted from Vega" the first counts; in "Vega to AB" the last.
    comment = re.sub(r"\w+\s*(\bto\b|->)\s*", "", header.comment(key))
    match = _SYSTEM.search(f"{comment} {header.text(*_SYSTEM_KEYS)}")
    return match[1].upper() if match else None


def is_often_vega(band: Filter, header: Keywords) -> bool:
    """Whether an observatory's zero point in this band is commonly on Vega's system."""
    return band.is_called(*_OFTEN_VEGA) and bool(header.text("TELESCOP", "INSTRUME"))


def offset_to_ab(
    system: str, band: Filter, header: Keywords, offsets: Mapping[str, float], remarks: list[str]
) -> float:
    """What to add to a magnitude on `system`. `offsets` are the instrument's, from Vega."""
    if system == "AB":
        return 0.0
    if system == "ST" and (pivot := header.number("PHOTPLAM") or 0) > 0:
        return -5 * math.log10(pivot / _ST_IS_AB_AT)
    if system == "VEGA":
        own = offsets or VEGA_OFFSETS.get(band.name.upper().partition("_")[0], {})
        if name := next((n for n in own if band.is_called(n, n.lower(), n.title())), None):
            return own[name]
        if band.is_called(*(f"W{number}" for number in _WISE)):
            return _WISE[band.name[-1]]
        if name := next(filter(band.is_called, _USUAL_OFFSETS), None):
            remarks.append(
                f"the zero point is on Vega's system, and was made AB by adding "
                f"{_USUAL_OFFSETS[name]:g}, as for a standard {name} filter. Yours may differ by "
                "0.05 mag or more: if you know its offset, give an AB zeropoint column."
            )
            return _USUAL_OFFSETS[name]
    raise InputError(
        f"the zero point is on the {'Vega' if system == 'VEGA' else system} system, and the "
        f"offset to AB is not known for the band {band.name}. Add a zeropoint column: the AB "
        "magnitude of one image unit."
    )
