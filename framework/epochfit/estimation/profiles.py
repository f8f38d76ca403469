"""The functions of which a measured PSF is made: a Moffat profile, and shapelets about it."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
from numpy.polynomial.hermite import hermvander
from scipy.special import factorial

from epochfit.arrays import Array
from epochfit.estimation.polynomials import powers
from epochfit.interfaces.estimators import PsfEstimate
from epochfit.interfaces.psf import FWHM_PER_SIGMA
from epochfit.interfaces.reader import PsfImage

REACH = 4.5  # FWHM: the half width of a PSF's image, which then holds 99.8% of a Moffat with β = 3
# The shapelets' scales, in units of the core's σ, and the lowest and highest order at each.
SHAPELETS = ((1.0, 2, 8), (2.0, 2, 5), (4.0, 0, 2))
VARYING_ORDER = 4  # Those of the core, up to this order, may vary across the frame.
TRAILED = 0.15  # A shear larger than this is taken for a trail.
USUAL_WINGS, WINGS_SPREAD, WINGS_RANGE = 0.3, 0.1, (0.03, 0.65)  # of 1 / β


@dataclass(frozen=True, eq=False)
class Profile:
    """An elliptical Moffat profile, on a square of samples."""

    parameters: Array
    """ln σ in pixels, two shears, and 1 / β."""
    half: int
    """Pixels from the middle to the edge."""
    oversampling: int
    trailed: bool
    """Whether it is elongated by a straight trail of a round profile, whose wings stay round."""

    @classmethod
    def like(cls, locus: Array) -> Self:
        """A first guess, for stars of this ln σ and shears."""
        stretch = np.exp(np.hypot(*locus[1:]))
        fwhm = 0.93 * FWHM_PER_SIGMA * np.exp(locus[0])
        half = np.clip(REACH * fwhm * np.sqrt(stretch), 8, max(32, 3 * fwhm * stretch))
        # At 3.5 samples to the FWHM, a Moffat's transform is under 1e-3 at the Nyquist frequency.
        oversampling = min(int(np.ceil(3.5 * stretch / fwhm)), 4)
        parameters = np.array([np.log(fwhm / FWHM_PER_SIGMA), *locus[1:], USUAL_WINGS])
        return cls(
            parameters, int(np.ceil(half)), oversampling, bool(np.hypot(*locus[1:]) > TRAILED)
        )

    def changed(self, step: Array) -> Self:
        parameters = self.parameters + step.clip(-0.2, 0.2)
        parameters[1:3] /= max(np.hypot(*parameters[1:3]) / 0.8, 1)
        parameters[3] = np.clip(parameters[3], *WINGS_RANGE)
        return replace(self, parameters=parameters)

    @cached_property
    def _coordinates(self) -> Array:
        reach = np.linspace(-self.half, self.half, 2 * self.half * self.oversampling + 1)
        return np.array(np.meshgrid(reach, reach))

    @cached_property
    def _round_coordinates(self) -> Array:
        """(2, side, side): in which the profile is round, with σ = 1."""
        size, g1, g2, _ = self.parameters
        unshear = np.array([[1 - g1, -g2], [-g2, 1 + g1]]) / np.sqrt(1 - g1**2 - g2**2)
        return np.tensordot(unshear / np.exp(size), self._coordinates, 1)

    @cached_property
    def samples(self) -> Array:
        """Of unit sum."""
        size, g1, g2, wings = self.parameters
        points = self._round_coordinates[None]
        if self.trailed:
            shear, angle = np.hypot(g1, g2), np.arctan2(g2, g1) / 2
            ratio = (1 - shear) / (1 + shear)
            # A uniform line whose variance is the difference of the two axes'.
            nodes, width = np.linspace(-1, 1, 31)[1::2], np.exp(size) * np.sqrt(ratio)
            line = np.outer(nodes * np.sqrt(3 / ratio**2 - 3), [np.cos(angle), np.sin(angle)])
            points = self._coordinates / width - line[..., None, None]
        squares = (points**2).sum(axis=1) / (FWHM_PER_SIGMA / 2) ** 2
        image = ((1 + (2**wings - 1) * squares) ** (-1 / wings)).sum(axis=0)
        return image / image.sum()

    @cached_property
    def image(self) -> PsfImage:
        return PsfImage(self.samples.astype(np.float32), self.oversampling)

    @cached_property
    def derivatives(self) -> Array:
        """(4, side, side): by each parameter."""
        steps = 1e-5 * np.eye(4)
        others = [replace(self, parameters=self.parameters + step) for step in steps]
        return (np.array([other.samples for other in others]) - self.samples) / 1e-5

    def shapelets(self, scale: float, lowest: int, highest: int) -> Array:
        """(function, side, side), each with about as much light, of either sign, as the profile."""
        x, y = self._round_coordinates / scale
        orders = np.arange(highest + 1)
        norms = np.sqrt(2.0**orders * factorial(orders))
        along_x, along_y = (np.moveaxis(hermvander(v, highest) / norms, -1, 0) for v in (x, y))
        area = 2 * np.pi * (scale * np.exp(self.parameters[0]) * self.oversampling) ** 2
        terms = powers(highest)[len(powers(lowest - 1)) if lowest else 0 :]
        return along_x[terms[:, 0]] * along_y[terms[:, 1]] * np.exp(-(x**2 + y**2) / 2) / area

    @cached_property
    def functions(self) -> tuple[Array, Array, Array]:
        """Changes of zero sum (function, side, side); for each, the group that shares its prior
        width; and whether it may vary across the frame. The first four are the `derivatives`."""
        images, groups, varies = [self.derivatives], [0, 1, 1, 2], [True] * 4
        for number, (scale, lowest, highest) in enumerate(SHAPELETS):
            orders = powers(highest).sum(axis=1)
            orders = orders[orders >= lowest]
            images.append(self.shapelets(scale, lowest, highest))
            groups += (3 + 2 * number + (orders > VARYING_ORDER)).tolist()
            varies += ((number == 0) & (orders > 2) & (orders <= VARYING_ORDER)).tolist()
        stack = np.concatenate(images)
        stack -= stack.sum(axis=(1, 2), keepdims=True) * self.samples
        return stack.astype(np.float32), np.array(groups), np.array(varies)

    @cached_property
    def geometry(self) -> Array:
        """(6, side, side): its changes with flux, x, y, ln size and the two shears."""
        by_y, by_x = np.gradient(self.samples, 1 / self.oversampling)
        return np.array([self.samples, -by_x, -by_y, *self.derivatives[:3]])

    @cached_property
    def details(self) -> Array:
        """(9, side, side): the next changes after the `geometry`, of coma, trefoil and kurtosis.

        They are orthogonal to it and to each other, and each has the profile's own norm.
        """
        images = np.concatenate([self.geometry, self.shapelets(1.15, 3, 4)])
        q, r = np.linalg.qr(images.reshape(len(images), -1).T)
        details = (q * np.sign(np.diag(r))).T[6:] * np.linalg.norm(self.samples)
        return details.reshape(-1, *self.samples.shape).astype(np.float32)


@dataclass(frozen=True, eq=False, kw_only=True)
class ProfileEstimate(PsfEstimate):
    """A PSF that was fitted about a `Profile`, and so knows its formal errors."""

    profile: Profile
    errors: Array
    """(15, 15): the covariance of the profile's `geometry` and `details`."""
