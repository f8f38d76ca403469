"""A band's exposures and their models, resampled to one grid and averaged. No fit uses this."""

from dataclasses import dataclass, field
from typing import Self

import numpy as np
from scipy import ndimage

from epochfit.arrays import Array
from epochfit.imaging.grids import Grid, Polynomial, Tracing
from epochfit.imaging.models import Canvas

# Pixels are read in tiles this wide, since a reader allows for their area once in each.
TILE = 128
STRIP = 256  # rows of the grid that are resampled at once
# A cubic spline would lower the peak of a PSF three pixels wide by over 2%.
ORDER = 5
RIM = 12  # pixels read beyond those needed; the spline's reach falls to 4e-5 there
MAX_PSF_RADIUS = 128  # pixels


@dataclass(frozen=True, eq=False)
class Overlap:
    """The part of a grid that one exposure may cover."""

    tracing: Tracing
    low: Array
    high: Array
    """The grid's pixels (x, y): the first, and one past the last."""
    origin: Array
    to_exposure: Polynomial
    """From the grid's pixels less `origin`."""

    @classmethod
    def of(cls, tracing: Tracing, grid: Grid) -> Self | None:
        nodes = grid.pixels(tracing.positions)
        if np.isnan(nodes).any():
            return None
        low = np.maximum(np.floor(nodes.min(axis=0)), 0).astype(int)
        high = np.minimum(np.ceil(nodes.max(axis=0)) + 1, grid.shape[::-1]).astype(int)
        if (low >= high).any():
            return None
        origin = nodes.mean(axis=0)
        return cls(tracing, low, high, origin, Polynomial.fit(nodes - origin, tracing.pixels))

    def located(self, x: Array, y: Array) -> Array:
        """([x, y], len(y), len(x)): the exposure's pixels at some of the grid's."""
        return self.to_exposure.on_mesh(x - self.origin[0], y - self.origin[1])

    @property
    def box(self) -> Array:
        """(x0, y0, nx, ny): the exposure's pixels that are needed."""
        pixels = self.located(*np.linspace(self.low, self.high, 33).T).reshape(2, -1)
        size = np.array(self.tracing.exposure.shape[::-1])
        low = np.clip(np.floor(pixels.min(axis=1)) - RIM, 0, size - 1)
        high = np.clip(np.ceil(pixels.max(axis=1)) + RIM, low + 1, size)
        return np.concatenate([low, high - low]).astype(int)


@dataclass(eq=False)
class Coadd:
    """One band's weighted mean, in nJy a pixel. It is NaN where no exposure has a usable pixel.

    An exposure has one weight, its median inverse variance: weights that followed the sources'
    own photon noise would give bright stars another PSF than faint ones.
    """

    grid: Grid
    _unit: float = 1.0
    _sums: Array = field(init=False)
    """([weight, data, model, variance], ny, nx)."""
    _added: list[tuple[float, Overlap]] = field(default_factory=list)
    """Each exposure that it holds, after its weight."""
    _variances: Array = field(default_factory=lambda: np.zeros(2))
    """Totals over the grid: as a large aperture would find, and as single pixels have it."""

    def __post_init__(self) -> None:
        self._sums = np.zeros((4, *self.grid.shape), np.float32)

    def add(self, overlap: Overlap, canvas: Canvas) -> None:
        """Add an exposure, whose `canvas` covers the overlap's box."""
        corner, model = canvas.corner, canvas.read()
        data, weights = _read(overlap.tracing, corner, model.shape)
        if not (good := weights > 0).any():
            return
        # The model stands in for bad pixels, or the spline would ring round them.
        splines = [
            ndimage.spline_filter(image, ORDER, output=np.float32, mode="mirror")
            for image in (np.where(good, data, model), model)
        ]
        ratio = (self.grid.scale / overlap.tracing.pixel_scale) ** 2
        # The weights stay within single precision if they are relative to the first exposure's.
        typical = float(np.median(weights[good])) / ratio
        if not self.count:
            self._unit = typical
        weight, covered = typical / self._unit, 0
        x = np.arange(overlap.low[0], overlap.high[0])
        for top in range(overlap.low[1], overlap.high[1], STRIP):
            y = np.arange(top, min(top + STRIP, overlap.high[1]))
            at = overlap.located(x, y) - corner[:, None, None]
            nearest = ndimage.map_coordinates(weights, at[::-1], order=0, mode="grid-constant")
            used = nearest > 0
            area = _areas(overlap.located(x + 1, y), overlap.located(x, y + 1), at, corner)[used]
            at = at[::-1, used]
            values = [_interpolate(spline, at) * area for spline in splines]
            white = weight**2 * self._unit * area / nearest[used]
            variance = white * area * _variance_kept(at).prod(axis=0)
            strip = self._sums[:, top : y[-1] + 1, x[0] : x[-1] + 1]
            strip[:, used] += [np.full(len(area), weight), *(weight * v for v in values), variance]
            self._variances += white.sum(), variance.sum()
            covered += len(area)
        if covered:
            self._added.append((weight, overlap))

    @property
    def count(self) -> int:
        return len(self._added)

    @property
    def data(self) -> Array:
        return self._per_weight(self._sums[1])

    @property
    def model(self) -> Array:
        return self._per_weight(self._sums[2])

    @property
    def sigma(self) -> Array:
        """Each pixel's own error."""
        return self._per_weight(np.sqrt(self._sums[3]) / np.float32(self._unit**0.5))

    @property
    def aperture_factor(self) -> float:
        """The error of a sum over many pixels, over what independent pixels would give."""
        return float(np.sqrt(self._variances[0] / self._variances[1]))

    def deepest(self) -> Array:
        """Of the pixels (x, y) that have the most weight, the one nearest to the middle."""
        weight = self._sums[0]
        y, x = (np.abs(np.arange(n, dtype=np.float32) - n / 2) for n in weight.shape)
        distance = np.where(weight >= 0.999 * weight.max(), np.add.outer(y, x), np.inf)
        return np.array(np.unravel_index(distance.argmin(), weight.shape)[::-1])

    def psf(self, pixel: Array) -> Array | None:
        """The PSF at a `pixel` (x, y), from the exposures that reach it; None if none has one."""
        found = [
            (w, psf) for w, overlap in self._added if (psf := _psf(overlap, pixel)) is not None
        ]
        if not found:
            return None
        side = max(len(psf) for _, psf in found)
        total = np.sum([w * np.pad(psf, (side - len(psf)) // 2) for w, psf in found], axis=0)
        return (total / total.sum()).astype(np.float32)

    def _per_weight(self, values: Array) -> Array:
        weight = self._sums[0]
        return np.divide(values, weight, out=np.full_like(values, np.nan), where=weight > 0)


def _read(tracing: Tracing, corner: Array, shape: tuple[int, ...]) -> Array:
    """([pixels, weights], ny, nx)."""
    planes = np.zeros((2, *shape))
    for y in range(0, shape[0], TILE):
        lefts, ny = np.arange(0, shape[1], TILE), min(TILE, shape[0] - y)
        boxes = np.array([[x, y, min(TILE, shape[1] - x), ny] for x in lefts])
        boxes[:, :2] += corner
        cuts = tracing.exposure.cut(np.zeros(len(boxes), int), boxes)
        planes[:, y : y + ny] = np.concatenate([np.array(cut) for cut in cuts], axis=2)
    return planes


def _areas(right: Array, above: Array, at: Array, corner: Array) -> Array:
    """How many of the exposure's pixels each of the grid's holds, from where its neighbours lie."""
    (a, c), (b, d) = (other - corner[:, None, None] - at for other in (right, above))
    return np.abs(a * d - b * c)


def _interpolate(spline: Array, at: Array) -> Array:
    return ndimage.map_coordinates(spline, at, order=ORDER, prefilter=False, mode="mirror")


def _variance_kept(at: Array) -> Array:
    """The share of white noise's variance that the spline keeps along one axis: the sum of its
    squared weights, which is 1 on a pixel and least midway."""
    shifts, impulse = np.linspace(0, 1, 33), np.eye(4 * RIM + 1)[2 * RIM]
    kept = [np.square(ndimage.shift(impulse, shift, order=ORDER)).sum() for shift in shifts]
    return np.interp(at % 1, shifts, kept)


def _psf(overlap: Overlap, pixel: Array) -> Array | None:
    """An exposure's PSF at one of the grid's pixels, resampled to the grid, with unit sum."""
    exposure, near = overlap.tracing.exposure, overlap.located(*np.add.outer(pixel, [0, 1]))
    here, size = near[:, 0, 0], np.array(exposure.shape[::-1])
    within = (
        (overlap.low <= pixel) & (pixel < overlap.high) & (abs(here + 0.5 - size / 2) < size / 2)
    )
    if not within.all():
        return None
    (image,) = exposure.psfs(np.zeros(1, int), here[None])
    samples = np.asarray(image.samples, float)
    if not (np.isfinite(samples).all() and samples.sum() > 0):
        return None
    to_samples = image.oversampling * np.column_stack([near[:, 0, 1] - here, near[:, 1, 0] - here])
    radius = max(samples.shape) / 2 / abs(np.linalg.det(to_samples)) ** 0.5
    line = np.arange(-(half := min(int(radius), MAX_PSF_RADIUS)), half + 1)
    at = np.tensordot(to_samples, np.meshgrid(line, line), 1)[::-1]
    at += (np.array(samples.shape)[:, None, None] - 1) / 2
    psf = ndimage.map_coordinates(samples, at, order=ORDER)
    return psf / psf.sum()
