"""How far a fit would move if the galaxy's model lacked nothing.

A real galaxy is its model plus a misfit: arms, knots, a bulge or wings. We take that as a sum of
details of no flux, d, each a priori normal with an unknown rms s (`shapelets.galaxy`). To first
order they move the best fit by R d, where R follows from the normal equations. The residuals show
the part of d that the model cannot absorb, and so s too. The fit's error is then R ⟨d dᵀ⟩ Rᵀ, which
counts both the shift that the residuals reveal and that which may hide from them.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np
from scipy.linalg import block_diag
from scipy.special import gammainc, gammaincinv, logsumexp, softmax

from epochfit.arrays import Array
from epochfit.interfaces.rendering import render_shapelets
from epochfit.interfaces.sampler import Draws
from epochfit.likelihood.laplace_modes import LinearBlend
from epochfit.likelihood.linearization import Linearization
from epochfit.likelihood.linearized_model import LinearizedModel
from epochfit.likelihood.member import Member, ParameterValues
from epochfit.likelihood.nuisance import one_hot
from epochfit.likelihood.quadratic import Planes
from epochfit.likelihood.unknowns import ParameterBlock, Unknowns
from epochfit.render.products import many_products
from epochfit.shapelets import Basis, ellipse_transform, galaxy_basis, named_basis

# The details' scales in half-light radii, from a nucleus to a halo, and their orders.
SCALES, ORDERS = (0.1, 0.3, 0.8, 2.0, 4.5), (0, 2, 4, 4, 0)
# The values of s, equally likely. A typical spiral has 1.
STRENGTHS = np.geomspace(0.02, 3.0, 30)
# As in the priors of rich bases: a galaxy's bands are much alike.
BAND_CORRELATION = 0.9
# Single precision leaves nothing of details that are this much weaker than the strongest.
ROUNDING = 1e-6
# The cells in which residuals are summed: rings, in deviations of the blurred galaxy; and sectors.
RINGS, SECTORS = np.array([0.7, 1.4, 2.2, 3.2, 5.0]), 6
# Equally likely Sérsic indices of real galaxies: the quantiles of the `sersic` model's prior.
INDICES = np.array([0.49, 0.65, 0.82, 0.99, 1.18, 1.39, 1.64, 1.94, 2.31, 2.8, 3.53, 4.8])
# A galaxy's rank among those follows its bulge's share, with about this scatter.
RANK_SCATTER = 0.3
# A fit is ruled by the light within its reach, taken as between so many radii. A disc ends at 4.
FITTED_RADII = 2.0, 4.0


def is_simple_galaxy(member: Member) -> bool:
    """Whether its model is a profile on one or more ellipses, with no details of its own."""
    return bool(member.model.ellipses) and bool(member.model.flux.all())


def _ellipse(member: Member, pose: ParameterValues) -> Array:
    """(2, 2): the transform of its ellipse, or of the mean of its parts' by their flux."""
    shapes, fluxes = [], []
    for part, places, functions in member.parts or [
        (member, np.arange(len(pose.values)), slice(None))
    ]:
        for first in part.model.ellipses:
            shapes.append(pose.values[places][first : first + 3])
            fluxes.append(np.abs(pose.coefficients[:, functions] @ part.model.flux).sum() + 1e-30)
    return ellipse_transform(*np.average(shapes, axis=0, weights=fluxes)[:, None])[0]


def wing_error(member: Member, pose: ParameterValues, seeing: float) -> float:
    """The fractional error of a bulge and disc's flux from its wings, which it only assumes.

    It is the rms change of the total flux over real profiles that have the same light within its
    radius, and within the part that rules the fit. That part is at least the `seeing`, in arcsec,
    so the error vanishes for a star.
    """
    radius, fluxes = np.sqrt(np.linalg.det(_ellipse(member, pose))), pose.coefficients.sum(axis=0)
    outer = max(np.clip(member.reach / radius, *FITTED_RADII), seeing / radius)
    shares, (scales, _, terms) = fluxes / (fluxes.sum() + 1e-30), named_basis("bulge_disc").packed
    inside = -np.expm1(-0.5 * (outer / scales) ** 2) @ terms[..., 0] @ shares
    # (radius within, each real profile's own radius, index)
    radii = np.divide.outer([1.0, outer], np.geomspace(0.3, 5, 60))[..., None]
    core, within = gammainc(2 * INDICES, gammaincinv(2 * INDICES, 0.5) * radii ** (1 / INDICES))
    matched = within[np.abs(inside * core / within - 0.5).argmin(axis=0), range(len(INDICES))]
    ranks = (np.arange(len(INDICES)) + 0.5) / len(INDICES)
    weights = softmax(-0.5 * ((ranks - shares[0]) / RANK_SCATTER) ** 2)
    return float(np.sqrt(weights @ np.log((inside + 1e-30) / matched) ** 2))


def residual_pattern(linearization: Linearization, index: int) -> float:
    """The significance of any pattern that all the exposures' residuals share around a galaxy.

    It costs a few passes over the pixels, and tells whether a `ModelError` is worth finding.
    """
    member, pose = linearization.members[index], linearization.poses[index]
    view, ellipse = member.placement.view(linearization.stack), _ellipse(member, pose)
    root = np.linalg.cholesky(0.6 * ellipse @ ellipse.T + view.typical_width**2 * np.eye(2))
    offsets = view.offsets().reshape(len(view), 2, -1) - pose.values[:2, None]
    x, y = (np.linalg.inv(root) @ offsets).astype(np.float32).swapaxes(0, 1)
    sector = ((np.arctan2(y, x) / np.pi + 1) * (SECTORS / 2)).astype(int) % SECTORS
    cell = (np.searchsorted(RINGS**2, x * x + y * y) * SECTORS + sector).ravel()
    weighted = linearization.weights * linearization.derivatives[index][:, 0]
    signal, variance = (
        np.bincount(cell, (weighted * image).ravel())
        for image in (linearization.residual, linearization.derivatives[index][:, 0])
    )
    squares = signal[variance > 0] ** 2 / variance[variance > 0]
    return float((squares.sum() - len(squares)) / np.sqrt(2 * len(squares) + 1))


@cache
def _details() -> Basis:
    basis = galaxy_basis(Basis.from_orders(SCALES, ORDERS), circularize=True)
    return basis.combined(np.eye(basis.size)[:, 1:])


def _detail_modes(linearization: Linearization, band: Array, index: int) -> tuple[Array, Array]:
    """One galaxy's details (exposure, image, pixel), and their mix (exposure, mode, image)."""
    member, pose, (scales, orders, terms) = (
        linearization.members[index],
        linearization.poses[index],
        _details().packed,
    )
    ellipse = pose.values[None, None, :2], _ellipse(member, pose)[None]
    view, packed = member.placement.view(linearization.stack), (scales, orders, terms[None])
    images = render_shapelets(view, *ellipse, packed)[:, 0]
    in_band = one_hot(band)
    flux = pose.coefficients @ member.model.flux @ in_band / in_band.sum(axis=0)
    root = np.linalg.cholesky(BAND_CORRELATION + (1 - BAND_CORRELATION) * np.eye(len(flux)))
    return images, np.kron((flux[:, None] * root)[band, :, None], np.eye(images.shape[1]))


@dataclass(frozen=True, eq=False)
class ModelError:
    """Independent ways in which a fit may be wrong, each at one deviation."""

    points: Array
    """(way, dimension)."""
    coefficients: Array
    """(way, coefficient)."""
    log_odds: float
    """Those of a misfit against none, for the galaxy that shows one most clearly."""

    @classmethod
    def of(
        cls, unknowns: Unknowns, linearized: LinearizedModel, point: Array, galaxies: Sequence[int]
    ) -> Self:
        """That of every member, from the misfits of the `galaxies`. `point` is the fiducial one."""
        linearization, blend = linearized.linearization, LinearBlend(unknowns, linearized, point)
        own, start = blend.band_modes()
        details = [_detail_modes(linearization, unknowns.band, index) for index in galaxies]
        images = np.concatenate([linearized.images, *(images for images, _ in details)], axis=1)
        mixes = [np.concatenate(own, axis=1), *(mix for _, mix in details)]
        mix = np.array([block_diag(*blocks) for blocks in zip(*mixes, strict=True)])
        precision, slope = _normal_equations(linearization, images, mix)

        n, ways, log_odds = len(start), [], -np.inf
        covariance = np.linalg.inv(precision[:n, :n] + np.eye(n))
        ends = np.cumsum([n, *(mix.shape[1] for _, mix in details)])
        for modes in map(slice, ends, ends[1:]):
            response = precision[modes, :n] @ covariance
            left = precision[modes, modes] - response @ precision[:n, modes]
            root, odds = _misfit(left, slope[modes] - response @ (slope[:n] - start))
            ways.append(root.T @ response)
            log_odds = max(log_odds, odds)
        points, coefficients = blend.as_unknowns(own, np.vstack(ways))
        unseen = np.vstack([_unseen_light(unknowns, linearized, index) for index in galaxies])
        points = np.vstack([points, np.zeros((len(unseen), unknowns.dimension))])
        return cls(points, np.vstack([coefficients, unseen]), log_odds)

    def flux_share(self, unknowns: Unknowns, index: int, coefficients: Array) -> float:
        """The error of one member's flux, over the flux of its `coefficients`, in all blocks."""
        slot = unknowns.slots[index]
        flux = np.tile(slot.layout.flux, slot.layout.shape[0])
        error = np.linalg.norm(self.coefficients[:, slot.coefficients] @ flux)
        return float(error / (abs(coefficients[slot.coefficients] @ flux) + 1e-30))

    def added_to(self, unknowns: Unknowns, draws: Draws, rng: np.random.Generator) -> Draws:
        """The draws, each moved at random, and kept within their priors."""
        deviates = rng.standard_normal((len(draws), len(self.points)))
        deviates -= deviates.mean(axis=0)
        moved = draws.coefficients + (deviates @ self.coefficients)[:, None]
        for slot, values in zip(unknowns.slots, unknowns.values(draws.points[:1]), strict=True):
            blocks = moved[..., slot.coefficients].reshape(*moved.shape[:2], *slot.layout.shape)
            kept = _with_positive_amplitudes(slot, values, blocks)
            moved[..., slot.coefficients] = kept.reshape(*moved.shape[:2], -1)
        return Draws(draws.points + deviates @ self.points, draws.log_posterior, moved)


def _unseen_light(unknowns: Unknowns, linearized: LinearizedModel, index: int) -> Array:
    """(function, coefficient): the error of each function's light beyond the pixels.

    Only a profile that is known to be wrong speaks for that. The more of it there is, the less sure
    it is: a halo that has half of its flux there may be an error of the sky.
    """
    slot, linearization = unknowns.slots[index], linearized.linearization
    region = linearization.stack.region.reshape(len(linearization.stack), -1, 1).astype(np.float32)
    seen = (linearized.images[:, linearized.functions[index]] @ region).max(axis=(0, 2))
    first = np.unique(unknowns.band, return_index=True)[1]
    blocks = slice(None) if slot.layout.per_exposure else first[slot.bands]
    errors = (
        linearization.poses[index].coefficients[blocks]
        * (1 - seen / slot.layout.flux).clip(0, 1) ** 2
    )
    ways = np.zeros((len(seen), unknowns.slots[-1].coefficients.stop))
    ways[:, slot.coefficients] = (np.eye(len(seen))[:, None] * errors).reshape(len(seen), -1)
    return ways


def _with_positive_amplitudes(slot: ParameterBlock, values: Array, blocks: Array) -> Array:
    """`blocks` (draw, inner, block, coefficient), reflected at 0 where the prior ends there.

    A bulge and a disc may move far in opposite ways, so their sum is kept as it was.
    """
    layout = slot.layout
    lower = slot.prior.stand_in(layout, values, np.ones((1, len(layout.bands)))).lower
    positive = np.broadcast_to(lower, (1, *layout.shape))[0] == 0
    reflected = np.abs(blocks)
    if not layout.per_exposure:
        before, after = (np.abs(own * positive @ layout.flux) for own in (blocks, reflected))
        reflected *= (before / (after + 1e-300))[..., None]
    return np.where(positive, reflected, blocks)


def _normal_equations(
    linearization: Linearization, images: Array, mix: Array
) -> tuple[Array, Array]:
    """The curvature and the slope of ln L in some modes, with the calibrations integrated out."""
    sums, blocks = (
        many_products(images, linearization.weights, linearization.images),
        np.arange(len(images)),
    )
    planes = Planes.for_least_squares(linearization, 0.0)
    planes.add(sums, blocks, total := planes.empty(1, blocks, images.shape[1]))
    coupling, products = (mix @ total.coupling[0]).sum(axis=0), sums[1][0]
    precision = np.tensordot(mix @ total.precision[0], mix, ((0, 2), (0, 2)))
    slope = mix @ (products @ linearization.best_residual_mix[..., None])
    return precision - coupling @ coupling.T, slope.sum(axis=(0, 2))


def _misfit(precision: Array, slope: Array) -> tuple[Array, float]:
    """A root (detail, way) of ⟨d dᵀ⟩, and the log odds of a misfit, from the details' ln L."""
    curvature, axes = np.linalg.eigh(precision)
    measured = curvature > ROUNDING * curvature[-1]
    curvature, slope = curvature * measured, slope @ axes * measured
    variance = 1 / (curvature + STRENGTHS[:, None] ** -2)
    log_evidence = 0.5 * (variance * slope**2 + np.log(variance / STRENGTHS[:, None] ** 2)).sum(1)
    variance = softmax(log_evidence) @ variance
    root = np.column_stack([variance * slope, np.diag(np.sqrt(variance))])
    return axes @ root, float(logsumexp(log_evidence) - np.log(len(STRENGTHS)))
