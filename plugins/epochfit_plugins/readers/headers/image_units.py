"""What an image's BUNIT says that its pixels hold."""

import re
import warnings
from dataclasses import dataclass
from typing import Any

from astropy import units

_NANOMAGGY = 10 ** (0.4 * (31.4 - 22.5))  # nJy
# Headers are often in capitals, in which MJY could be either milli or mega.
_SPELLINGS = {
    r"nano-?magg(y|ies|ys)|nmgy": f"{_NANOMAGGY!r} nJy",
    r"(?<![a-z])magg(y|ies)": f"{_NANOMAGGY * 1e9!r} nJy",
    r"(micro-?|u|µ|μ)(jy|janskys?)": "uJy",
    r"(nano-?|n)(jy|janskys?)": "nJy",
    r"(?<![a-z])(jy|janskys?)": "Jy",
    r"\s+per\s+": "/",
    r"(?-i:MJY)(?=\s*/\s*s(r|ter)|[ .*]+sr)": "MJy",
    r"(?<![a-z])(sr|ster(ad(ian)?)?)(?![a-z])": "sr",
    r"arcsec": "arcsec",
    r"\s*/\s*(pixel|pix|px)\b|[ .*]+(pixel|pix|px)(\^|\*\*)?[({]?-1[)}]?": "",
}
_PER_AREA = re.compile(r"(?<![a-z])(sr|ster(ad(ian)?)?|arcsec|arcmin|deg)(?![a-z])", re.I)
_PER_SECOND = re.compile(r"(/|\bper)\s*s(ec(ond)?)?\b|\bs(ec)?(\^|\*\*)?[({]?-1|\bcps\b", re.I)
_COUNTS = re.compile(r"(adus?|dn|data numbers?|counts?|cts?|electrons?|e-?|photons?)\b", re.I)
_LOGARITHMIC = re.compile(r"((ab|st|vega) ?)?mag(s|nitudes?)?\b|(log(10)?|ln|dex)\b", re.I)


@dataclass(frozen=True)
class ImageUnit:
    """The value of BUNIT, which may be empty."""

    text: str

    def __str__(self) -> str:
        return f"BUNIT = '{self.text}'"

    @property
    def per_area(self) -> bool:
        """Whether it is a surface brightness."""
        return bool(_PER_AREA.search(self.text))

    @property
    def per_second(self) -> bool:
        return bool(_PER_SECOND.search(self.text))

    @property
    def is_counts(self) -> bool:
        """Whether it is what a detector gathered over the whole exposure."""
        return bool(_COUNTS.match(self.text)) and not self.per_second

    @property
    def is_logarithmic(self) -> bool:
        return bool(_LOGARITHMIC.match(self.text))

    def nanojanskys(self) -> float | None:
        """nJy in the unit, or nJy per square arcsec if it is `per_area`; None if it is neither."""
        return self.factor_to(ImageUnit("nJy / arcsec2" if self.per_area else "nJy"))

    def factor_to(self, other: "ImageUnit", power: int = 1) -> float | None:
        """What turns a value into that power of the `other` unit; None if nothing does."""
        ours, theirs = self.parsed(), other.parsed()
        try:
            return float(ours.to(theirs**power)) if ours and theirs else None
        except (ValueError, TypeError):
            return None

    def parsed(self) -> Any:
        """As an astropy unit, if it is one."""
        text = self.text
        for pattern, spelling in _SPELLINGS.items():
            text = re.sub(pattern, spelling, text, flags=re.IGNORECASE)
        try:
            with warnings.catch_warnings(action="ignore"):
                return units.Unit(text) if text else None
        except (ValueError, TypeError):
            return None
