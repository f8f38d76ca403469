"""Sums the frames on one tile, each filtered by its PSF, and finds the sources there."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage
from scipy.interpolate import make_interp_spline

from epochfit.arrays import Array
from epochfit.calibrate.pixels import Levels, read_pixels
from epochfit.calibrate.placement import Placement
from epochfit.calibrate.tiles import Tile
from epochfit.estimation.drawing import draw_points
from epochfit.interfaces.detector import (
    DetectionImage,
    Detector,
    checked_detections,
    excess_scatter,
)
from epochfit.interfaces.psf import FWHM_PER_SIGMA
from epochfit.interfaces.reader import Frame, PsfImage
from epochfit.render.jit import kernel

LIT = 5.0  # σ, from which a pixel's weight may have been lowered by its own light
BRIGHT = 30.0  # σ. A masked pixel among others this bright is in a star's core, and is filled.
ISOPHOTE = 1.0  # σ of the sum, to which a source's radius is traced
MAX_RADIUS = 40  # FWHM
# Unlisted light makes the sum scatter by this many times its noise. So do the wings of a few bright
# stars; but a crowd also has peaks this high in its darker parts, and a nebula dips below the sky.
CROWDED, GRAINY = 2.0, 2.0


@dataclass(frozen=True, eq=False)
class Calibrated:
    """What is known of a frame, once all of them have been measured."""

    levels: Levels
    placement: Placement
    flux_scale: float
    """nJy in one of its units."""
    psf: PsfImage
    """At its middle, and of unit sum."""
    width: float
    """The PSF's σ, in pixels."""
    correlation: float

    @property
    def seeing(self) -> float:
        """The FWHM in arcsec."""
        return FWHM_PER_SIGMA * self.width * self.placement.scale


@dataclass(frozen=True, eq=False)
class Detections:
    """Radii are in arcsec."""

    positions: Array
    snr: Array
    cores: Array
    """The radius at which each has fallen to half of its peak."""
    radii: Array
    """That at which it is lost in the noise, or in its neighbours' light."""
    crowds: Array
    """(n, 3): for each frame of each tile, its number; the `confusion_err` there, or 0 if it is
    not crowded; and how many pixels tell of that."""

    def confusion(self, frame: int) -> float | None:
        """A frame's `confusion_err`, if it is crowded nearly all over."""
        _, levels, areas = self.crowds[self.crowds[:, 0] == frame].T
        if not areas[levels > 0].sum() > 0.75 * areas.sum():
            return None
        return float(np.exp(np.average(np.log(levels[levels > 0]), weights=areas[levels > 0])))

    @classmethod
    def joined(cls, parts: Sequence["Detections"]) -> "Detections":
        empty = cls(np.zeros((0, 2)), np.zeros(0), np.zeros(0), np.zeros(0), np.zeros((0, 3)))
        return cls(
            *map(np.concatenate, zip(*(vars(p).values() for p in (empty, *parts)), strict=True))
        )


def detect(
    frames: Mapping[int, Frame],
    tile: Tile,
    calibrated: Mapping[int, Calibrated],
    detector: Detector,
) -> Detections:
    """The sources on the sky that a tile owns."""
    bands = tuple(dict.fromkeys(frames[n].exposure.info.band for n in tile.frames))
    sums = np.zeros((2, len(bands), *tile.shape), np.float32)
    unit = np.median([calibrated[n].flux_scale for n in tile.frames])
    for n in tile.frames:
        _add_frame(
            sums[:, bands.index(frames[n].exposure.info.band)], frames[n], calibrated[n], tile, unit
        )
    total, weight = sums
    flux = np.divide(total, weight, out=total, where=weight > 0)
    crowds = []
    for name, own, worth in zip(bands, flux, weight, strict=True):
        snr, covered = own * np.sqrt(worth), worth > 0
        excess = excess_scatter(snr, covered)
        worth /= excess**2
        numbers = [n for n in tile.frames if frames[n].exposure.info.band == name]
        fwhm = float(np.median([calibrated[n].seeing for n in numbers]))
        crowded = excess > CROWDED and (
            np.quantile(snr[covered], 0.0228) < -2 * CROWDED
            or _grain(snr, covered, fwhm / tile.tiling.scale) > GRAINY
        )
        level = unit * _confusion(own[covered], fwhm) if crowded else 0.0
        crowds += [(n, level, np.count_nonzero(worth)) for n in numbers]
    seeing = float(np.median([calibrated[n].seeing for n in tile.frames])) / tile.tiling.scale
    image = DetectionImage(bands, flux * unit, weight / unit**2, seeing)
    pixels = checked_detections(detector, image)
    sky = tile.to_sky(pixels)
    own = tile.owns(sky)
    snr = (flux * weight).sum(axis=0) / np.sqrt(weight.sum(axis=0).clip(1e-30))
    heights, cores, radii = _extents(snr, pixels[own], seeing)
    sizes = cores * tile.tiling.scale, radii * tile.tiling.scale
    return Detections(sky[own], heights, *sizes, np.array(crowds, float).reshape(-1, 3))


def _confusion(fluxes: Array, fwhm: float) -> float:
    """The rms flux in a square arcsecond of the white-noise sky that scatters as these `fluxes` of
    points do, in this seeing."""
    scatter = np.ptp(np.quantile(fluxes[:: len(fluxes) // 2**19 + 1], [0.16, 0.84])) / 2
    return float(scatter / (np.sqrt(2 * np.pi) * fwhm / FWHM_PER_SIGMA))


def _grain(snr: Array, covered: Array, fwhm: float) -> float:
    """The height of the small peaks in a S/N image's darker parts, over the noise. A star's wings
    curve the other way, so add nothing however bright they are."""
    total, weight = (
        ndimage.gaussian_filter(image, fwhm / FWHM_PER_SIGMA)[covered]
        for image in (snr, covered.astype(np.float32))
    )
    smooth = total / weight
    fine = (snr[covered] - smooth)[smooth <= np.quantile(smooth, 0.7)]
    # Noise that was filtered by a Gaussian PSF keeps a sixth of its variance.
    return float(np.quantile(fine, 0.95) * np.sqrt(6))


def _add_frame(sums: Array, frame: Frame, known: Calibrated, tile: Tile, unit: float) -> None:
    """Add a point's weighted flux, in `unit` nJy, and its weight, to `sums` (2, ny, nx)."""
    nodes = [np.linspace(0, side + 3, side // 48 + 4) for side in tile.shape]
    mesh = np.stack(np.meshgrid(nodes[1], nodes[0]), axis=-1)
    pixels = known.placement.to_pixels(tile.to_sky(mesh.reshape(-1, 2))).reshape(mesh.shape)
    half = int(np.ceil(4 * known.width + 1))
    low = np.maximum(pixels.min(axis=(0, 1)).astype(int) - half, 0)
    high = np.minimum(pixels.max(axis=(0, 1)).astype(int) + half + 2, frame.shape[::-1])
    if (high - low < 2).any():
        return
    window = slice(low[1], high[1]), slice(low[0], high[0])
    values, weights = _filled(*read_pixels(frame, known.levels, window))
    if "noise" not in frame.gaps:
        # A map that holds a bright source's own noise would turn its peak into a ring of peaks.
        lit = values * np.sqrt(weights) > LIT
        weights[lit] = ndimage.maximum_filter(weights, 4 * half + 1)[lit]
    scale = np.float32(known.flux_scale / unit * frame.areas((low + high)[None] / 2)[0])
    weights /= np.float32(known.correlation) * scale**2
    star = draw_points(known.psf.samples, known.psf.oversampling, half, np.zeros((1, 2)))[0, 0]
    total = _correlated(weights * values * scale, star)
    weight = _correlated(weights, star**2)
    # Where most of the PSF is masked, a frame says more of the neighbours than of this place.
    lost = weight < 0.2 * (star**2).sum() * np.quantile(weights[::4, ::4], 0.9).clip(1e-30)
    total[lost] = weight[lost] = 0
    down, across = (
        make_interp_spline(own, np.eye(len(own)))(np.arange(side))
        for own, side in zip(nodes, tile.shape, strict=True)
    )
    x, y = (down @ (pixels[..., axis] - low[axis]) @ across.T for axis in (0, 1))
    for image, target in zip((total, weight), sums, strict=True):
        _add_resampled(image, x, y, target)


def _correlated(image: Array, taps: Array) -> Array:
    """The `image` filtered by a square of `taps`, with zeros beyond its edges."""
    (ny, nx), half = image.shape, len(taps) // 2
    shape = [fft.next_fast_len(side + 2 * half, real=True) for side in image.shape]
    product = fft.rfft2(image, shape) * fft.rfft2(taps[::-1, ::-1], shape)
    return np.array(fft.irfft2(product, shape)[half : half + ny, half : half + nx], np.float32)


@kernel
def _add_resampled(image: Array, x: Array, y: Array, target: Array) -> None:
    """Add to each pixel of `target` the `image` at that pixel's `x` and `y`, bilinearly."""
    ny, nx = image.shape
    for row in range(target.shape[0]):
        for column in range(target.shape[1]):
            u, v = x[row, column], y[row, column]
            if 0 < u < nx - 1 and 0 < v < ny - 1:
                i, j = int(u), int(v)
                below = image[j, i] + (u - i) * (image[j, i + 1] - image[j, i])
                above = image[j + 1, i] + (u - i) * (image[j + 1, i + 1] - image[j + 1, i])
                target[row, column] += below + (v - j) * (above - below)


def _filled(values: Array, variances: Array) -> tuple[Array, Array]:
    """Values and weights, with a bright star's masked core filled so that it makes one peak."""
    bad = np.isnan(values)
    values[bad] = 0
    bright = values > BRIGHT * np.sqrt(variances)
    if bad.any() and bright.any():
        labels = ndimage.label(bad)[0]
        for number, box in enumerate(ndimage.find_objects(labels), 1):
            box = tuple(slice(max(s.start - 1, 0), s.stop + 1) for s in box)
            if not bright[box].any():
                continue
            hole = labels[box] == number
            rim = ndimage.binary_dilation(hole) & ~bad[box]
            if bright[box][rim].sum() > 0.5 * rim.sum():
                depth = ndimage.distance_transform_edt(hole)[hole]
                values[box][hole] = values[box][rim].max() * np.sqrt(depth)
                variances[box][hole] = np.median(variances[box][rim])
    return values, 1 / variances


def _extents(snr: Array, pixels: Array, seeing: float) -> Array:
    """(3, source): the height, and the two radii of `Detections` in pixels."""
    radii = seeing * np.r_[0, np.geomspace(0.5, MAX_RADIUS, 40)]
    angles = np.linspace(0, 2 * np.pi, 12, endpoint=False)
    rings = radii[:, None] * np.array([np.sin(angles), np.cos(angles)])[:, None]
    places = pixels.T[::-1, :, None, None] + rings[:, None]
    profiles = np.median(ndimage.map_coordinates(snr, places, order=1, mode="nearest"), axis=2)
    heights = profiles[:, 0]
    lost = (profiles < ISOPHOTE) | (np.diff(profiles, append=np.inf) > 0)
    lost[:, 0] = False
    ends = lost.argmax(axis=1)
    cores = np.minimum((lost | (profiles < heights[:, None] / 2)).argmax(axis=1), ends)
    return np.array([heights, radii[cores], radii[ends]])
