"""A scene's residuals as one image of the sky in each band, for a detector to search."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree

from epochfit.arrays import Array
from epochfit.interfaces.detector import DetectionImage, excess_scatter
from epochfit.interfaces.psf import FWHM_PER_SIGMA
from epochfit.render.stamps import bin_residuals
from epochfit.scene.windows import Windows

# The share of the fitted light that may be left over on every exposure alike.
MODEL_ERROR = 0.03
# A grid has this many cells to the seeing's FWHM, and this many on a side at most.
CELLS_PER_FWHM, MOST_CELLS = 3.0, 2048
# One affine map takes a block of this many pixels on a side to the grid.
BLOCK = 32


@dataclass(frozen=True, eq=False)
class Grid:
    """Square cells in a plane that touches the sky. Points are those of `Job.points`."""

    origin: Array
    """(3,): the point of the first cell."""
    axes: Array
    """(2, 3): the directions of x and y."""
    scale: float
    """Arcsec a cell."""
    shape: tuple[int, int]

    @classmethod
    def around(cls, points: Array, axes: Array, margin: float, seeing: float) -> "Grid":
        """One that holds the `points`, and a `margin` in arcsec."""
        offsets = (points - points[0]) @ axes.T
        low, sides = offsets.min(axis=0) - margin, np.ptp(offsets, axis=0) + 2 * margin
        scale = max(seeing / CELLS_PER_FWHM, sides.max() / MOST_CELLS)
        nx, ny = np.ceil(sides / scale).astype(int).tolist()
        return cls(points[0] + low @ axes, axes, scale, (ny, nx))

    def cells(self, points: Array) -> Array:
        """(n, 2): the x and y of some points."""
        return (points - self.origin) @ self.axes.T / self.scale


def residual_image(
    windows: Windows, grid: Grid, cells: Array, pixels: Array, to_cells: Array, seeings: Array
) -> DetectionImage:
    """The residuals through a Gaussian filter of each band's seeing.

    Some anchors tie the exposures to the grid. They are at `cells` (anchor, 2) on it and at
    `pixels` (exposure, anchor, 2) on those, where `to_cells` are the Jacobians. `seeings`
    (exposure,) are in arcsec, and NaN for an exposure that is not to be used.
    """
    usable = np.flatnonzero(np.isfinite(seeings) & np.isfinite(pixels[..., 0]).any(axis=1))
    names = np.array([windows.exposures[e].info.band for e in usable.tolist()])
    bands = tuple(dict.fromkeys(names.tolist()))
    flux, weight = np.zeros((2, len(bands), *grid.shape), np.float32)
    unit = np.median(windows.noise[usable])
    for i, band in enumerate(bands):
        sums, own = np.zeros((3, *grid.shape)), usable[names == band]
        for e in own.tolist():
            maps = _block_maps(windows.boxes[e], cells, pixels[e], to_cells[e])
            bin_residuals(windows.planes, windows.layout[e], windows.electron[e], maps, BLOCK, sums)
        sigma = np.median(seeings[own]) / FWHM_PER_SIGMA / grid.scale
        # The square of a Gaussian of unit sum is a narrower one.
        residual, model, precision = (
            ndimage.gaussian_filter(image, width, mode="constant", truncate=3.0)
            for image, width in zip(sums, [sigma, sigma, sigma / np.sqrt(2)], strict=True)
        )
        precision /= 4 * np.pi * sigma**2
        seen = precision > 0.2 * np.median(precision[precision > 0]) if precision.any() else False
        variance = np.divide(1.0, precision, out=np.zeros(grid.shape), where=seen)
        flux[i] = residual * variance / unit
        # A model's error is much the same in every band, and so does not average down.
        floor = len(bands) * np.square(MODEL_ERROR * model * variance)
        noise = variance * excess_scatter(residual * np.sqrt(variance), variance > 0) ** 2
        np.divide(unit**2, noise + floor, out=weight[i], where=seen, casting="unsafe")
    seeing = float(np.median(seeings[usable])) / grid.scale
    return DetectionImage(bands, flux * unit, weight / unit**2, seeing)


def _block_maps(box: Array, cells: Array, pixels: Array, to_cells: Array) -> Array:
    """(row, column, 2, [1, x, y]): for each block of a window, the map at the nearest anchor."""
    seen = np.flatnonzero(np.isfinite(pixels[:, 0] + to_cells[:, 0, 0]))
    places = pixels[seen] - box[:2]
    centres = np.meshgrid(*(np.arange(0, max(side, 1), BLOCK) + BLOCK / 2 for side in box[2:]))
    offsets = cells[seen] - np.einsum("nij,nj->ni", to_cells[seen], places)
    maps = np.concatenate([offsets[..., None], to_cells[seen]], axis=2)
    return np.asarray(maps[KDTree(places).query(np.stack(centres, axis=-1))[1]])
