"""One star's pixels, fitted together with its neighbours."""

import copy
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from epochfit.arrays import Array
from epochfit.estimation.drawing import distortions, draw_points
from epochfit.estimation.filters import local_maxima, smoothed
from epochfit.interfaces.estimators import StarStamp
from epochfit.interfaces.reader import PsfImage

NEIGHBOUR_SNR = 4.5
MAX_NEIGHBOURS = 20
# Errors of a pixel's model, as shares of the star's light there and of its neighbours'.
OWN_ERROR, NEIGHBOUR_ERROR = 0.002, 0.03
# A bump of under this share of the light already modelled there may be the PSF's own.
LEAST_BUMP = 0.5
SKY_ERROR = 0.01  # of the noise, at least: a first sky holds light of sources not yet found
WILD = 5.0  # σ: a pixel this far off, and by a fifth of the model, has been hit by a cosmic ray


@dataclass(eq=False)
class Star(StarStamp):
    """A stamp, with the state of its fit. Lengths are in pixels, and light in the image's units."""

    width: float
    """The PSF's σ."""
    sky_error: float
    halo: float = 0.0
    """The level of a galaxy's light under it, whose unknown shape counts as smooth noise."""
    fluxes: Array = field(default_factory=lambda: np.zeros(1))
    sky: float = 0.0
    psf: PsfImage = field(init=False)

    @classmethod
    def of(cls, stamp: StarStamp, width: float) -> "Star":
        """The stamp itself if its fit has begun, so that the neighbours found in it are kept."""
        if isinstance(stamp, Star):
            return stamp
        sky_error = SKY_ERROR * np.sqrt(stamp.variances.min())
        return cls(**copy.deepcopy(vars(stamp)), width=width, sky_error=sky_error)

    @property
    def pixel(self) -> Array:
        return self.centre + self.offsets[0]

    @property
    def half(self) -> int:
        return len(self.values) // 2

    @cached_property
    def points(self) -> Array:
        """As `draw_points` gives them."""
        return draw_points(self.psf.samples, self.psf.oversampling, self.half, self.offsets)

    @cached_property
    def light(self) -> Array:
        return np.einsum("p,pyx->yx", self.fluxes.astype(np.float32), self.points[:, 0])

    @property
    def residuals(self) -> Array:
        return self.values - self.light - self.sky

    @cached_property
    def weights(self) -> Array:
        light, own = np.abs(self.light), self.fluxes[0] * self.points[0, 0]
        variances = self.variances + self.photons * light + (OWN_ERROR * own) ** 2
        variances += 4 * np.pi * (self.width * self.halo) ** 2
        return 1 / (variances + (NEIGHBOUR_ERROR * (light - own)) ** 2)

    def forget(self) -> None:
        """Drop the images, which follow from the rest, after any change to that."""
        for name in ("points", "light", "weights"):
            vars(self).pop(name, None)

    def take(self, psf: PsfImage) -> None:
        self.psf = psf
        self.forget()

    def fit(self, psf: PsfImage, search: bool = False) -> None:
        """Step the fluxes and positions towards their best. With `search`, add neighbours first,
        and mask cosmic rays."""
        self.take(psf)
        if not self.fluxes.any():
            own = self.points[0, 0] * self.weights
            self.fluxes[0] = abs(np.vdot(own, self.values)) / np.vdot(own, self.points[0, 0])
            self.forget()
        elif search:
            self._mask_wild_pixels()
        if search and self._add_neighbours():
            self.forget()
        step = np.linalg.solve(*self.normal_equations())
        self.sky, step = self.sky + step[-1], step[:-1].reshape(-1, 3)
        step[0, 0] = max(step[0, 0], -0.9)
        self.fluxes = self.fluxes * (1 + step[:, 0])
        self.offsets = self.offsets + step[:, 1:].clip(-self.width / 2, self.width / 2)
        kept = (self.fluxes > 0) & (np.hypot(*(self.offsets - self.offsets[0]).T) > self.width)
        kept[0] = True
        self.fluxes, self.offsets = self.fluxes[kept], self.offsets[kept]
        self.forget()

    def _mask_wild_pixels(self) -> None:
        wild = (self.residuals**2 - (0.2 * self.light) ** 2) * self.weights > WILD**2
        if wild.any():
            # Only lone pixels: a patch of them may be a neighbour that is yet to be found.
            wild &= smoothed(wild.astype(float), 1.5) < 1
            self.variances[wild], self.weights[wild] = np.inf, 0

    def _add_neighbours(self) -> bool:
        roots = np.sqrt(self.weights)
        images = np.array([self.residuals * roots, np.abs(self.light) * roots])
        bumps, known = smoothed(images, self.width)
        y, x = local_maxima(bumps, np.maximum(NEIGHBOUR_SNR, LEAST_BUMP * known))
        places = (np.c_[x, y] - self.half)[np.argsort(-bumps[y, x])]
        apart = np.linalg.norm(places[:, None] - self.offsets, axis=2).min(axis=1) > 2 * self.width
        places = places[apart][: MAX_NEIGHBOURS + 1 - len(self.offsets)]
        heights = smoothed(np.where(roots > 0, self.residuals, 0), self.width)
        fluxes = heights[tuple((places + self.half).T[::-1])] * np.sqrt(4 * np.pi) * self.width
        self.offsets = np.concatenate([self.offsets, places[fluxes > 0]])
        self.fluxes = np.append(self.fluxes, fluxes[fluxes > 0])
        return len(places) > 0

    def normal_equations(self, changes: Array | None = None) -> tuple[Array, Array]:
        """For any `changes` (n, side, side) to the star's PSF; then the relative flux, x and y of
        each point; then the sky."""
        given, count = 0 if changes is None else len(changes), len(self.fluxes)
        # Many changes are nearly dependent, which single precision could not bear.
        design = np.empty((given + 3 * count + 2, *self.values.shape), "f8" if given > 20 else "f4")
        design[:given], design[given:-2] = changes if given else 0, np.concatenate(self.points)
        design[-2], design[-1] = 1, self.residuals
        design *= np.sqrt(self.weights).astype(design.dtype)
        design = design.reshape(len(design), -1)
        scales = np.concatenate([[self.fluxes[0]] * given, self.fluxes.repeat(3), [1, 1]])
        products = (design @ design.T) * scales * scales[:, None]
        normal, projection = products[:-1, :-1], products[:-1, -1]
        # These weak priors only steady a neighbour that is masked or off the stamp.
        priors = [0.1, self.width**-2, self.width**-2] * count + [self.sky_error**-2]
        own = np.arange(len(normal) - len(priors), len(normal))
        normal[own, own] += priors
        projection[-1] -= self.sky / self.sky_error**2
        return normal, projection

    def constraints(self, changes: Array) -> tuple[Array, Array]:
        """The normal equations of some `changes` alone, with all else integrated out."""
        normal, projection = self.normal_equations(changes)
        n = len(changes)
        solved = np.linalg.solve(normal[n:, n:], np.c_[normal[n:, :n], projection[n:]])
        reduced = np.c_[normal[:n, :n], projection[:n]] - normal[:n, n:] @ solved
        return reduced[:, :n], reduced[:, n]

    @property
    def distortions(self) -> Array:
        """(3, side, side): the changes of the star's PSF with ln size and the two shears."""
        return distortions(self.points[0], self.offsets[0])

    @property
    def misfit(self) -> float:
        """The χ² for each pixel, where the star's light is."""
        share = np.abs(self.points[0, 0]) * (self.weights > 0)
        return float(np.vdot(share, self.residuals**2 * self.weights) / max(share.sum(), 1e-30))
