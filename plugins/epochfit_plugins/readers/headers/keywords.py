"""The keywords of an image, from its own header and from those that it inherits."""

import math
import re
from dataclasses import dataclass
from typing import Any

from astropy.io import fits

from epochfit_plugins.readers import cells
from epochfit_plugins.readers.fits.fits_files import card

_PLACEMENT = (
    *("CRVAL1", "CRVAL2", "CRPIX1", "CRPIX2", "CDELT1", "CDELT2", "CROTA2"),
    *(f"{matrix}{i}_{j}" for matrix in ("CD", "PC") for i in (1, 2) for j in (1, 2)),
)


@dataclass(frozen=True)
class Keywords:
    """Headers in order of precedence."""

    headers: tuple[fits.Header, ...] = ()

    def get(self, key: str) -> Any:
        """The first value of `key`, or None."""
        return next((v for header in self.headers if (v := card(header, key)) is not None), None)

    def text(self, *keys: str) -> str:
        """The values of those `keys` that are present, joined by spaces."""
        return " ".join(str(value) for key in keys if (value := self.get(key)) is not None)

    def number(self, key: str) -> float | None:
        """The value of `key` if it is a finite number."""
        value = self.get(key)
        number = cells.number(value) if cells.is_number(value) else math.nan
        return number if math.isfinite(number) else None

    def comment(self, key: str) -> str:
        """The comment beside the first value of `key`."""
        return next((h.comments[key] for h in self.headers if card(h, key) is not None), "")

    def placement(self) -> tuple[float | None, ...] | None:
        """The numbers that place the pixels on the sky; None if there is no celestial WCS."""
        if not re.fullmatch(r"[\w-]{4}-[A-Z]{3}.*", str(self.get("CTYPE1"))):
            return None
        return tuple(map(self.number, _PLACEMENT))
