"""A stack: every exposure's stamp near one place, as arrays that lead with the exposure."""

from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from epochfit.arrays import Array
from epochfit.interfaces.psf import FWHM_PER_SIGMA, PsfStack
from epochfit.interfaces.reader import ExposureInfo
from epochfit.render.geometry import inverses

_PER_EXPOSURE = ("pixels", "weights", "region", "origin", "jacobian", "psfs", "exposures", "infos")
# The seeing, in arcsec, that the defaults in arcsec are meant for. It is measured on the best
# Gaussian, which is up to a sixth wider than a Moffat profile of FWHM 1.5″.
USUAL_SEEING = 0.5, 1.75


def angular_scale(seeing: Array) -> Array:
    """The factor on every default in arcsec: 1 in the usual seeing, and in proportion beyond."""
    return seeing / np.clip(seeing, *USUAL_SEEING)


@dataclass(frozen=True, eq=False)
class Stack:
    """Stamps of one shape. Pixel p lies at `jacobian @ (p − origin)` in the tangent plane,
    whose axes point west and north, in arcsec."""

    pixels: Array
    """(exposure, ny, nx), in nJy, less the sky and the neighbours."""
    weights: Array
    """(exposure, ny, nx): inverse variances; 0 for a pixel that is not used."""
    region: Array
    """(exposure, ny, nx): the pixels that were chosen, masked or not."""
    origin: Array
    """(exposure, 2): the pixel (x, y) at the plane's origin."""
    jacobian: Array
    """(exposure, 2, 2), in arcsec a pixel."""
    psfs: PsfStack
    exposures: Array
    """(exposure,): rows of the survey."""
    infos: Array
    """(exposure,): objects, each an `ExposureInfo`."""
    position: Array
    """The plane's origin: (ra, dec) in degrees, or NaN where there is no WCS."""
    epoch: float
    """The MJD at which that position holds."""
    sources: Array = field(default_factory=lambda: np.zeros((1, 3)))
    """(source, [west, north, reach]): where the sources that are fitted together are listed, and
    how far their light stands above the noise, in arcsec."""
    motion: Array = field(default_factory=lambda: np.zeros(2))
    """For a model that `moves`: the source's listed motion, in arcsec west and north a day. The
    stamps follow it, but the plane's origin stays at the listed position."""
    confusion: float = 0.0
    """The rms flux of unlisted sources in a square arcsecond, in nJy, as measured on the survey's
    blank sky; 0 if they do not show."""

    @classmethod
    def blank(cls, shape: tuple[int, int], origin: Array, jacobian: Array, psfs: PsfStack) -> Self:
        """Stamps with no data, only to draw on."""
        nothing, unknown = np.broadcast_to(0.0, (len(origin), *shape)), np.zeros(len(origin), int)
        place = np.full(2, np.nan), np.nan
        return cls(nothing, nothing, nothing, origin, jacobian, psfs, unknown, unknown, *place)

    def __len__(self) -> int:
        return len(self.pixels)

    def __getitem__(self, which: slice | Array) -> Self:
        return replace(self, **{name: getattr(self, name)[which] for name in _PER_EXPOSURE})

    @property
    def shape(self) -> tuple[int, int]:
        """(ny, nx)."""
        return self.pixels.shape[1], self.pixels.shape[2]

    @cached_property
    def bands(self) -> Array:
        """(exposure,): each one's band."""
        return np.array([info.band for info in self.infos])

    @cached_property
    def mjd(self) -> Array:
        """(exposure,): each one's time; NaN where it is unknown."""
        return np.array([info.mjd for info in self.infos])

    @cached_property
    def to_pixels(self) -> Array:
        """(exposure, 2, 2): the inverse of the Jacobian."""
        return inverses(np.ascontiguousarray(self.jacobian, float))

    @cached_property
    def pixel_area(self) -> Array:
        """(exposure,), in arcsec²."""
        (a, b), (c, d) = self.jacobian.transpose(1, 2, 0)
        return np.abs(a * d - b * c)

    @cached_property
    def psf_covariance(self) -> Array:
        """(exposure, 2, 2): the PSFs' adaptive second moments, in arcsec²."""
        root = self.jacobian @ self.psfs.transforms
        return root @ root.mT

    @cached_property
    def seeing(self) -> Array:
        """(exposure,): the FWHM of the Gaussian that best fits each PSF, in arcsec."""
        return FWHM_PER_SIGMA * self.psfs.widths * np.sqrt(self.pixel_area)

    @cached_property
    def typical_width(self) -> float:
        """The geometric mean of those Gaussians' deviations, in arcsec."""
        return float(np.exp(np.log(self.seeing).mean())) / FWHM_PER_SIGMA

    @property
    def angular_scale(self) -> Array:
        """(exposure,): the factor on a default in arcsec; 1 in the usual seeing."""
        return angular_scale(self.seeing)

    @cached_property
    def noise(self) -> Array:
        """(exposure,): the typical error of a pixel, in nJy; the largest, if it has no pixel."""
        flat = self.weights.reshape(len(self), -1)
        used = np.count_nonzero(flat, axis=1)
        noise = np.sqrt(used / np.where(used, flat.sum(axis=1), 1))
        return np.where(used, noise, noise.max(initial=0.0) or 1.0)

    @property
    def has_gain(self) -> bool:
        """Whether any exposure's weights leave out the sources' photon noise."""
        return any(info.gain < np.inf for info in self.infos)

    def with_photon_noise(self, light: Array) -> Self:
        """Add the photon noise of `light` (exposure, ny, nx), on the exposures that have a gain."""
        electron = np.array([info.flux_scale / info.gain for info in self.infos])[:, None, None]
        return replace(self, weights=self.weights / (1 + self.weights * light.clip(0) * electron))

    def with_geometry(self, geometry: Array) -> Self:
        """With the PSFs changed by `geometry` (exposure, 6). What is known of the rest stays."""
        changed = copy(self)
        object.__setattr__(changed, "psfs", replace(self.psfs, geometry=geometry))
        return changed

    def offsets(self) -> Array:
        """(exposure, 2, ny, nx): where each pixel lies in the tangent plane."""
        ny, nx = self.shape
        grid = np.array(np.meshgrid(np.arange(nx), np.arange(ny))).reshape(2, -1)
        return (self.jacobian @ (grid - self.origin[:, :, None])).reshape(-1, 2, ny, nx)

    def column(self, name: str, default: Array | float) -> Array:
        """(exposure,): a numeric column of the exposure table; `default` where it is empty."""
        infos: list[ExposureInfo] = self.infos.tolist()
        values = np.array([info.columns.get(name, np.nan) for info in infos], dtype=float)
        return np.where(np.isnan(values), default, values)
