"""The inner stage: integrates over the coefficients α at fixed φ, and draws from them.

Draws come from the likelihood times a Gaussian stand-in for the prior, q, and are weighted by
L(α) p(α) / q(α). Amplitudes (the coefficients that carry flux) come first, within their bounds;
then the details, whose prior scales with the flux just drawn; then each exposure's own
coefficients, which are independent once the shared ones are known.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from epochfit.arrays import Array
from epochfit.interfaces.weights import uniforms
from epochfit.likelihood.by_part import by_part
from epochfit.likelihood.per_exposure import OwnNormals
from epochfit.likelihood.quadratic import Quadratic
from epochfit.likelihood.unknowns import Unknowns
from epochfit.render.amplitudes import (
    flux_moments,
    multiply_by_normals,
    quadratic_form,
    rough_fluxes,
)
from epochfit.render.normal import draw_bounded, draw_normal, marginal_moments

# Inner draws that are kept for each outer draw.
KEPT = 2
# The power of the quantiles that leaves such a peak's weights with a finite variance.
CROWDING = 1.7
# Keeps functions that the data cannot tell apart from making a matrix singular, even if its sums
# were made in single precision.
RIDGE = 1e-5


@dataclass(frozen=True, eq=False)
class Normal:
    """A batch of normals in information form, with bounds."""

    precision: Array
    information: Array
    lower: Array
    upper: Array
    ceiling: Array
    """(unknown,): a bound on the sum of the amplitudes of each one's set."""


def integrate(
    unknowns: Unknowns,
    quadratic: Quadratic,
    values: Sequence[Array],
    rng: np.random.Generator | None,
    smooth: bool = False,
) -> tuple[Array, Array]:
    """Log weights (draw, inner), whose mean exponential is ∫ L p dα, and the draws (draw,
    inner, coefficient). Without `rng` there is one draw, at the medians. To be `smooth`, every
    row then takes its amplitudes in the order that suits the first."""
    if parts := by_part(unknowns):
        arguments = parts.unknowns, quadratic.columns(parts.columns), parts.values(values)
        log_weights, coefficients = integrate(*arguments, rng, smooth)
        return log_weights, coefficients.take(parts.coefficients, axis=2)
    size, count = len(quadratic.constant), unknowns.particles if rng else 1
    if unknowns.own_columns:
        own = OwnNormals.of(unknowns, quadratic, values)
        likelihood = unknowns.shared_likelihood(own.eliminated)
        shared, log_density = np.zeros((size, count, 0)), np.zeros((size, count))
        if unknowns.size:
            shared, log_density = _draw_shared(unknowns, likelihood, values, count, rng, smooth)
        blocks = unknowns.to_blocks(shared)
        log_density += own.draw(blocks, rng)
        log_weights, coefficients = quadratic.at(blocks), unknowns.from_blocks(blocks)
    else:
        likelihood = unknowns.shared_likelihood(quadratic)
        shared, log_density = _draw_shared(unknowns, likelihood, values, count, rng, smooth)
        log_weights = quadratic_form(*likelihood, shared) + quadratic.constant[:, None]
        coefficients = shared.take(unknowns.places, axis=2)
    log_weights -= log_density
    for slot, point in zip(unknowns.slots, values, strict=True):
        drawn = coefficients[..., slot.coefficients].reshape(-1, *slot.layout.shape)
        log_prior = slot.prior.log_density(slot.layout, point.repeat(count, axis=0), drawn)
        log_weights += log_prior.reshape(size, count)
    return log_weights, coefficients


def keep(log_weights: Array, coefficients: Array, rng: np.random.Generator) -> tuple[Array, Array]:
    """The log of each row's mean weight, and `KEPT` of its draws, resampled to equal weights."""
    top = log_weights.max(axis=1, keepdims=True)
    possible = np.isfinite(top)
    weights = np.exp(np.where(possible, log_weights, 0.0) - np.where(possible, top, 0.0))
    reached = np.cumsum(weights, axis=1)
    marks = (np.arange(KEPT) + rng.random((len(top), 1))) / KEPT * reached[:, -1:]
    chosen = (reached[:, None, :-1] <= marks[:, :, None]).sum(axis=2)
    log_mean = top[:, 0] + np.log(reached[:, -1] / log_weights.shape[1])
    return log_mean, coefficients[np.arange(len(top))[:, None], chosen]


def _first_flux(unknowns: Unknowns, precision: Array, information: Array) -> Array:
    """(draw, set): a positive guess at each flux, at which to ask for the stand-ins."""
    rough, to_flux = rough_fluxes(precision, information, unknowns.flux_shares), unknowns.to_flux
    if len(unknowns.slots) == 1 and unknowns.size == rough.shape[1]:
        return rough
    # A bright source's zero point takes up the very sum of functions that fits it, so that each
    # one alone seems faint. Together they give at least this much.
    ridged = precision * (1 + RIDGE * np.eye(unknowns.size)) + 1e-100 * np.eye(unknowns.size)
    flux, spread = flux_moments(*marginal_moments(ridged, information, len(to_flux)), to_flux)
    return np.fmax(rough, np.abs(flux) - 3 * spread)


def _with_stand_ins(
    unknowns: Unknowns, likelihood: tuple[Array, Array], values: Sequence[Array], flux: Array
) -> Normal:
    """The shared coefficients' likelihood times their stand-ins at `flux` (draw, set)."""
    precision, information = likelihood[0].copy(), likelihood[1].copy()
    mean, sigma, lower, upper = np.empty((4, *information.shape))
    ceiling = np.empty(unknowns.size)
    for slot, point in zip(unknowns.slots, values, strict=True):
        if slot.layout.per_exposure:
            continue
        stand_in, at = slot.prior.stand_in(slot.layout, point, flux[:, slot.sets]), slot.places
        mean[:, at], sigma[:, at] = stand_in.mean, stand_in.sigma
        lower[:, at], upper[:, at] = stand_in.lower, stand_in.upper
        # A hair inside, so that rounding leaves no draw outside the prior.
        least = slot.least_flux
        ceiling[at] = (1 - 1e-6) * stand_in.flux_max / least if least > 0 else np.inf
        if stand_in.precision is not None:
            at = at.ravel()
            precision[:, at[:, None], at] += stand_in.precision
            information[:, at] += (stand_in.precision @ mean[:, at, None])[..., 0]
    multiply_by_normals(precision, information, mean, sigma)
    return Normal(precision, information, lower, upper, ceiling)


def _draw_shared(
    unknowns: Unknowns,
    likelihood: tuple[Array, Array],
    values: Sequence[Array],
    count: int,
    rng: np.random.Generator | None,
    smooth: bool,
) -> tuple[Array, Array]:
    """Draws (draw, inner, unknown) and their log density."""
    details, to_flux = unknowns.details, unknowns.to_flux
    flux = _first_flux(unknowns, *likelihood)
    for refinements in range(unknowns.needs_refinement, -1, -1):
        normal = _with_stand_ins(unknowns, likelihood, values, flux)
        mean, covariance = marginal_moments(normal.precision, normal.information, len(to_flux))
        flux, spread = flux_moments(mean, covariance, to_flux)
        flux = np.abs(flux) + 2 * spread if refinements else flux
    if details:
        mean, covariance = _with_pull(unknowns, likelihood, values, mean, covariance)
    powers = np.ones(mean.shape)
    if rng and unknowns.mixed.any():
        # Several amplitudes whose sum may be near 0 have a prior that peaks sharply there.
        powers[((mean @ to_flux < 3 * spread) & unknowns.mixed)[:, unknowns.sets]] = CROWDING
    amplitudes, log_density = draw_bounded(
        mean,
        covariance,
        np.ascontiguousarray(normal.lower[:, details:]),
        np.ascontiguousarray(normal.upper[:, details:]),
        normal.ceiling[details:],
        unknowns.sets,
        powers,
        uniforms(rng, (len(mean), 2 * len(to_flux), count), stratified=len(to_flux)),
        smooth,
    )
    if not details:
        return amplitudes, log_density
    drawn = []
    for i in range(count):
        flux = np.maximum(np.abs(amplitudes[:, i] @ to_flux), 1e-30)
        normal = _with_stand_ins(unknowns, likelihood, values, flux)
        pull = (normal.precision[:, :details, details:] @ amplitudes[:, i, :, None])[..., 0]
        deviates = rng.standard_normal(pull.shape) if rng else np.zeros(pull.shape)
        precision = np.ascontiguousarray(normal.precision[:, :details, :details])
        rest, density = draw_normal(precision, normal.information[:, :details] - pull, deviates)
        drawn.append(rest)
        log_density[:, i] += density
    return np.concatenate([np.stack(drawn, axis=1), amplitudes], axis=2), log_density


def _with_pull(
    unknowns: Unknowns,
    likelihood: tuple[Array, Array],
    values: Sequence[Array],
    mean: Array,
    covariance: Array,
) -> tuple[Array, Array]:
    """The amplitudes' moments, with the pull of the details: large ones ask for a large flux.

    The prior of n details scales with the flux F, so its integral has the slope (⟨χ²⟩ − n) / F.
    """
    n, to_flux, owner = unknowns.details, unknowns.to_flux, unknowns.detail_sets
    for _ in range(2):
        flux, spread = flux_moments(mean, covariance, to_flux)
        flux = np.maximum(np.abs(flux), 2 * spread)
        normal = _with_stand_ins(unknowns, likelihood, values, flux)
        centre, joint = marginal_moments(normal.precision, normal.information, unknowns.size)
        prior = (normal.precision - likelihood[0])[:, :n, :n]
        square = (centre[:, :n] * (prior @ centre[:, :n, None])[..., 0]) @ owner
        unmeasured = ((prior * joint[:, :n, :n]).sum(axis=2) - 1) @ owner
        slope, stiffness = (square + unmeasured) / flux, square.clip(0) / flux**2
        precision = np.linalg.inv(joint[:, n:, n:])
        information = (precision @ centre[:, n:, None])[..., 0]
        information += (slope + stiffness * flux) @ to_flux.T
        precision += to_flux * stiffness[:, None] @ to_flux.T
        mean, covariance = marginal_moments(precision, information, len(to_flux))
    return mean, covariance
