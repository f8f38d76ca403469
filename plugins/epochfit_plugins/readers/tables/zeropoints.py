"""How much flux one unit of an image is, from the exposure table or from the header."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

from epochfit.plugin import InputError, Observation
from epochfit_plugins.readers.headers import magnitudes
from epochfit_plugins.readers.headers.bands import Filter
from epochfit_plugins.readers.headers.image_units import ImageUnit
from epochfit_plugins.readers.headers.keywords import Keywords
from epochfit_plugins.readers.headers.times import exposure_time
from epochfit_plugins.readers.problems import Gap
from epochfit_plugins.readers.tables.cameras import Camera

_KEYS = ("MAGZERO", "MAGZP", "ZEROPT")
_SAYS_ONE_SECOND = re.compile(
    r"(?<![\d.])\b(1(\.0*)?|one)[ -]?s(ec(ond)?)?\b|(/|\bper)\s*s(ec(ond)?)?\b|\bs(ec)?\^?-1|"
    r"\bcps\b|count ?rate|\b(t|exptime) ?= ?1(\.0*)?(?![\d.])|unit exposure",
    re.I,
)
_SAYS_WHOLE_EXPOSURE = re.compile(r"\b(not|incl\w*)\b|\+ ?2\.5", re.I)
_NJY_PER_FLAM = 1e32 / 2.99792458e18  # nJy in 1 erg/s/cm²/Å, at a wavelength of 1 Å
_SAME = 0.01  # mag within which two zero points are one
_CURE = "Add a zeropoint column: the AB magnitude of one image unit."
_COPIED = "the table's zeropoint matches the header's"
_WANTED = "The column must hold the AB magnitude of one image unit."
_UNUSED_MAGZPT = (
    " MAGZPT is not used: it is often for one second, or on Vega's system, and its comment does "
    "not say. For counts in t seconds, add 2.5 log10(t) to a zero point for one second."
)


def misleading_keywords(said: Observation) -> str | None:
    """What to tell the user, if the instrument says that the header's zero point is none."""
    keys = [key for key in _KEYS if said.image.text(key)]
    if keys and said.zeropoint is not None and math.isnan(said.zeropoint):
        return (
            f"this camera's {keys[0]} is not the magnitude of one image unit, and is not used. "
            "Give the survey's calibrated value in a zeropoint column, or give reference stars."
        )
    return None


@dataclass(frozen=True)
class ZeroPoint:
    """The AB magnitude of one image unit, and how it was found."""

    scale: float
    """nJy in one image unit."""
    origin: str
    changes: tuple[str, ...] = ()
    """What was added to the value that was written, and why."""
    absolute: bool = False
    """Whether it follows from the image's unit alone."""

    @property
    def magnitude(self) -> float:
        return magnitudes.zeropoint_of(self.scale)

    def __str__(self) -> str:
        return f"{self.magnitude:.4f} ({', '.join((self.origin, *self.changes))})"

    def plus(self, offset: float, reason: str) -> "ZeroPoint":
        """With `offset` magnitudes added."""
        if not offset:
            return self
        scale = magnitudes.flux_scale(self.magnitude + offset)
        return ZeroPoint(scale, self.origin, (*self.changes, f"{offset:+.3f} {reason}"))


@dataclass(frozen=True)
class ZeroPointReader:
    """Finds the zero point of one row of the exposure table."""

    row: dict[str, Any]
    header: Keywords
    band: Filter
    pixel_area: float
    """Square arcsec."""
    camera: Camera

    @property
    def unit(self) -> ImageUnit:
        return ImageUnit(self.camera.said.unit or self.header.text("BUNIT"))

    @property
    def seconds(self) -> float | None:
        return self.row.get("exposure_time") or exposure_time(self.header)

    def read(self, remarks: list[str]) -> ZeroPoint:
        """The table's zero point, or else the header's. Warnings are added to `remarks`."""
        if self.unit.is_logarithmic:
            remarks.append(
                f"{self.unit} is logarithmic, but the pixels are fitted as fluxes. Convert the "
                "image and its noise to a linear unit, or correct BUNIT."
            )
        if "zeropoint" not in self.row:
            return self._from_header(remarks)
        listed = ZeroPoint(magnitudes.flux_scale(self.row["zeropoint"]), "the table")
        if "magnitude_system" in self.row:
            listed = self._in_ab(listed, self.row["magnitude_system"], remarks)
        if not (warning := misleading_keywords(self.camera.said)):
            self._check_copied(listed, remarks)
        elif any(abs(v - self.row["zeropoint"]) < _SAME for v in self._stated().values()):
            remarks.append(f"{_COPIED} keyword, but {warning}")
        return listed

    def _from_header(self, remarks: list[str]) -> ZeroPoint:
        if warning := misleading_keywords(self.camera.said):
            raise Gap("zeropoint", f"no zero point: {warning}")
        if known := self._from_instrument(remarks):
            return known
        stated, used = self._stated(), None
        if physical := self._from_unit():
            found = physical
        elif (counts := self.header.number("FLUXMAG0") or 0) > 0:
            found = ZeroPoint(magnitudes.flux_scale(2.5 * math.log10(counts)), "FLUXMAG0")
        elif stated:
            used = next(iter(stated))
            found = self._from_keyword(used, remarks)
        elif rate := self._from_sensitivity():
            found = self._for_whole_exposure(rate, remarks)
        else:
            unused = _UNUSED_MAGZPT if self.header.get("MAGZPT") else ""
            raise Gap(
                "zeropoint",
                "no zero point: the header has no BUNIT in janskys or nanomaggies, and no "
                f"{', '.join(_KEYS)}.{unused} {_CURE}",
            )
        remarks.extend(
            f"the zero point is {found.magnitude:.3f}, from {found.origin}, but {key} is "
            f"{value:g}. Settle it with a zeropoint column."
            for key, value in stated.items()
            if key != used and min(abs(v - found.magnitude) for v in self._readings(key)) > _SAME
        )
        return found

    def _from_instrument(self, remarks: list[str]) -> ZeroPoint | None:
        said = self.camera.said
        if said.zeropoint is None or math.isnan(said.zeropoint):
            return None
        found = ZeroPoint(magnitudes.flux_scale(said.zeropoint), f"instrument {self.camera.name}")
        if (physical := self._from_unit()) and abs(said.zeropoint - physical.magnitude) > _SAME:
            found = physical.plus(said.zeropoint - physical.magnitude, f"by the {found.origin}")
        if said.per_second:
            found = self._for_whole_exposure(found, remarks)
        return self._in_ab(found, self._system(None) or "AB", remarks)

    def _system(self, stated: str | None) -> str | None:
        """The table's, or else the header's, or else the instrument's."""
        known = self.camera.said.magnitude_system
        return self.row.get("magnitude_system") or stated or (known and known.upper())

    def _stated(self) -> dict[str, float]:
        keys = (*_KEYS, "MAGZPT") if self._says_one_second("MAGZPT") else _KEYS
        return {key: value for key in keys if (value := self.header.number(key)) is not None}

    def _readings(self, key: str) -> list[float]:
        """A keyword's value as it is written, and then as it is meant, if that can be told."""
        readings = [self._stated()[key]]
        with suppress(InputError):
            readings.append(self._from_keyword(key, []).magnitude)
        return readings

    def _from_unit(self) -> ZeroPoint | None:
        if not (scale := self.unit.nanojanskys()):
            return None
        area = self.pixel_area if self.unit.per_area else 1
        return ZeroPoint(scale * area, str(self.unit), absolute=True)

    def _from_sensitivity(self) -> ZeroPoint | None:
        """HST's zero point for one second, from the flux density that gives a count a second."""
        density, pivot = (self.header.number(key) or 0 for key in ("PHOTFLAM", "PHOTPLAM"))
        if not (density > 0 and pivot > 0):
            return None
        return ZeroPoint(density * pivot**2 * _NJY_PER_FLAM, "PHOTFLAM")

    def _from_keyword(self, key: str, remarks: list[str]) -> ZeroPoint:
        found = ZeroPoint(magnitudes.flux_scale(self._stated()[key]), key)
        if self._is_for_one_second(key):
            found = self._for_whole_exposure(found, remarks)
        if self.unit.per_area:
            remarks.append(
                f"{self.unit} is a surface brightness, and {key} is taken as the magnitude of a "
                "pixel of value 1. If it is in magnitudes per unit area, add a zeropoint column."
            )
        system = self._system(magnitudes.stated_system(self.header, key))
        if not system and magnitudes.is_often_vega(self.band, self.header):
            remarks.append(
                f"{key} is taken as AB, though the header does not say so and zero points in "
                f"{self.band.name} are often on Vega's system. Add a magnitude_system column."
            )
        return self._in_ab(found, system or "AB", remarks)

    def _says_one_second(self, key: str) -> bool:
        comment = self.header.comment(key)
        return bool(_SAYS_ONE_SECOND.search(comment)) and not _SAYS_WHOLE_EXPOSURE.search(comment)

    def _is_for_one_second(self, key: str) -> bool:
        """By its own comment, or by that of a keyword with the same value."""
        stated = self._stated()
        twins = (other for other, value in stated.items() if abs(value - stated[key]) < _SAME)
        return any(map(self._says_one_second, twins))

    def _for_whole_exposure(self, found: ZeroPoint, remarks: list[str]) -> ZeroPoint:
        if self.unit.per_second:
            return found
        if not (seconds := self.seconds):
            raise InputError(
                f"{found.origin} is for one second, and the header has no EXPTIME or XPOSURE. "
                "Add an exposure_time column, or a zeropoint column."
            )
        if seconds != 1 and not self.unit.is_counts and "exposure_time" not in self.row:
            remarks.append(
                f"{found.origin} is for one second, and BUNIT does not say whether the pixels "
                f"are. They are taken as counts in {seconds:g} s. If they are counts a second, "
                "write BUNIT = 'count/s' in the header."
            )
        return found.plus(2.5 * math.log10(seconds), f"for {seconds:g} s")

    def _in_ab(self, found: ZeroPoint, system: str, remarks: list[str]) -> ZeroPoint:
        # The table's name for the band may be any label.
        band = replace(self.band, name=self.band.in_header or self.band.name)
        offsets = self.camera.instrument.vega_offsets if self.camera.instrument else {}
        offset = magnitudes.offset_to_ab(system, band, self.header, offsets, remarks)
        return found.plus(offset, f"from {'Vega' if system == 'VEGA' else system} to AB")

    def _check_copied(self, listed: ZeroPoint, remarks: list[str]) -> None:
        """Warn of a table's value that is the header's, less a step that the header calls for."""
        meant: dict[str, tuple[float, ZeroPoint]] = {}
        for key, value in self._stated().items():
            try:
                meant[key] = value, self._from_instrument([]) or self._from_keyword(key, [])
            except InputError as error:
                if abs(value - self.row["zeropoint"]) < _SAME and not listed.changes:
                    cause = str(error).partition(". Add")[0]
                    remarks.append(f"{_COPIED} {key}, but {cause}. {_WANTED}")
        with suppress(InputError):
            written, known = self.camera.said.zeropoint, self._from_instrument([])
            if written and known and written not in self._stated().values():
                meant["zero point"] = written, known
        if self.unit.is_counts and self.seconds and (rate := self._from_sensitivity()):
            meant["zero point for one second"] = rate.magnitude, self._for_whole_exposure(rate, [])
        if self.unit.per_area and (physical := self._from_unit()):
            per_arcsec = magnitudes.zeropoint_of(physical.scale / self.pixel_area)
            meant["magnitude in a square arcsec"] = per_arcsec, physical
        remarks.extend(
            f"{_COPIED} {name}, but the AB magnitude of one image unit is {right}. Give that, "
            "or leave the cell empty."
            for name, (value, right) in meant.items()
            # The user may have refined the value, by much less than the step that was left out.
            if 10 * abs(value - listed.magnitude) < abs(right.magnitude - value) > _SAME
        )
