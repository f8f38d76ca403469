"""What the scene draws: points, and galaxies whose profile is a sum of Gaussians.

A source's six `values` are its offset west and north of the listed position, in arcsec; the
conformal shear η₁ and η₂; the log of its radius; and the one parameter of its `Profile`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cache, lru_cache
from typing import Self

import numpy as np

from epochfit.arrays import Array
from epochfit.interfaces.model import Model, PointModel, ShapeletModel
from epochfit.interfaces.rendering import render_spectrum, shapelet_spectrum
from epochfit.interfaces.stack import Stack
from epochfit.render.slopes import IMAGES, draw_slopes
from epochfit.shapelets import Basis, ellipse_transform
from epochfit.shapelets.sersic import INDEX_RANGE, sersic_gaussians

POSITION, SHEAR, SIZE, SHAPE = slice(0, 2), slice(2, 4), 4, 5
# The mean and deviation of ln n among COSMOS galaxies, as in the `sersic` model.
LOG_INDEX = 0.4, 0.9
# A Sérsic profile is interpolated among this many indices, which leaves it right to 1e-5.
INDICES = 400
# The PSF's residual image is about a per cent of a source, so little of it can fold back.
PADDING = 1.3

# A point has no ellipse. Its derivatives are those of a slight blur, whose covariance in arcsec²
# has (xx − yy) / 2, xy and (xx + yy) / 2 in place of the ellipse's parameters.
_BLURS = np.array([[[0, 0], [0, 0]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[1, 0], [0, 1.0]]])
_POINT = np.array([[1.0], [1.0], [0.0], [0.0]])


@dataclass(frozen=True, eq=False)
class Profile:
    """A family of sums of Gaussians, with one parameter, which is normal within its bounds."""

    nodes: Array
    """(node, 4, Gaussian): as `draw_slopes` takes a profile, at even steps between the bounds."""
    bounds: tuple[float, float]
    mean: float
    sigma: float

    @classmethod
    def of(cls, sigmas: Array, fluxes: Array, bounds: tuple[float, float], *prior: float) -> Self:
        """From the Gaussians (node, Gaussian) at each node."""
        step = (bounds[1] - bounds[0]) / (len(sigmas) - 1)
        slopes = (np.gradient(own, step, axis=0) for own in (fluxes, np.log(sigmas)))
        return cls(np.ascontiguousarray(np.stack([sigmas, fluxes, *slopes], 1)), bounds, *prior)

    def at(self, value: float) -> Array:
        (low, high), nodes = self.bounds, self.nodes
        place = (value - low) / (high - low) * (len(nodes) - 1)
        node = min(max(int(place), 0), len(nodes) - 2)
        return np.asarray(nodes[node] + (place - node) * (nodes[node + 1] - nodes[node]))


@cache
def sersic_profile() -> Profile:
    """Its parameter is the log of the index."""
    bounds = math.log(INDEX_RANGE[0]), math.log(INDEX_RANGE[1])
    return Profile.of(*sersic_gaussians(np.exp(np.linspace(*bounds, INDICES))), bounds, *LOG_INDEX)


def own_profile(model: Model) -> Profile | None:
    """That of a model which the scene can draw as it is: a Sérsic profile, a fixed sum of
    Gaussians, or two such sums on one ellipse. The parameter is then the second one's share."""
    if model.moves or not isinstance(model, ShapeletModel) or model.ellipses != (2,):
        return None
    names, basis = [parameter.name for parameter in model.parameters[5:]], model.fixed_basis
    if names == ["sersic_index"]:
        return sersic_profile()
    return None if names or basis is None else _mixed_profile(basis)


def is_in_the_scene(model: Model) -> bool:
    """Whether the scene can draw a model as it is."""
    is_point = isinstance(model, PointModel) and not model.moves and len(model.parameters) == 2
    return is_point or own_profile(model) is not None


def profile_for(models: Sequence[Model]) -> Profile:
    """That of a source with these models: theirs if they agree, and otherwise Sérsic's."""
    profiles = {own_profile(model) for model in models if not isinstance(model, PointModel)}
    return (profiles.pop() if len(profiles) == 1 else None) or sersic_profile()


@lru_cache(maxsize=16)
def _mixed_profile(basis: Basis) -> Profile | None:
    if basis.order or basis.size > 2 or not np.allclose(basis.flux, 1):
        return None
    scales, _, terms = basis.packed
    order = np.argsort(scales)
    ends = np.tile(scales[order], (2, 1)), terms[order][:, [0, -1], 0].T
    return Profile.of(*ends, (0, 1), 0.5, 12**-0.5)


def draw_source(
    stack: Stack, origin: Array, values: Array, profile: Profile | None, tolerance: float
) -> Array:
    """Float32 (exposure, 7, pixel): a source of unit flux, and its derivative in each value.

    A point has no `profile`. `origin` (exposure, 2) is the pixel of its listed position. The PSFs'
    residual images are left out, and the light may be wrong by `tolerance` of its norm.
    """
    (ny, nx), psfs = stack.shape, stack.psfs
    ellipse, sums = (_ellipse(values), profile.at(values[SHAPE])) if profile else (_BLURS, _POINT)
    blurs = psfs.centres, psfs.transforms, psfs.scales, psfs.orders, psfs.terms
    out = np.empty((len(origin), IMAGES, ny * nx), np.float32)
    draw_slopes(values, ellipse, sums, (origin, stack.to_pixels), blurs, nx, tolerance, out)
    return out


def draw_psf_residuals(
    stack: Stack,
    origins: Sequence[Array],
    values: Array,
    profiles: Sequence[Profile | None],
    flux: Array,
) -> Array:
    """(exposure, pixel): what the PSFs' residual images add to the light of some sources.

    The arguments lead with the source, and `flux` is (source, exposure).
    """
    middle = np.tile(np.array(stack.shape[::-1]) / 2, (len(stack), 1))
    centred, spectra = replace(stack, origin=middle), []
    for origin, own, profile in zip(origins, values, profiles, strict=True):
        sigmas, fluxes = (profile.at(own[SHAPE]) if profile else _POINT)[:2]
        centres = (stack.jacobian @ (origin - middle)[..., None]).mT + own[POSITION]
        transform = ellipse_transform(*own[2:5, None]) * bool(profile)
        packed = sigmas, np.zeros(len(sigmas), int), fluxes.reshape(1, -1, 1, 1)
        spectra.append(shapelet_spectrum(centred, centres, transform, packed))

    def summed(which: Array, modes: Array) -> Array:
        weights = flux[:, which, None, None].astype(np.float32)
        return np.sum([w * each(which, modes) for w, each in zip(weights, spectra, strict=True)], 0)

    # The period must keep the sources' copies off the stamps, as it does one in their middle.
    padding = max(PADDING, (np.abs(origins - middle).max() + stack.psfs.half_width) / middle.max())
    return render_spectrum(centred, summed, shapelet=False, psf_residual=True, padding=padding)[
        :, 0
    ]


def _ellipse(values: Array) -> Array:
    """(4, 2, 2): a root of the covariance r² exp [[η₁, η₂], [η₂, −η₁]], and that covariance's
    derivatives in η₁, η₂ and ln r."""
    one, two, radius = values[2], values[3], math.exp(values[SIZE])
    eta, square = math.hypot(one, two) + 1e-6, radius * radius
    even, odd = radius * math.cosh(eta / 2), radius * math.sinh(eta / 2) / eta
    cosh, sinh = square * math.cosh(eta), square * math.sinh(eta) / eta
    bend = (cosh - sinh) / eta**2
    rows = (
        (even, odd * one, odd * two),
        (sinh * one, sinh + bend * one * one, bend * one * two),
        (sinh * two, bend * one * two, sinh + bend * two * two),
        (2 * cosh, 2 * sinh * one, 2 * sinh * two),
    )
    return np.array([[[mean + split, cross], [cross, mean - split]] for mean, split, cross in rows])
