"""Divides the sky into cells so small that each exposure has one PSF and one Jacobian there."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import ndimage

from epochfit.arrays import Array
from epochfit.calibrate import tiles
from epochfit.calibrate.placement import GRID_CENTRE
from epochfit.estimation.polynomials import lattice
from epochfit.interfaces.psf import FWHM_PER_SIGMA, fit_psf
from epochfit.interfaces.reader import Exposure, ExposureInfo, WholeExposure
from epochfit.scene.job import Job
from epochfit.sky import from_plane, local_axes, to_plane

SIDE, MARGIN = 208, 24  # in the cell's own pixels
SAMPLING = 3.5  # A cell needs no more pixels than this across the FWHM.
FINE = 16  # samples across the FWHM, in a table of the PSF
_ROWS = np.zeros(1, int)  # A whole exposure ignores them.


def to_sky(job: Job, positions: Array) -> Array:
    """(ra, dec) for positions in the source table's units. A plain grid is laid on the sky."""
    scale = job.survey.sources.pixel_scale
    return positions if scale is None else from_plane(GRID_CENTRE, positions * scale)


def from_sky(job: Job, sky: Array) -> Array:
    scale = job.survey.sources.pixel_scale
    return sky if scale is None else to_plane(GRID_CENTRE, sky) / scale


@dataclass(frozen=True, eq=False)
class View:
    """One exposure about one place. Offsets are arcsec west and north of that."""

    exposure: Exposure
    origin: Array
    """The pixel at that place."""
    jacobian: Array
    psf: Array
    """Its samples, of unit sum."""
    oversampling: float
    seeing: float

    @classmethod
    def of(cls, job: Job, exposure: Exposure, centre: Array, trials: Array) -> Self | None:
        """From the first of some offsets (n, 2) that is on the exposure; None if none is."""
        positions = from_sky(job, from_plane(centre, trials))
        pixels, jacobians = exposure.locate(_ROWS.repeat(len(trials)), positions)
        for i in np.flatnonzero(np.isfinite(pixels[:, 0] + jacobians[:, 0, 0]))[:1]:
            (image,) = exposure.psfs(_ROWS, pixels[i : i + 1])
            if psf := fit_psf(image):
                # Near a pole, north there is not north at the centre.
                axes = local_axes(np.array([centre, from_plane(centre, trials[i])]))[:, :2]
                jacobian = axes[0] @ axes[1].T @ jacobians[i]
                origin = pixels[i] - np.linalg.solve(jacobian, trials[i])
                seeing = FWHM_PER_SIGMA * np.sqrt(abs(np.linalg.det(jacobian @ psf.transform)))
                samples = image.samples / image.samples.sum()
                return cls(exposure, origin, jacobian, samples, image.oversampling, float(seeing))
        return None

    def at(self, job: Job, place: Array) -> Self | None:
        """The same exposure about a place nearby; None if that is not on it."""
        pixels, jacobians = self.exposure.locate(_ROWS, from_sky(job, place[None]))
        if not np.isfinite(pixels.sum() + jacobians.sum()):
            return None
        samples = self.exposure.psfs(_ROWS, pixels)[0].samples
        if not 0 < samples.sum() < np.inf:
            return None
        return replace(self, origin=pixels[0], jacobian=jacobians[0], psf=samples / samples.sum())

    @property
    def info(self) -> ExposureInfo:
        return self.exposure.info

    @property
    def scale(self) -> float:
        """Arcsec a pixel."""
        return float(np.sqrt(abs(np.linalg.det(self.jacobian))))

    def cut(self, half: int) -> tuple[Array, Array, Array]:
        """The pixels and weights within `half` pixels, and the place's offset from their middle."""
        middle = np.rint(self.origin).astype(int)
        box = np.r_[middle - half, 2 * half + 1, 2 * half + 1]
        ((pixels, weights),) = self.exposure.cut(_ROWS, box[None])
        return np.nan_to_num(pixels), weights, self.origin - middle

    def psf_at(self, pixels: Array) -> Array:
        """A point of unit flux, at `pixels` (..., 2) from it."""
        # Straight lines between samples so fine are right to a few parts in a thousand.
        fine = max(FINE * self.scale / self.seeing / self.oversampling, 1)
        shape = ((np.array(self.psf.shape) - 1) * fine).astype(int) + 1
        table = ndimage.affine_transform(self.psf, np.eye(2) / fine, 0, tuple(shape), float)
        middle = (np.array(self.psf.shape) - 1) / 2
        places = (pixels[..., ::-1] * self.oversampling + middle) * fine
        found = ndimage.map_coordinates(table, np.moveaxis(places, -1, 0), order=1)
        return found * self.oversampling**2


@dataclass(frozen=True, eq=False)
class Cell:
    """A square of pixels with axes west and north, which reaches past the sky that it owns."""

    tiling: tiles.Tiling
    key: tuple[int, int]
    exposures: Sequence[int]
    """Those that may cover it, in order of time."""

    @property
    def scale(self) -> float:
        """Arcsec a pixel."""
        return self.tiling.scale * tiles.SIDE / SIDE

    @property
    def centre(self) -> Array:
        return self.tiling.centre(self.key)

    def owns(self, sky: Array) -> Array:
        return (self.tiling.keys(sky) == self.key).all(axis=1)

    def views(self, job: Job) -> list[View]:
        """Those of the exposures that reach it, about its centre."""
        trials = lattice((1, 1), 9) * (SIDE + 2 * MARGIN) * self.scale
        trials = trials[np.argsort(np.hypot(*trials.T), kind="stable")]
        exposures = (job.survey.exposures[number] for number in self.exposures)
        return [view for e in exposures if (view := View.of(job, e, self.centre, trials))]


def plan_cells(job: Job) -> list[Cell]:
    """All the cells that several exposures cover."""
    middles, views = {}, {}
    for number, exposure in enumerate(job.survey.exposures):
        assert isinstance(exposure, WholeExposure)
        middles[number] = to_sky(job, exposure.middle)
        if view := View.of(job, exposure, middles[number], np.zeros((1, 2))):
            views[number] = view, exposure.shape
    if not views:
        return []
    scale = float(np.median([max(v.scale, v.seeing / SAMPLING) for v, _ in views.values()]))
    tiling = tiles.Tiling(local_axes(middles[min(views)]), scale * SIDE / tiles.SIDE)
    members = defaultdict(list)
    for number in sorted(views, key=lambda n: np.nan_to_num(views[n][0].info.mjd)):
        view, shape = views[number]
        pixels = lattice(shape, int(max(shape) * view.scale / scale / MARGIN) + 2)
        sky = from_plane(middles[number], (pixels - view.origin) @ view.jacobian.T)
        for row, column in np.unique(tiling.keys(sky), axis=0).tolist():
            members[row, column].append(number)
    return [Cell(tiling, key, own) for key, own in sorted(members.items()) if len(own) > 1]
