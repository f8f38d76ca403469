"""A header's world coordinate system, read as its writer meant it."""

import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.wcs import WCS

from epochfit.plugin import Array, InputError, from_plane, to_plane
from epochfit_plugins.readers.fits.fits_files import Hdu, card
from epochfit_plugins.readers.problems import Gap, unreadable

_LINEAR = re.compile(r"(CTYPE|CUNIT|CRVAL|CRPIX|CDELT|CROTA)[12]|(CD|PC)[12]_[12]|PC00[12]00[12]")
_PROJECTION = re.compile(r"(PV|PS|WAT)[0-2]_\d+|LONPOLE|LATPOLE|PROJP\d|CQDIS[12]|DQ[12].*")
_SIP = re.compile(r"[AB]_(ORDER|\d+_\d+)")
_LOOKUP = re.compile(r"(CPDIS|CPERR|D2IMDIS|D2IMERR)[12]|(DP|D2IM)[12].*|D2IMFILE|AXISCORR")
_PLATE = re.compile(r"PLT(RA[HMS]|DEC(SN|[DMS]))|PPO[1-6]|AMD[XY]\d+|CNPIX[12]|[XY]PIXELSZ")
# Arcsec. Cut-out servers add a linear WCS that is within a few of the plate solution.
_PLATE_TOLERANCE = 10.0


@dataclass(frozen=True)
class World:
    """From 0-based pixels (n, 2) to ICRS degrees (n, 2)."""

    wcs: WCS
    offset: tuple[float, float] = (0.0, 0.0)
    """Arcsec east and north to add."""

    def __call__(self, pixels: Array) -> Array:
        with warnings.catch_warnings(action="ignore"):
            world = self.wcs.all_pix2world(pixels, 0)[:, [self.wcs.wcs.lng, self.wcs.wcs.lat]]
            world = _to_icrs(world, self.wcs.wcs)
        east, north = self.offset
        return from_plane(world, np.array([-east, north])) if east or north else world

    def __str__(self) -> str:
        core = self.wcs.wcs
        frame = core.radesys if core.lngtyp == "RA" else core.lngtyp
        return f"frame {frame}"


def _to_icrs(world: Array, core: Any) -> Array:
    if core.lngtyp == "RA" and core.radesys in ("ICRS", ""):
        return world
    from astropy import coordinates
    from astropy.time import Time
    from astropy.utils import iers

    equinox = 2000.0 if np.isnan(core.equinox) else core.equinox
    julian = {"equinox": Time(equinox, format="jyear")}
    besselian = {"equinox": Time(equinox, format="byear")}
    frames = {
        "FK5": (coordinates.FK5, julian),
        "FK4": (coordinates.FK4, besselian),
        "FK4-NO-E": (coordinates.FK4NoETerms, besselian),
        "GLON": (coordinates.Galactic, {}),
        "SLON": (coordinates.Supergalactic, {}),
        "ELON": (coordinates.BarycentricMeanEcliptic, julian),
    }
    name = core.radesys if core.lngtyp == "RA" else core.lngtyp
    if name not in frames:
        raise InputError(f"its WCS is in the frame {name}, which cannot be turned into ICRS.")
    frame, attributes = frames[name]
    with iers.conf.set_temp("auto_download", False):
        icrs = coordinates.SkyCoord(*world.T, unit="deg", frame=frame(**attributes)).icrs
    return np.column_stack([icrs.ra.deg, icrs.dec.deg])


def has_wcs(header: fits.Header) -> bool:
    """Whether a header names its axes, or has a plate solution of the Digitized Sky Survey."""
    return "CTYPE1" in header or _has_plate(header)


def given_wcs(cell: Any, remarks: list[str]) -> WCS:
    """The WCS in an exposure's `wcs` cell."""
    if isinstance(cell, fits.Header):
        return header_wcs(cell, fits.Header(), None, remarks)
    if not isinstance(cell, WCS) or not cell.has_celestial:
        raise InputError("wcs must be a celestial astropy WCS, a FITS header or a FITS file.")
    wcs = cell.deepcopy() if cell.naxis == 2 else cell.celestial
    wcs.wcs.set()
    return wcs


def header_wcs(
    header: fits.Header, primary: fits.Header, hdu: Hdu | None, remarks: list[str]
) -> WCS:
    """The WCS of `header`, or else of `primary`. Warnings are added to `remarks`."""
    own = header if has_wcs(header) else primary
    if not card(own, "CTYPE1") and not _has_plate(own):
        raise Gap(
            "wcs",
            "has no celestial WCS. For cut-outs without one, give a pixel_scale column, "
            "and the sources' x and y.",
        )
    with unreadable("its header", "a WCS"), warnings.catch_warnings(action="ignore"):
        frame = _frame(header, primary)
        wcs = None
        if card(own, "CTYPE1"):
            cards = _cards(own)
            if own is not header:
                cards.update(_cards(header))
            _settle_distortion(cards, "NDRIZIM" in header or "NDRIZIM" in primary, remarks)
            cards.update(frame)
            wcs = _standard_wcs(cards, hdu)
        if wcs is None or (_has_plate(own) and wcs.wcs.ctype[0] == "RA---TAN"):
            wcs = _plate_wcs(own, frame, wcs, remarks)
    if not wcs.has_celestial or (hdu and len(hdu.axes) > 2 and 1 in hdu.axes[:2]):
        raise InputError("the first two axes of its WCS must be celestial, and be the image's.")
    return wcs


def _standard_wcs(cards: fits.Header, hdu: Hdu | None) -> WCS:
    _check_complete(cards)
    if hdu and any(map(_LOOKUP.fullmatch, cards)):
        with fits.open(hdu.path, memmap=False) as hdus:
            wcs = WCS(cards, hdus)
    else:
        wcs = WCS(cards)
    wcs.wcs.set()
    return wcs


def _has_plate(header: fits.Header) -> bool:
    return all(key in header for key in ("PLTRAH", "AMDX1", "AMDY1", "PPO3", "XPIXELSZ"))


def _plate_wcs(
    header: fits.Header, frame: dict[str, Any], linear: WCS | None, remarks: list[str]
) -> WCS:
    """A plate solution, unless the `linear` WCS beside it shows that it is stale."""
    cards = fits.Header({key: header[key] for key in header if _PLATE.fullmatch(key)})
    cards.update({"EQUINOX": 2000.0} | frame)
    plate = WCS(cards)
    plate.wcs.set()
    if linear is None:
        return plate
    # An image that was cropped or resampled often keeps the keywords of the original.
    pixels = linear.wcs.crpix - 1 + np.array([[0, 0], [100, 0], [0, 100]])
    offsets = to_plane(linear.all_pix2world(pixels, 0), plate.all_pix2world(pixels, 0))
    if (apart := np.hypot(*offsets.T).max()) < _PLATE_TOLERANCE:
        return plate
    remarks.append(
        f"its plate solution is {apart:.0f}″ from its CRVAL and CD, so is ignored as stale. If it "
        "is the right one, remove CTYPE1 and CTYPE2; if not, remove the AMDX keywords."
    )
    return linear


def _cards(header: fits.Header) -> fits.Header:
    """The first two axes' keywords alone: others are slow to parse, and can derail wcslib."""
    patterns = (_LINEAR, _PROJECTION, _SIP, _LOOKUP)
    keys = dict.fromkeys(key for key in header if any(p.fullmatch(key) for p in patterns))
    cards = fits.Header()
    for key in keys:
        value = header[key]
        # wcslib passes over a number that is written as text.
        if isinstance(value, str) and re.match(r"CR|CD|PC|PV|[AB]_\d", key):
            value = float(value)
        cards.append((key, value), end=True)
    return cards


def _settle_distortion(cards: fits.Header, drizzled: bool, remarks: list[str]) -> None:
    """Keep the one distortion that CTYPE names."""
    projection = cards["CTYPE1"][5:]
    sip = [key for key in cards if _SIP.fullmatch(key)]
    # TAN has no use for PV2_*; SCAMP writes its polynomial there.
    scamp = [key for key in cards if key.startswith("PV")] if "PV2_1" in cards else []
    if projection.endswith("-SIP") and sip and drizzled:
        raise InputError(
            "is drizzled (NDRIZIM), yet its CTYPE asks for SIP distortion. If the image is "
            "already rectified, remove -SIP from CTYPE; if not, remove NDRIZIM."
        )
    if projection == "TAN" and scamp:
        for key in ("CTYPE1", "CTYPE2"):
            cards[key] = cards[key][:5] + "TPV"
    elif projection == "TAN" and sip and not drizzled:
        remarks.append(
            "its SIP terms are ignored, as in a drizzled image, because CTYPE does not end "
            "in -SIP. Add -SIP if the image is still distorted."
        )
    unused = scamp if projection == "TAN-SIP" else [] if projection.endswith("-SIP") else sip
    for key in unused:
        del cards[key]


def _frame(header: fits.Header, primary: fits.Header) -> dict[str, Any]:
    """RADESYS and EQUINOX. The primary header fills a gap, unless it tells of another frame."""
    own, inherited = _stated_frame(header), _stated_frame(primary)
    # ICRS has no equinox, so none can disagree with it.
    compared = ["RADESYS"] if inherited.get("RADESYS") == "ICRS" else inherited
    agrees = all(own.get(key, inherited[key]) == inherited[key] for key in compared)
    return inherited | own if agrees else own


def _stated_frame(header: fits.Header) -> dict[str, Any]:
    keys = ("RADESYS", "RADECSYS")
    systems = [str(value).upper() for key in keys if (value := card(header, key))]
    frame: dict[str, Any] = {}
    if systems:
        # DECam keeps the telescope's FK5 beside the ICRS of its astrometric solution.
        frame["RADESYS"] = "ICRS" if "ICRS" in systems else systems[0]
    equinox = card(header, "EQUINOX")
    # EPOCH once meant the equinox, and now more often means the date.
    if equinox is None and card(header, "EPOCH") in (1950, 2000):
        equinox = card(header, "EPOCH")
    if equinox:
        frame["EQUINOX"] = float(str(equinox).lstrip("JB"))
    return frame


def _check_complete(cards: fits.Header) -> None:
    """wcslib would fill each gap with a default, such as a degree a pixel."""
    missing = [key for key in ("CRVAL1", "CRVAL2", "CRPIX1", "CRPIX2") if key not in cards]
    for axis in "12":
        matrix = [key for key in cards if re.match(f"(CD|PC|PC00){axis}", key) and cards[key]]
        if not matrix and not cards.get(f"CDELT{axis}"):
            missing.append(f"CD{axis}_{axis} or CDELT{axis}")
    if missing:
        raise InputError(f"its WCS lacks {', '.join(missing)}.")
