"""Models: pixels = A(φ) α, for nonlinear parameters φ and linear coefficients α.

Derive from the most specific class that fits. `Model` needs only the matrix. A `FourierModel`
can use the coadd too, and a `ShapeletModel` also the compiled kernel. In every method `values`
is (draw, parameter), and lengths are arcsec west and north of the listed position.
"""

import math
import statistics
from abc import abstractmethod
from dataclasses import replace
from functools import lru_cache
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np

from epochfit.arrays import Array
from epochfit.interfaces.parameter import POSITION, Parameter
from epochfit.interfaces.reader import Survey
from epochfit.interfaces.stack import Stack, angular_scale
from epochfit.interfaces.stamp import POINT, Stamp
from epochfit.render.fourier import transform_shapelets
from epochfit.shapelets import Basis, ellipse_transform
from epochfit_registry import Plugin, Selection

if TYPE_CHECKING:
    from epochfit.interfaces.sampler import Sampler

# Wide enough for the galaxies of any survey: |g| of 0.28 an axis, and radii of 0.07″ to 3.7″ at 2σ.
ELLIPSE = (
    Parameter("eta1", 0.0, 0.6, "", "conformal shear ln(a/b) cos 2θ of the basis's ellipse"),
    Parameter("eta2", 0.0, 0.6, "", "conformal shear ln(a/b) sin 2θ of the basis's ellipse"),
    Parameter("log_radius", np.log(0.5), 1.0, "", "ln √(ab) of the basis's ellipse, in arcsec"),
)


@lru_cache(maxsize=256)
def rescaled(parameters: tuple[Parameter, ...], scale: float) -> tuple[Parameter, ...]:
    """With the default priors of position and radius, if they are there, at an `angular_scale`."""
    radius = ELLIPSE[2]
    changed = {p: replace(p, sigma=p.sigma * scale) for p in POSITION}
    for p in parameters:
        # A part of a composite has its own name in front.
        default = replace(p, name=radius.name, description=radius.description) == radius
        if default and p.name.endswith(radius.name):
            changed[p] = replace(p, mean=p.mean + math.log(scale))
    return tuple(changed.get(parameter, parameter) for parameter in parameters)


class Model(Plugin):
    """A family of sources."""

    kind: ClassVar[str] = "model"
    moves: ClassVar[bool] = False
    """Whether the model changes with time. Exposures then need times, and are not coadded."""

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        """φ, with default priors. The first two are `POSITION`."""
        return POSITION

    @property
    def flux(self) -> Array:
        """(coefficient,): the flux of each function. Make it 1, or 0 for a mere detail."""
        return np.ones(1)

    @property
    def ellipses(self) -> tuple[int, ...]:
        """Where among the parameters each run of `eta1`, `eta2` and `log_radius` begins."""
        return ()

    @property
    def assumes_wings(self) -> bool:
        """Whether it is `bulge_disc`, which stands for any galaxy but cannot follow its wings."""
        return False

    @abstractmethod
    def matrix(self, stamp: Stamp, values: Array) -> Array:
        """A(φ), shape (draw, coefficient, ny, nx): each function as the exposure records it."""

    def start(self, stack: Stack) -> Array:
        """Guesses (guess, parameter). The fit climbs from the best, and from any rival peak.
        By default they are the middle of the prior, moved over a grid of positions, and then along
        each other parameter in turn."""
        # Two digits, so that most sources share their guesses.
        seeing = float(f"{statistics.median(stack.seeing.tolist()):.2g}")
        return _guesses(tuple(self.parameters), seeing).copy()

    def wander(self, days: float) -> float:
        """How far, in arcsec, the source may be from its position so long from its epoch."""
        return 0.0

    def check(self, survey: Survey) -> None:
        """Raise `InputError`, before any fitting, if the model cannot be used on this survey."""

    def default_prior(self) -> Selection:
        """The prior for coefficients that are shared within a band."""
        return "broad"

    def for_sampler(self, sampler: "Sampler") -> Self:
        """This model, with any setting whose default depends on the sampler filled in."""
        return self


@lru_cache(maxsize=256)
def _guesses(parameters: tuple[Parameter, ...], seeing: float) -> Array:
    scale = float(angular_scale(np.array(seeing)))
    parameters = rescaled(parameters, scale)
    middle = np.array([p.quantile(0.5) for p in parameters])
    # Finely enough to land on any peak of the seeing, within 2.5σ of the default prior.
    count = np.ceil(2.5 * POSITION[0].sigma * scale / (0.6 * seeing))
    line = 0.6 * seeing * np.arange(-count, count + 1)
    grid = np.reshape(np.meshgrid(line, line), (2, -1)).T
    grid = grid[np.argsort(np.hypot(*grid.T), kind="stable")][: int(0.7 * len(grid))]
    moved = middle + np.pad(grid, [(0, 0), (0, len(middle) - 2)])
    along = np.eye(len(middle), dtype=bool)[2:]
    others = (
        [p.quantile(0.5 + 0.2 * n) if p.bounds else p.mean + n * p.sigma for p in parameters]
        for n in (-2, -1, 1, 2)
    )
    return np.concatenate([moved, *(np.where(along, np.array(other), middle) for other in others)])


class FourierModel(Model):
    """A model that is given by its Fourier transform."""

    @abstractmethod
    def fourier(self, values: Array, kx: Array, ky: Array) -> Array:
        """∫ f(x) exp(−i k·x) dx before the PSF, shape (draw, coefficient, mode)."""

    def matrix(self, stamp: Stamp, values: Array) -> Array:
        images = stamp.draw_fourier(
            lambda kx, ky: self.fourier(values, kx, ky).reshape(-1, len(kx))
        )
        return images.reshape(len(values), -1, *stamp.shape)


class ShapeletModel(FourierModel):
    """A compound shapelet basis on an ellipse."""

    @property
    @abstractmethod
    def compound(self) -> Basis:
        """The basis. It is asked for often, so cache it."""

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return POSITION + ELLIPSE

    @property
    def flux(self) -> Array:
        return self.compound.flux

    @property
    def ellipses(self) -> tuple[int, ...]:
        return (2,) if type(self).transforms is ShapeletModel.transforms else ()

    def packed(self, values: Array) -> tuple[Array, Array, Array]:
        """`Basis.packed`, with scales and terms that lead with an axis of draws, or of length 1.

        Override it for a basis that depends on the parameters. `compound` is then a typical one.
        """
        scales, orders, terms = self.compound.packed
        return scales[None], orders, terms[None]

    @property
    def fixed_basis(self) -> Basis | None:
        """The basis, if it has any size and is the same on every draw."""
        return self.compound if type(self).packed is ShapeletModel.packed else None

    def transforms(self, values: Array) -> Array:
        """(draw, 2, 2): the maps from the basis's unit circle to its ellipse."""
        return ellipse_transform(values[:, 2], values[:, 3], values[:, 4])

    def centres(self, stack: Stack, values: Array) -> Array:
        """(exposure or 1, draw, 2). Override it, and set `moves`, for a source that moves."""
        return values[None, :, :2]

    def fourier(self, values: Array, kx: Array, ky: Array) -> Array:
        scales, orders, terms = self.packed(values)
        ellipses = np.ascontiguousarray(values[:, :2]), self.transforms(values)
        return transform_shapelets(*ellipses, scales, orders, terms, np.array([kx, ky]))

    def matrix(self, stamp: Stamp, values: Array) -> Array:
        centres = self.centres(stamp.stack, values)[0]
        return stamp.draw_packed(self.packed(values), centres, self.transforms(values))


class PointModel(ShapeletModel):
    """A shapelet of no size: the PSF itself."""

    @property
    def compound(self) -> Basis:
        return POINT

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return POSITION

    @property
    def fixed_basis(self) -> None:
        return None

    def transforms(self, values: Array) -> Array:
        return np.zeros((len(values), 2, 2))
