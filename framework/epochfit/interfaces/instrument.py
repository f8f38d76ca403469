"""Instruments: what one camera's files mean."""

import re
from abc import ABC, abstractmethod
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from math import prod
from typing import Any, ClassVar

from epochfit.arrays import Array
from epochfit.interfaces.fits_file import FitsFile, Hdu, overlap
from epochfit.interfaces.psf_image import PsfImage
from epochfit_registry import InputError, Plugin, Registry, suggest


@dataclass(frozen=True, kw_only=True)
class Observation:
    """One exposure in a file. What is left as None is read from the header in the usual way.

    A field that is named as a column of the exposure table means the same, and the table
    overrides it.
    """

    image: Hdu
    weight: Hdu | None = None
    variance: Hdu | None = None
    sigma: Hdu | None = None
    """At most one of these three."""
    relative_noise: bool = False
    """Whether that map is right only up to a factor, which is then measured on the sky."""
    gain: float | None = None
    """Electrons in one image unit, if that map leaves out the sources' photon noise.

    With no map, it goes with a noise that the table gives as one number.
    """
    mask: Hdu | None = None
    mask_bits: int | None = None
    """The bits of the instrument's own mask that make a pixel bad; by default, any."""
    saturation: float | None = None
    psf: Hdu | None = None
    psf_chip: int | None = None
    """Which detector of a STDPSF file is this one."""
    detector_origin: tuple[float, float] = (0.0, 0.0)
    """The 0-based (x, y) of the image's first pixel on its detector, for a grid of PSFs."""
    sky: Hdu | float | None = None

    unit: str | None = None
    """In place of `BUNIT`."""
    zeropoint: float | None = None
    """The magnitude of one image unit; NaN if the header's keywords seem to give it, and do not."""
    per_second: bool = False
    """Whether `zeropoint` is for one unit a second instead."""
    magnitude_system: str | None = None
    """`AB`, `Vega` or `ST`: of `zeropoint`, or of a header's that names no system."""
    flat_fielded: bool | None = None
    pixel_area: float | None = None
    """Square arcsec: the nominal pixel, for which the zero point holds."""
    pixel_scale: float | None = None
    """Arcsec, for an image with no WCS."""

    band: str | None = None
    wavelength: float | None = None
    """In nm."""
    mjd: float | None = None
    """Mid-exposure, in UTC."""
    exposure_time: float | None = None
    identity: str | None = None
    """Shared by all products of one exposure and detector, so that only one of them is fitted."""
    rank: int = 0
    """Of the products with one `identity`, the highest is fitted."""
    made_from: str | None = None
    """Of a mosaic: a regular expression for the start of its exposures' `identity`. It is left out
    if any of them is given too."""


class Instrument(Plugin, ABC):
    """Recognises one camera's files, and says what they hold."""

    kind: ClassVar[str] = "instrument"

    site: ClassVar[tuple[float, float] | None] = None
    """Longitude east and latitude, in degrees, from which the zenith is found."""
    vega_offsets: ClassVar[Mapping[str, float]] = {}
    """AB minus Vega, by band."""
    words: ClassVar[Mapping[str, str]] = {}
    """Words peculiar to its files' names, each with the column of the table that it marks."""
    fallback: ClassVar[bool] = False
    """Whether it is asked last. Its `observations` then only describe what the names pair."""

    @abstractmethod
    def recognizes(self, file: FitsFile) -> bool:
        """Whether a file is this instrument's, by its keywords or its layout."""

    @abstractmethod
    def observations(self, file: FitsFile) -> Iterable[Observation]:
        """The exposures in a file that it recognises; none in a file of weights or flags.

        For a product that cannot be fitted, raise an `InputError` that says what it is and what
        to use instead.
        """

    def read_noise(self, observation: Observation) -> Callable[[slice, slice], Array] | None:
        """The noise map for any rows and columns, where the HDU that holds it is no image."""
        return None

    def read_psf(
        self, observation: Observation, file: FitsFile
    ) -> Callable[[float, float], PsfImage] | None:
        """The PSF at any 0-based (x, y), if `file` is in the observatory's own format."""
        return None


@dataclass(frozen=True)
class Instruments:
    """Those that a reader may use, in the order in which they are asked."""

    members: tuple[Instrument, ...]

    @classmethod
    def of(cls, registry: Registry) -> "Instruments":
        """Other packages' come before the built-in ones, so that they can replace them."""
        found = [
            (registry.build(Instrument, entry.plugin.name, "instrument"), entry.distribution)
            for entry in registry
            if issubclass(entry.plugin, Instrument)
        ]
        found.sort(key=lambda pair: (pair[0].fallback, pair[1] == "epochfit"))
        return cls(tuple(instrument for instrument, _ in found))

    def choose(self, file: FitsFile, name: str | None = None) -> Instrument | None:
        """The one of that name, or else the first that recognises the file."""
        if name is None:
            return next((each for each in self.members if _asked(each, file, "recognizes")), None)
        named = {each.name.lower(): each for each in self.members}
        if name.lower() not in named:
            raise InputError(f"there is no instrument '{name}'. {suggest(name, named)}")
        return named[name.lower()]

    @staticmethod
    def observations(instrument: Instrument, file: FitsFile) -> list[Observation]:
        """Its observations in the file. Whatever goes wrong is an `InputError`."""
        return _asked(instrument, file, "observations")

    @staticmethod
    def repeats(observations: Mapping[int, Observation]) -> dict[int, int]:
        """For each that would count an exposure twice, the one that is fitted in its place."""
        found: dict[int, int] = {}
        products: dict[str, list[int]] = defaultdict(list)
        named = {key: said.identity for key, said in observations.items() if said.identity}
        for key, said in observations.items():
            if said.made_from:
                inputs = re.compile(said.made_from)
                for other, identity in named.items():
                    if identity != said.identity and inputs.match(identity):
                        found.setdefault(key, other)
        # Of a frame and a cut-out of it, the frame is the better.
        merit = {key: (said.rank, prod(said.image.shape)) for key, said in observations.items()}
        for key in sorted(named, key=merit.__getitem__, reverse=True):
            image, better = observations[key].image, products[named[key]]
            for other in better:
                rival = observations[other].image
                if image.path != rival.path and overlap(image, rival):
                    found.setdefault(key, other)
            if key not in found:
                better.append(key)
        return found


def _asked(instrument: Instrument, file: FitsFile, method: str) -> Any:
    try:
        answer = getattr(instrument, method)(file)
        return list(answer) if method == "observations" else answer
    except InputError:
        raise
    except Exception as error:
        raise InputError(
            f"the instrument '{instrument.name}' failed on it ({type(error).__name__}: {error}). "
            "To do without, write generic in an instrument column."
        ) from error
