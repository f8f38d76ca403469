"""Coordinates of a model's parameters in which its image is most nearly linear."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from epochfit.arrays import Array
from epochfit.interfaces.model import ShapeletModel
from epochfit.interfaces.stack import Stack
from epochfit.interfaces.trails import TrailModel
from epochfit.likelihood.member import Member

# The step of a finite difference, in the coordinates: far above float32's rounding, and far below
# the scale on which an image changes.
STEP = 2e-3
# Steps in the ellipse's three coordinates. Each also enlarges it, as it may have no room to shrink.
ELLIPSE_STEPS = np.array([[1.0, 0.0, 1.0], [0.0, 1.0, 1.0], [0.0, 0.0, 1.0]])


@dataclass(frozen=True, eq=False)
class Coordinates:
    """Positions are in deviations of the PSF, and other parameters in those of their priors.

    An ellipse is replaced by that of the blurred image. A large galaxy's image is nearly linear
    in its shear and log radius, and a small one's in its second moments; this is both. A log-normal
    parameter is replaced by its log.
    """

    scales: Array
    """(parameter,)."""
    blur: float
    """The log of the PSF's variance."""
    ellipses: tuple[int, ...]
    """Where each ellipse's three parameters begin."""
    logarithmic: tuple[int, ...]

    @classmethod
    def of(cls, member: Member, stack: Stack) -> Self:
        model, width = member.model, stack.typical_width
        scales = [p.bounds[1] - p.bounds[0] if p.bounds else p.sigma for p in model.parameters]
        scales[:2] = width, width
        if model.moves and isinstance(model, ShapeletModel | TrailModel):
            # A deviation of a rate's prior may carry a source across many PSFs.
            steps = np.vstack([np.zeros(len(scales)), np.diag(scales)])
            middle = np.array([p.quantile(0.5) for p in model.parameters])
            centres = model.centres(member.placement.view(stack), middle + steps)
            moved = np.linalg.norm(centres[:, 1:] - centres[:, :1], axis=2).max(axis=0)
            scales = list(scales / np.maximum(moved / width, 1))
        logarithmic = tuple(i for i, p in enumerate(model.parameters) if p.within == "lognormal")
        return cls(np.array(scales), 2 * float(np.log(width)), model.ellipses, logarithmic)

    def at(self, values: Array) -> Array:
        """(draw, parameter): the coordinates of `values`."""
        found = values / self.scales
        for i in self.logarithmic:
            found[:, i] = np.log(values[:, i])
        for i in self.ellipses:
            eta, size = np.hypot(values[:, i], values[:, i + 1]) + 1e-12, 2 * values[:, i + 2]
            major, minor = np.logaddexp(size + eta, self.blur), np.logaddexp(size - eta, self.blur)
            found[:, i : i + 2] = values[:, i : i + 2] * (0.5 * (major - minor) / eta)[:, None]
            found[:, i + 2] = 0.25 * (major + minor)
        return found

    def stencil(self, values: Array) -> Array:
        """(1 + parameter, parameter): `values`, and a small step from it in each coordinate."""
        steps = np.vstack([np.zeros(len(values)), STEP * np.eye(len(values))])
        stepped = values + steps * self.scales
        for i in self.logarithmic:
            stepped[1 + i, i] = values[i] * np.exp(STEP)
        for i in self.ellipses:
            ellipses = self.at(values[None])[:, i : i + 3] + STEP * ELLIPSE_STEPS
            eta = np.hypot(ellipses[:, 0], ellipses[:, 1]) + 1e-12
            excess = 2 * ellipses[:, 2] + [eta, -eta] - self.blur
            major, minor = self.blur + np.log(np.expm1(np.maximum(excess, 1e-12)))
            own = stepped[i + 1 : i + 4, i : i + 3]
            own[:, :2] = ellipses[:, :2] * (0.5 * (major - minor) / eta)[:, None]
            own[:, 2] = 0.25 * (major + minor)
        return stepped
