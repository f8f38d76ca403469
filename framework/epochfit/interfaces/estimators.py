"""Estimators: from a frame's pixels to its sky, its noise or its PSF.

`prepare` fills a frame's gaps with them. Lengths are in pixels, and light in the image's units.
An estimator that cannot measure a frame raises `InputError`, and that frame is left out.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import ClassVar

from pydantic import Field

from epochfit.arrays import Array
from epochfit.interfaces.psf_image import PsfImage
from epochfit.interfaces.surface import Surface
from epochfit_registry import Plugin


@dataclass(frozen=True, eq=False)
class BlankSky:
    """An image whose sources have been found."""

    values: Array
    """(ny, nx): NaN at bad pixels."""
    blank: Array
    """(ny, nx): true at the good pixels that are far from any source."""
    noise: float
    """Roughly: the sigma of white noise that would scatter a mean of many pixels as much."""
    fwhm: float
    """Of the stars, roughly."""


@dataclass(frozen=True, eq=False)
class SkyEstimate:
    """The sky of one image."""

    sky: Surface
    """It includes the mean light of sources that are too faint to detect."""
    error: float
    """Its rms error under a source."""


class SkyEstimator(Plugin):
    """Measures a frame's sky."""

    kind: ClassVar[str] = "sky_estimator"

    @abstractmethod
    def estimate(self, image: BlankSky) -> SkyEstimate:
        """The sky, in the units of the image's values."""


@dataclass(frozen=True, eq=False)
class NoiseEstimate:
    """The noise of one image's blank sky."""

    variance: Surface
    """Of one pixel."""
    correlation: float = 1.0
    """The factor by which correlation between pixels raises the variance of a wide sum."""


class NoiseEstimator(Plugin):
    """Measures the noise of a frame's sky."""

    kind: ClassVar[str] = "noise_estimator"

    @abstractmethod
    def estimate(self, image: BlankSky) -> NoiseEstimate:
        """The noise of an image from which a rough sky has been subtracted."""


@dataclass(eq=False)
class StarStamp:
    """A square of pixels about one star, less the sky. It may hold fainter neighbours."""

    centre: Array
    """The whole-numbered 0-based (x, y) of the stamp's middle pixel, on the frame."""
    values: Array
    """(side, side): 0 where bad."""
    variances: Array
    """(side, side): of the sky; infinite where bad."""
    offsets: Array
    """(point, 2): from the middle to the star, and then to any neighbours that are known."""
    photons: float
    """The variance that a unit of light adds."""


@dataclass(frozen=True, eq=False)
class PsfStars:
    """The stars of one frame, from the best down. There are at least two."""

    stamps: Sequence[StarStamp]
    shape: tuple[int, int]
    """The frame's (ny, nx)."""
    moments: Array
    """The stars' usual ln sigma, g1 and g2, by their adaptive moments."""


@dataclass(frozen=True, eq=False)
class PsfEstimate:
    """The PSF of one frame."""

    at: Callable[[Array], PsfImage]
    """Gives the PSF at a pixel (x, y). Its images are all square, and sampled alike."""
    order: int
    """Of the polynomial in x and y that follows its changes across the frame."""
    used: Array
    """(star,): whether each was fitted, and not rejected."""
    held_out: Sequence[PsfImage] | None = None
    """At each star, the PSF of a fit that left it out. These give the PSF's errors. Without them,
    the estimator is run three more times, each without a third of the stars."""


class PsfEstimator(Plugin):
    """Measures a frame's PSF from its stars."""

    kind: ClassVar[str] = "psf_estimator"

    stars: int | None = Field(None, ge=2)
    """The most stars to fit on a frame. By default 40 a megapixel, from 26 to 250."""

    @abstractmethod
    def estimate(self, stars: PsfStars) -> PsfEstimate:
        """The PSF, with the pixel response."""
