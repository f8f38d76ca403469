"""Where the optimiser starts: at the scene's best fit, or at the best of a model's own guesses."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import combinations

import numpy as np
from scipy.linalg import block_diag

from epochfit.arrays import Array
from epochfit.inference.problem import Problem
from epochfit.interfaces.sampler import Peak
from epochfit.likelihood.exposures import ExposureLikelihood
from epochfit.likelihood.peaks import FIRST_WIDTH
from epochfit.likelihood.posterior import Posterior
from epochfit.likelihood.unknowns import ParameterBlock, Unknowns
from epochfit.scene.profiles import POSITION, SHAPE, is_in_the_scene, own_profile

# Steps along each parameter, in deviations of its prior, that get a model off a point of symmetry.
NUDGES = np.outer([1, -1], [0.1, 0.3, 1.0]).ravel()
# The scene's values are followed this many deviations out into a model's own prior.
FURTHEST = 5.0


@dataclass(frozen=True, eq=False)
class Found:
    """One member's part of a peak."""

    point: Array
    covariance: Array
    coefficients: Array


@dataclass(frozen=True, eq=False)
class Start:
    """Where one hypothesis starts."""

    unknowns: Unknowns
    peak: Peak
    """A mere guess."""
    coefficients: Array
    guesses: "Guesses | None" = None

    @classmethod
    def joined(cls, unknowns: Unknowns, found: Sequence[Found]) -> "Start":
        """From each member's own part."""
        point, blocks = np.concatenate([own.point for own in found]), [f.covariance for f in found]
        covariance = blocks[0] if len(blocks) == 1 else block_diag(*blocks)
        peak = Peak(point, covariance, np.nan, converged=False)
        return cls(unknowns, peak, np.concatenate([own.coefficients for own in found]))


@dataclass(frozen=True, eq=False)
class Guesses:
    """A lone member's guesses, under which secondary modes may lie."""

    posterior: Posterior
    """On the likelihood about an empty sky."""
    points: Array
    """(guess, dimension)."""
    heights: Array

    def beside(self, found: Peak) -> tuple[Peak, Array, Array]:
        """The peak that was `found`, as this posterior has it; and the guesses and their heights.

        A model of its own kind may look the same with its parameters negated, so that is one more.
        """
        mirrored = found.point.copy()
        mirrored[2 : len(self.posterior.unknowns.slots[0].layout.parameters)] *= -1
        height, *more = self.posterior.heights(np.array([found.point, mirrored]))
        points, heights = np.vstack([self.points, mirrored]), np.append(self.heights, more)
        return Peak(found.point, found.covariance, height), points, heights


def find_start(problem: Problem, unknowns: Unknowns, known: Sequence[Found | None]) -> Start:
    """Each member starts where it is `known` to be, or else where the scene has it. One that is
    unlike the scene tries its model's guesses in turn, with the others held."""
    slots, scene = unknowns.slots, problem.setup.scene.fits
    found = [
        own or _in_the_scene(problem, unknowns, s) for own, s in zip(known, slots, strict=True)
    ]
    start = Start.joined(unknowns, found)
    two_peaks = len(slots) == 1 and np.isfinite(scene.second_peak[_place(problem, slots[0]), 0])
    searching = [
        slot
        for slot, own in zip(slots, known, strict=True)
        if not own and (two_peaks or slot.has_own or not is_in_the_scene(slot.member.model))
    ]
    if not searching:
        return start
    posterior = Posterior(
        unknowns, ExposureLikelihood(problem.empty, unknowns.members, problem.band)
    )
    point, tried = start.peak.point.copy(), []
    for slot in searching:
        for guesses in _rounds_of_guesses(problem, posterior, slot, point):
            tried.append((guesses, posterior.heights(guesses)))
            point[:] = guesses[tried[-1][1].argmax()]
    peak = Peak(point, start.peak.covariance, np.nan, converged=False)
    points, heights = (np.concatenate(arrays) for arrays in zip(*tried, strict=True))
    lone = len(slots) == 1 and (two_peaks or not is_in_the_scene(slots[0].member.model))
    guessed = Guesses(posterior, points, heights) if lone else None
    return Start(unknowns, peak, posterior.median(point)[0], guessed)


def _place(problem: Problem, slot: ParameterBlock) -> int:
    return int(problem.places[problem.cutout.placements.index(slot.member.centre)])


def _in_the_scene(problem: Problem, unknowns: Unknowns, slot: ParameterBlock) -> Found:
    """A member with the scene's position, ellipse and flux, as far as its model has those."""
    known, place, model = problem.setup.scene, _place(problem, slot), slot.member.model
    scene, profile, count = known.fits, known.profiles[place], len(model.parameters)
    own, has_profile = scene.values[place], own_profile(model) is profile
    values = unknowns.space.to_values(np.zeros(unknowns.dimension))
    taken = values[slot.dimensions]
    taken[POSITION] = own[POSITION]
    for first in model.ellipses:
        taken[first : first + 3] = own[2:5]
    carries = slot.layout.flux != 0
    shares = np.divide(
        1 / carries.sum(), slot.layout.flux, out=np.zeros(len(carries)), where=carries
    )
    if has_profile and count > SHAPE:
        taken[SHAPE] = np.exp(own[SHAPE])
    elif has_profile and len(shares) == 2:
        shares[:] = 1 - own[SHAPE], own[SHAPE]
    point = unknowns.space.to_points(values)[slot.dimensions].clip(-FURTHEST, FURTHEST)
    covariance = FIRST_WIDTH**2 * np.eye(len(point))
    if is_in_the_scene(model):
        scales = np.array([*(p.sigma for p in slot.parameters[: min(count, SHAPE)]), profile.sigma])
        precision = scene.value_precision(place)[:count, :count] * np.outer(*[scales[:count]] * 2)
        covariance[:count, :count] = np.linalg.inv(precision + np.eye(count))
    bands = np.array([*map(known.bands.index, slot.layout.bands)])
    flux = scene.flux[place, bands]
    if slot.layout.per_exposure:
        flux = scene.on_exposures(place, problem.stack.exposures, bands)[0]
    return Found(point, covariance, np.outer(flux, shares).ravel())


def _rounds_of_guesses(
    problem: Problem, posterior: Posterior, slot: ParameterBlock, point: Array
) -> Iterator[Array]:
    """Each round starts from `point`, which the caller moves to the best of the last."""
    model, first = slot.member.model, slot.dimensions.start
    if slot.has_own:
        yield own_guesses(posterior, slot, point)
    if np.isfinite(other := problem.setup.scene.fits.second_peak[_place(problem, slot)]).all():
        yield np.vstack([point, _replaced(posterior, point, first, other[None])])
    if is_in_the_scene(model):
        return
    yield np.vstack([point, _replaced(posterior, point, first, _guesses(problem, posterior, slot))])
    if _has_own_kind(slot):
        axes = np.eye(len(point))[slot.dimensions][2 : len(slot.layout.parameters)]
        yield np.vstack([point, *(point + step * axes for step in NUDGES)])
    if slot.has_own:
        yield own_guesses(posterior, slot, point)


def _guesses(problem: Problem, posterior: Posterior, slot: ParameterBlock) -> Array:
    """A model guesses as if it were alone. What it sees nearer to another member is that one's
    light, so such a guess goes back to the listed position."""
    place = slot.member.placement
    guesses = np.array(slot.member.model.start(place.view(problem.stack)), float)
    listed = np.array([member.placement.offset for member in posterior.unknowns.members])
    distances = np.linalg.norm(guesses[:, None, :2] + place.offset - listed, axis=2)
    guesses[distances.min(axis=1) < np.linalg.norm(guesses[:, :2], axis=1) - 1e-9, :2] = 0.0
    return guesses


def _has_own_kind(slot: ParameterBlock) -> bool:
    """Whether a model has a parameter, beyond a position and the usual ellipses, that may have a
    point of symmetry. One that is log-normal is positive, and has none."""
    parameters = slot.layout.parameters
    others = sum(parameter.within != "lognormal" for parameter in parameters[2:])
    return others > 3 * len(slot.member.model.ellipses)


def _replaced(posterior: Posterior, point: Array, first: int, values: Array) -> Array:
    """Copies of `point` whose parameters from `first` on are each row of `values`."""
    space, changed = posterior.unknowns.space, slice(first, first + values.shape[1])
    copies, points = (np.tile(row, (len(values), 1)) for row in (space.to_values(point), point))
    copies[:, changed] = values
    points[:, changed] = space.to_points(copies)[:, changed]
    return points


def own_guesses(
    posterior: Posterior, slot: ParameterBlock, point: Array, coefficients: Array | None = None
) -> Array:
    """Guesses at the prior's own parameters, from the fluxes that the pixels alone suggest. With
    the `coefficients` of a fit, the other members' light is allowed for."""
    unknowns = posterior.unknowns
    values = unknowns.model_values(unknowns.values(point[None]))
    quadratic, own = posterior.likelihood.quadratic(values), slot.columns
    information, precision = quadratic.information[0, :, own], quadratic.precision[0, :, own, own]
    if coefficients is not None:
        blocks = unknowns.blocks_of(coefficients[None, None])
        others = blocks[0, :, 0].copy()
        others[:, own] = 0.0
        information = information - np.vecdot(quadratic.precision[0, :, own], others[:, None])
        information += quadratic.coupling[0, :, own] @ quadratic.absorbed(blocks)[0, 0]
    shape = slot.layout.flux / np.square(slot.layout.flux).sum()
    signal, weight = information @ shape, precision @ shape @ shape
    if not slot.layout.per_exposure:
        band = unknowns.band if unknowns.own_columns else np.arange(len(signal))
        signal, weight = (np.bincount(band, sums)[slot.bands] for sums in (signal, weight))
    flux = signal / np.maximum(weight, 1e-3 * np.median(weight) + 1e-200)
    first = slot.dimensions.start + len(slot.layout.parameters)
    return _replaced(posterior, point, first, slot.prior.start(slot.layout, flux))


def uncrossed(unknowns: Unknowns, point: Array, coefficients: Array) -> tuple[Array, Array] | None:
    """A fit with like members exchanged, if some have taken each other's light; else None.

    The pixels cannot tell such members apart. The priors of their positions can.
    """
    values, coefficients, crossed = unknowns.space.to_values(point), coefficients.copy(), False
    for a, b in combinations(unknowns.slots, 2):
        if (
            a.member.model is b.member.model
            and a.prior is b.prior
            and a.parameters == b.parameters
            and a.layout.bands == b.layout.bands
        ):
            first, second = values[a.dimensions].copy(), values[b.dimensions].copy()
            apart = b.member.placement.offset - a.member.placement.offset
            if (second[:2] + apart - first[:2]) @ apart < 0:
                first[:2], second[:2] = first[:2] - apart, second[:2] + apart
                values[a.dimensions], values[b.dimensions], crossed = second, first, True
                own, other = a.coefficients, b.coefficients
                coefficients[own], coefficients[other] = (
                    coefficients[other].copy(),
                    coefficients[own].copy(),
                )
    return (unknowns.space.to_points(values), coefficients) if crossed else None
