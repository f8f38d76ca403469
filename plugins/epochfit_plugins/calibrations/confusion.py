"""The light of sources that are too faint to list."""

from collections.abc import Iterable

import numpy as np
from pydantic import Field
from scipy.spatial import KDTree

from epochfit.plugin import Array, Calibration, Mode, Stack, Stamp
from epochfit.shapelets import Basis

# Deep optical counts: so many galaxies a square arcminute are brighter than this AB magnitude, and
# their number rises by this many dex a magnitude.
COUNTS, AT_MAGNITUDE, SLOPE = 170.0, 27.0, 0.33
ZEROPOINT = 31.4
# A detection finds what is this significant on all the exposures together.
DETECTED = 5.0
# Around each source, blobs of this size (in its own deviations) lie at the centre and on a hexagon
# this far out. With two wider ones, they span what moves its flux, position, size and shape.
BLOB, HEXAGON, WIDER = 1.0, 1.5, (2.0, 4.0)
# A source's light reaches about this many of its deviations.
REACH = 4.0
# In a crowd, blobs fill the stamp. They are this many of a sharp PSF's deviations apart, unless
# that would take more than so many.
SPACING, MOST = 2.0, 120


class Confusion(Calibration):
    """Unlisted sources, as a random sky that every exposure sees through its own PSF.

    It is alike in all bands. Its strength follows from where the source list ends, and from how
    many sources there are: the variance is mostly that of the brightest ones left out.

    Column: `confusion_err`, the rms flux in one square arcsecond in nJy, marks a crowded field. It
    replaces that estimate, and the random sky is then fitted all over the stamp.
    """

    name = "confusion"

    measured: bool = False
    """Take the strength from the scatter that the exposures share between the listed sources, in
    place of `limit` and `density`. Where that is not significant, nothing is added."""
    limit: float | None = None
    """The AB magnitude at which the source list ends. By default it is the 5σ depth, for a point,
    of all the source's exposures together."""
    density: float | None = Field(None, gt=0)
    """How many sources a square arcminute are brighter than that. By default it is that of deep
    galaxy counts: 37 at magnitude 25."""

    def modes(self, stack: Stack) -> Iterable[Mode]:
        crowded = bool(stack.column("confusion_err", 0.0).any())
        if self.measured and not (crowded or stack.confusion):
            return
        centres, variances = _lattice(stack) if crowded else _blobs(stack)
        overlap = _normal(centres[:, None] - centres, (variances[:, None] + variances))
        strength, directions = np.linalg.eigh(overlap)
        distinct = strength > 1e-3 * strength.max()
        # White noise has independent amplitudes, of equal variance, on any orthonormal functions.
        # These are the nearest to the blobs, so that a mode is the same one in any run.
        kept = directions[:, distinct]
        orthonormal = (kept / np.sqrt(strength[distinct]) @ kept.T).astype(np.float32)
        images = orthonormal @ (_drawn if crowded else _seen)(stack, centres, variances)
        sigma = stack.column("confusion_err", self._strength(stack))
        for i in range(len(orthonormal)):
            pixels = images[:, i].reshape(stack.pixels.shape)
            yield Mode(f"confusion_{i}", sigma, pixels=pixels, shared="source")
        if crowded:
            # A frame's sky holds more of the crowd's light the worse its seeing.
            rms = sigma * stack.pixel_area / (np.sqrt(4 * np.pi) * stack.typical_width)
            yield Mode("confusion_level", rms, pixels=np.ones(stack.pixels.shape))

    def _strength(self, stack: Stack) -> float:
        """The rms flux in one square arcsecond, in nJy."""
        if self.measured:
            return stack.confusion
        if self.limit is None:
            beam = 4 * np.pi * np.sqrt(np.linalg.det(stack.psf_covariance)) / stack.pixel_area
            flux = DETECTED / np.sqrt((1 / (beam * stack.noise**2)).sum())
        else:
            flux = 10 ** (0.4 * (ZEROPOINT - self.limit))
        magnitude = ZEROPOINT - 2.5 * np.log10(flux)
        density = self.density or COUNTS * 10 ** (SLOPE * (magnitude - AT_MAGNITUDE))
        return float(flux * np.sqrt(density / 3600 * SLOPE / (0.8 - SLOPE)))


def _blobs(stack: Stack) -> tuple[Array, Array]:
    """The centres (blob, 2) and variances (blob,) of round Gaussians on the sky, in arcsec."""
    angles = np.arange(6) * np.pi / 3
    around = np.vstack(
        [np.zeros((3, 2)), HEXAGON * np.column_stack([np.cos(angles), np.sin(angles)])]
    )
    sizes = np.array([*WIDER, *[BLOB] * 7])
    # What disturbs a fit is the source's image seen through the PSF once more.
    psf = np.sqrt(np.linalg.det(stack.psf_covariance)).mean()
    width = np.sqrt(np.maximum((stack.sources[:, 2] / REACH) ** 2, psf) + psf)
    centres = stack.sources[:, None, :2] + width[:, None, None] * around
    return centres.reshape(-1, 2), np.outer(width, sizes).ravel() ** 2


def _lattice(stack: Stack) -> tuple[Array, Array]:
    """The same, on a hexagonal lattice that covers the pixels.

    The calibrations act on a source and not on these, so none is as sharp as a star. Otherwise a
    fit could loosen its PSFs by making a star brighter, and the sky beneath it darker.
    """
    places = stack.offsets()[0][:, stack.region[0]].T
    sharpest = np.quantile(stack.psfs.widths * np.sqrt(stack.pixel_area), 0.1)
    area = len(places) * stack.pixel_area[0]
    step = max(SPACING * sharpest, np.sqrt(1.6 * area / MOST))
    count = int(1.2 * np.hypot(*places.T).max() / step) + 2
    steps = np.indices((2 * count + 1,) * 2).reshape(2, -1).T - count
    centres = step * steps @ [[1, 0], [0.5, np.sqrt(0.75)]]
    centres = centres[KDTree(places).query(centres)[0] < 0.6 * step]
    return centres, np.full(len(centres), (0.5 * step) ** 2)


def _normal(offsets: Array, variance: Array) -> Array:
    """A round normal's density at `offsets` (..., 2)."""
    return np.exp(-0.5 * np.square(offsets).sum(axis=-1) / variance) / (2 * np.pi * variance)


def _seen(stack: Stack, centres: Array, variances: Array) -> Array:
    """Float32 (exposure, blob, pixel): each of unit flux, through the PSFs' best Gaussians."""
    x, y = stack.offsets().reshape(len(stack), 2, 1, -1).swapaxes(0, 1).astype(np.float32)
    blurred = variances + np.sqrt(np.linalg.det(stack.psf_covariance))[:, None]
    west, north = centres.T.astype(np.float32)[..., None]
    square = ((x - west) ** 2 + (y - north) ** 2) / blurred[..., None].astype(np.float32)
    height = stack.pixel_area[:, None] / (2 * np.pi * blurred)
    # The floor keeps later products clear of slow subnormal numbers.
    return height[..., None].astype(np.float32) * np.exp(-0.5 * np.minimum(square, 60))


def _drawn(stack: Stack, centres: Array, variances: Array) -> Array:
    """The same through the PSFs themselves, as a crowd is far above the noise."""
    gaussian, sizes = Basis.from_gaussians([1.0], [1.0]), np.sqrt(variances)[:, None, None]
    stamps = (Stamp(stack[e : e + 1]) for e in range(len(stack)))
    images = [stamp.draw_basis(gaussian, centres, sizes * np.eye(2)) for stamp in stamps]
    return np.array(images, np.float32).reshape(len(stack), len(centres), -1)
