"""When an exposure was taken, and for how long, according to its header."""

import math
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from epochfit.plugin import InputError
from epochfit_plugins.readers import cells
from epochfit_plugins.readers.headers.keywords import Keywords

_DAY = 86400.0  # seconds
# Each in order of preference.
_MIDDLES = ("MJD-AVG", "DATE-AVG", "EXPMID", "MJD-MID")
_STARTS = ("MJD-BEG", "DATE-BEG", "EXPSTART", "MJD-OBS", "OBSMJD", "MJD-STR", "DATE-OBS")
_ENDS = ("MJD-END", "DATE-END", "EXPEND")
_CLOCKS = ("TIME-OBS", "UT", "UTC-OBS", "TAIHMS")  # the time of day that goes with a bare date
_SAYS_MIDDLE = re.compile(r"\bmid(?!night)", re.I)
_SECONDS = {"min": 60.0, "h": 3600.0, "d": _DAY}  # in each TIMEUNIT
# The values of TIMESYS in the FITS standard, with astropy's names for them.
_UNIVERSAL = ("UTC", "UT", "UT1", "GMT")  # within a second of each other
_SCALES = {
    **dict.fromkeys(("TAI", "IAT", "GPS"), "tai"),
    **dict.fromkeys(("TT", "TDT", "ET"), "tt"),
    **{name: name.lower() for name in ("TDB", "TCB", "TCG")},
}
_TAI_MINUS_GPS = 19.0  # seconds
_FINE_ENOUGH = 1e-8  # days: under a millisecond


class _Moment(NamedTuple):
    mjd: float
    origin: str
    step: float = 0.0
    """Days in the last digit that is written."""


def exposure_time(header: Keywords) -> float | None:
    """Seconds, if the header says."""
    unit = _SECONDS.get(header.text("TIMEUNIT"), 1.0)
    stated = (header.number("EXPTIME") or 0.0, (header.number("XPOSURE") or 0.0) * unit)
    return next((seconds for seconds in stated if seconds > 0), None)


def mid_exposure(header: Keywords, seconds: float | None, remarks: list[str]) -> tuple[float, str]:
    """The MJD in UTC, or NaN, and its origin. `seconds` is the table's exposure time, if any."""
    mjd, origin, _ = _middle(header, seconds, remarks)
    system = header.text("TIMESYS").upper().partition("(")[0].strip() or "UTC"
    if math.isnan(mjd) or system in _UNIVERSAL:
        return mjd, origin
    if system not in _SCALES:
        remarks.append(
            f"TIMESYS = '{system}' is no known time scale, so its times are taken as UTC. "
            "If they are not, add an mjd column."
        )
        return mjd, origin
    return _to_utc(mjd, system), f"{origin}, from {system} to UTC"


def _middle(header: Keywords, seconds: float | None, remarks: list[str]) -> _Moment:
    middles = list(_moments(header, _MIDDLES))
    if not middles or seconds or exposure_time(header):
        middles.append(_from_ends(header, seconds, [] if middles else remarks))
    return _finest(middles)


def _finest(moments: list[_Moment]) -> _Moment:
    """The first, or the same time as another keyword gives it to more digits."""
    first = moments[0]
    same = (each for each in moments[1:] if abs(each.mjd - first.mjd) <= first.step)
    return min((first, *same), key=lambda each: max(each.step, _FINE_ENOUGH))


def _from_ends(header: Keywords, seconds: float | None, remarks: list[str]) -> _Moment:
    start, ends = _start(header, remarks), list(_moments(header, _ENDS))
    end = _finest(ends) if ends else None
    if start and _SAYS_MIDDLE.search(header.comment(start.origin.split()[0])):
        return start
    source = "exposure_time" if seconds else "EXPTIME" if header.number("EXPTIME") else "XPOSURE"
    half = (seconds or exposure_time(header) or 0.0) / 2 / _DAY
    # Pauses, as between the frames of a stack, make the span longer than the time exposed.
    if start and end and end.mjd > start.mjd + 2 * half + 1 / _DAY:
        origin = f"midway from {start.origin} to {end.origin}"
        return _Moment((start.mjd + end.mjd) / 2, origin, max(start.step, end.step))
    if start:
        later = _Moment(start.mjd + half, f"{start.origin} plus half of {source}", start.step)
        return later if half else start
    if end:
        earlier = _Moment(end.mjd - half, f"{end.origin} less half of {source}", end.step)
        return earlier if half else end
    return _Moment(math.nan, "no MJD-AVG, MJD-OBS or ISO DATE-OBS")


def _start(header: Keywords, remarks: list[str]) -> _Moment | None:
    """The first start that has a time of day; failing that, the first."""
    starts = list(_moments(header, _STARTS))
    if not starts:
        return None
    timed = [start for start in starts if start.mjd % 1]
    # A date goes with the time of day, whereas a whole MJD may have been rounded up.
    day = next((start for start in starts if start.origin.startswith("DATE")), starts[0])
    for key in _CLOCKS:
        with suppress(InputError):
            if day.mjd % 1 == 0 and ":" in (clock := header.text(key)):
                fraction = cells.sexagesimal(clock.removesuffix("Z"), hours=True) / 360
                timed.append(_Moment(day.mjd + fraction, f"{day.origin} and {key}", _step(clock)))
                break
    if timed:
        return _finest(timed)
    if day == starts[0] and day.origin.startswith("DATE") and len(header.text(day.origin)) <= 10:
        remarks.append(
            f"{day.origin} has no time of day, so the mjd may be a day early. "
            "If that matters, add an mjd column."
        )
    return starts[0]


def _moments(header: Keywords, keys: tuple[str, ...]) -> Iterator[_Moment]:
    """Those of `keys` that hold a time. Some pipelines write a JD, or 0 or less for unknown."""
    for key in keys:
        value = header.get(key)
        if value is None or (key.startswith("DATE") and cells.is_number(value)):
            continue
        with suppress(InputError):
            if (mjd := cells.mjd(value)) > 0:
                yield _Moment(mjd, key, _step(str(value)))


def _step(written: str) -> float:
    """Days in the last digit of a number of days, a date or a time of day."""
    decimals = re.search(r"\.(\d+)", written)
    unit = (1.0, 60 / _DAY, 1 / _DAY)[min(written.count(":"), 2)]
    return unit / 10 ** len(decimals[1] if decimals else "")


def _to_utc(mjd: float, system: str) -> float:
    from astropy.time import Time
    from astropy.utils import iers

    mjd += _TAI_MINUS_GPS / _DAY * (system == "GPS")
    with warnings.catch_warnings(action="ignore"), iers.conf.set_temp("auto_download", False):
        return float(Time(mjd, format="mjd", scale=_SCALES[system]).utc.mjd)
