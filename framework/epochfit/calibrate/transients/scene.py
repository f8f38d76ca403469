"""A linear fit to a band's exposures of a candidate: a free static sky, and a point on each."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from epochfit.arrays import Array
from epochfit.calibrate.transients.cells import View
from epochfit.interfaces.psf import FWHM_PER_SIGMA

PIXEL_ERROR = 0.02  # No PSF gives a pixel's light to better than this share.
# What a bad subtraction may be made of, beyond an exposure's stated errors: the rms of its flux
# scale, its position in units of the seeing, and its PSF's size and shape.
LEAST_ERRORS = 0.01, 0.015, 0.015
SKY_ERROR = 0.05  # and of its sky, in units of the noise
LEAST_COVER = 0.5  # the share of a point's weight that must be on usable pixels


@dataclass(frozen=True, eq=False)
class Stamp:
    """One exposure's pixels over their errors, and likewise for a point at each node."""

    data: Array
    """(pixel,)."""
    nodes: Array
    """(pixel, node). The first node is at the candidate."""
    radii: Array
    """(pixel,): arcsec from the candidate."""
    view: View
    roots: Array
    """(y, x): the inverse of each pixel's error, or 0 where it is not used."""
    points: Array
    """(y, x, node): the nodes' images."""

    @classmethod
    def of(cls, view: View, nodes: Array, radius: float) -> Self | None:
        """Within `radius` arcsec; None if too much of the candidate is masked."""
        to_pixels = np.linalg.inv(view.jacobian)
        half = int(radius * np.linalg.norm(to_pixels, axis=1).max()) + 2
        pixels, weights, offset = view.cut(half)
        grid = np.stack(np.meshgrid(*[np.arange(-half, half + 1)] * 2), axis=-1) - offset
        radii = np.linalg.norm(grid @ view.jacobian.T, axis=2)
        used = (weights > 0) & (radii < radius)
        points = view.psf_at(grid[:, :, None] - nodes @ to_pixels.T)
        if np.square(points[used, 0]).sum() <= LEAST_COVER * np.square(points[..., 0]).sum():
            return None
        light, electron = pixels[used].clip(0), view.info.flux_scale / view.info.gain
        roots = np.zeros(used.shape)
        roots[used] = (1 / weights[used] + electron * light + (PIXEL_ERROR * light) ** 2) ** -0.5
        return cls(
            pixels[used] * roots[used],
            points[used] * roots[used, None],
            radii[used],
            view,
            roots,
            points,
        )

    def miscalibrated(self, static: Array) -> Self:
        """With the calibrations' errors integrated out, for a `static` (node,) sky."""
        used = self.roots > 0
        patterns = _error_patterns(self.view, self.points @ static, 1 / self.roots.max())
        directions, strength, _ = np.linalg.svd((patterns * self.roots)[:, used].T, False)
        damped = directions * (1 - (1 + strength**2) ** -0.5)
        data, nodes = (own - damped @ (directions.T @ own) for own in (self.data, self.nodes))
        return replace(self, data=data, nodes=nodes)


def _error_patterns(view: View, image: Array, noise: float) -> Array:
    """(pattern, y, x): what one sigma of each calibration's error does to an image."""
    columns, width = view.info.columns, view.seeing / view.scale / FWHM_PER_SIGMA
    gain, shift, size = np.hypot(
        [columns.get(name, 0.0) for name in ("zeropoint_err", "astrom_err", "psf_size_err")],
        np.multiply(LEAST_ERRORS, [1, view.seeing, 1]),
    )
    dy, dx = np.gradient(image)
    (dyy, dxy), dxx = np.gradient(dy), np.gradient(dx, axis=1)
    sky = np.full_like(image, np.hypot(columns.get("sky_err", 0.0), SKY_ERROR * noise))
    slopes = np.array([dx, dy]) * shift / view.scale
    blurs = np.array([dxx + dyy, dxx - dyy, 2 * dxy]) * size * width**2
    return np.array([sky, gain * image, *slopes, *blurs])


class BandScene:
    """The static sky is a point at each node, with no constraint on its flux."""

    def __init__(self, stamps: Sequence[Stamp]) -> None:
        # The calibrations' errors act on the static sky, and must not take up the candidate. So a
        # rough image of that sky comes from the stamp on which the candidate is faintest.
        faintest = min(
            stamps, key=lambda s: s.data @ s.nodes[:, 0] / np.square(s.nodes[:, 0]).sum()
        )
        precision = ridged(faintest.nodes.T @ faintest.nodes, 1e-2)
        rough = np.linalg.solve(precision, faintest.data @ faintest.nodes)
        self.stamps = stamps = [stamp.miscalibrated(rough) for stamp in stamps]
        self._static = cho_factor(ridged(self.normal_equations(np.ones(len(stamps), bool))[0]))
        self._cross = np.array([stamp.nodes[:, 0] @ stamp.nodes for stamp in stamps])
        self._sums = np.array([stamp.data @ stamp.nodes for stamp in stamps])
        absorbed = cho_solve(self._static, self._cross.T)
        self.precision = np.diag(self._cross[:, 0]) - self._cross @ absorbed
        """(exposure, exposure): of the candidate's fluxes, with the static sky integrated out."""
        self.information = self._sums[:, 0] - self._sums.sum(axis=0) @ absorbed

    def normal_equations(self, chosen: Array) -> tuple[Array, Array]:
        """Those of the nodes' fluxes, on the `chosen` (exposure,) stamps."""
        nodes = np.vstack([s.nodes for s, taken in zip(self.stamps, chosen, strict=True) if taken])
        data = np.hstack([s.data for s, taken in zip(self.stamps, chosen, strict=True) if taken])
        return nodes.T @ nodes, data @ nodes

    def fit(self, free: Array) -> tuple[Array, list[Array]]:
        """The candidate's fluxes (exposure,), which are 0 unless `free`; and the residuals."""
        flux, own = np.zeros(len(free)), np.ix_(free, free)
        ridge = 1e-6 * np.diag(self._cross[free, 0])
        flux[free] = np.linalg.solve(self.precision[own] + ridge, self.information[free])
        static = cho_solve(self._static, self._sums.sum(axis=0) - flux @ self._cross)
        pairs = zip(self.stamps, flux, strict=True)
        return flux, [s.data - s.nodes @ static - f * s.nodes[:, 0] for s, f in pairs]


def ridged(precision: Array, share: float = 1e-7) -> Array:
    """Nodes are closer than the PSF can resolve, so some of their patterns are unconstrained."""
    return precision + share * precision.diagonal().max() * np.eye(len(precision))
