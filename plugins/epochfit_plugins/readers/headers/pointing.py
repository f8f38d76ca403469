"""Where the zenith was, as seen from an exposure."""

import math
from collections.abc import Iterator
from contextlib import suppress

from epochfit.plugin import Array, InputError
from epochfit_plugins.readers import cells
from epochfit_plugins.readers.headers.keywords import Keywords

# Each quantity's keywords. A pair is its values at the start and at the end.
_ZENITH_ANGLES = (("ZD",), ("ZD-STR", "ZD-END"), ("ZENITH",), ("ZENDIST",), ("ZDIST",))
_ALTITUDES = (("BORE-ALT",), ("ALTITUDE",), ("OBJCTALT",), ("CENTALT",), ("ESO TEL ALT",))
_AIRMASSES = (("AIRMASS",), ("SECZ",), ("ESO TEL AIRM START", "ESO TEL AIRM END"))
_PARALLACTIC = (("PARANG",), ("PARANGLE",), ("ESO TEL PARANG START", "ESO TEL PARANG END"))
_LATITUDES = ("OBSGEO-B", "OBS-LAT", "SITELAT", "LAT-OBS", "LATITUDE", "ESO TEL GEOLAT")
_LONGITUDES = ("OBSGEO-L", "OBS-LONG", "SITELONG", "LONG-OBS", "LONGITUD", "ESO TEL GEOLON")
_EARTH_RADII = (6.3e6, 6.4e6)  # metres, within which a site is on the ground
_FLATTENING = 1 / 298.257
# Degrees between a computed zenith angle and the header's, which may be of the exposure's start
# and of the middle of a wide camera.
_AGREEMENT = 3.0
_HORIZON = 85.0  # degrees from the zenith; a larger angle means that the time or the site is wrong

Site = tuple[float, float]


def zenith(
    header: Keywords, centre: Array | None, mjd: float, site: Site | None
) -> dict[str, float]:
    """Whichever of `zenith_angle` and `parallactic_angle` can be found, in degrees.

    `centre` is the unit vector to the image, and `site` a longitude east and a latitude.
    """
    stated = _stated_zenith_angle(header)
    found = {"zenith_angle": stated, "parallactic_angle": _mean(header, _PARALLACTIC)}
    if centre is not None and None in found.values():
        ra, dec = math.atan2(centre[1], centre[0]), math.asin(centre[2])
        for hour_angle, latitude, certain in _hour_angles(header, math.degrees(ra), mjd, site):
            angle, direction = _triangle(math.radians(hour_angle), dec, math.radians(latitude))
            if (
                (certain and angle < _HORIZON)
                if stated is None
                else abs(angle - stated) < _AGREEMENT
            ):
                found = {"zenith_angle": angle, "parallactic_angle": direction}
                break
    return {name: value for name, value in found.items() if value is not None}


def _triangle(hour_angle: float, dec: float, latitude: float) -> tuple[float, float]:
    """The zenith's distance and its position angle, in degrees, from angles in radians."""
    east = math.cos(latitude) * math.sin(hour_angle)
    along = math.cos(latitude) * math.cos(hour_angle)
    north = math.sin(latitude) * math.cos(dec) - along * math.sin(dec)
    up = math.sin(latitude) * math.sin(dec) + along * math.cos(dec)
    return math.degrees(math.atan2(math.hypot(east, north), up)), math.degrees(
        math.atan2(east, north)
    )


def _hour_angles(
    header: Keywords, ra: float, mjd: float, site: Site | None
) -> Iterator[tuple[float, float, bool]]:
    """Each hour angle that the header allows, its latitude, and whether it can mean no other."""
    # Greenwich mean sidereal time, less the precession in RA since 2000, as the RA is ICRS.
    greenwich = 280.46062 + 360.98561229 * (mjd - 51544.5)
    if site := site or _geocentric_site(header):
        # A whole MJD is a date with no time of day.
        yield greenwich + site[0] - ra, site[1], mjd % 1 > 0
    latitude = site[1] if site else _angle(header, _LATITUDES, hours=False)
    if latitude is None:
        return
    written = header.get("HA")
    if (hour_angle := _angle(header, ("HA",), hours=True)) is not None:
        yield hour_angle, latitude, not cells.is_number(written)
        yield hour_angle * 15, latitude, False
    if ":" in header.text("LST", "ST") and (time := _angle(header, ("LST", "ST"), hours=True)):
        yield time - ra, latitude, True
    # Some observatories count longitude to the west.
    if (longitude := _angle(header, _LONGITUDES, hours=False)) is not None:
        yield greenwich + longitude - ra, latitude, header.get("OBSGEO-L") is not None
        yield greenwich - longitude - ra, latitude, False


def _geocentric_site(header: Keywords) -> Site | None:
    x, y, z = (header.number(f"OBSGEO-{axis}") or 0.0 for axis in "XYZ")
    if not _EARTH_RADII[0] < math.hypot(x, y, z) < _EARTH_RADII[1]:
        return None
    latitude = math.atan2(z, math.hypot(x, y) * (1 - _FLATTENING) ** 2)
    return math.degrees(math.atan2(y, x)), math.degrees(latitude)


def _stated_zenith_angle(header: Keywords) -> float | None:
    altitude, airmass = _mean(header, _ALTITUDES), _mean(header, _AIRMASSES)
    angles = (
        _mean(header, _ZENITH_ANGLES),
        None if altitude is None else 90 - altitude,
        # An airmass of exactly 1 is what a program writes when it does not know.
        math.degrees(math.acos(1 / airmass)) if airmass and airmass > 1 else None,
    )
    return next((angle for angle in angles if angle and 0 < angle < _HORIZON), None)


def _mean(header: Keywords, choices: tuple[tuple[str, ...], ...]) -> float | None:
    """Of the first keyword or pair that is there, the short way round the circle."""
    for keys in choices:
        if values := [value for key in keys if (value := header.number(key)) is not None]:
            return values[0] + math.remainder(values[-1] - values[0], 360) / 2
    return None


def _angle(header: Keywords, keys: tuple[str, ...], *, hours: bool) -> float | None:
    """A number as it is, or sexagesimal text in degrees."""
    for key in keys:
        with suppress(InputError):
            number = header.number(key)
            return cells.sexagesimal(header.text(key), hours=hours) if number is None else number
    return None
