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
from epochfit.inference.unknowns import Unknowns
from epochfit.kernels.normal import draw_bounded, draw_normal, marginal_moments
from epochfit.likelihood.quadratic import Quadratic

# Inner draws that are kept for each outer draw.
KEPT = 2
# The power of the quantiles that leaves such a peak's weights with a finite variance.
CROWDING = 1.7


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
) -> tuple[Array, Array]:
    """Log weights (draw, inner), whose mean exponential is ∫ L p dα, and the draws (draw,
    inner, coefficient). Without `rng` there is one draw, at the medians: a smooth estimate."""
    size, count = len(quadratic.constant), unknowns.particles if rng else 1
    own = _own_normals(unknowns, quadratic, values) if unknowns.own_columns else None
    likelihood = unknowns.shared_likelihood(*_eliminate(unknowns, quadratic, own))
    shared, log_density = np.zeros((size, count, 0)), np.zeros((size, count))
    if unknowns.size:
        shared, log_density = _draw_shared(unknowns, likelihood, values, count, rng)
    blocks = unknowns.to_blocks(shared)
    if own:
        log_density += _draw_own(unknowns, quadratic, own, blocks, rng)
    log_weights = quadratic.at(blocks) - log_density
    coefficients = unknowns.from_blocks(blocks)
    for slot, point, drawn in zip(unknowns.slots, values, coefficients, strict=True):
        flat = drawn.reshape(-1, *slot.layout.shape)
        log_prior = slot.prior.log_density(slot.layout, np.repeat(point, count, axis=0), flat)
        log_weights += log_prior.reshape(size, count)
    return log_weights, np.concatenate(coefficients, axis=2)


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


def _rough_flux(precision: Array, information: Array) -> Array:
    """Each coefficient's size if it were alone: always positive, and 2σ where it is unseen."""
    diagonal = np.maximum(np.diagonal(precision, axis1=-2, axis2=-1), 1e-26)
    return np.abs(information) / diagonal + 2 / np.sqrt(diagonal)


def _with_stand_ins(
    unknowns: Unknowns, likelihood: tuple[Array, Array], values: Sequence[Array], flux: Array
) -> Normal:
    """The shared coefficients' likelihood times their stand-ins at `flux` (draw, set)."""
    precision, information = likelihood[0].copy(), likelihood[1].copy()
    mean, sigma, lower, upper = np.empty((4, *information.shape))
    ceiling = np.full(unknowns.size, np.inf)
    for slot, point in zip(unknowns.slots, values, strict=True):
        if slot.layout.per_exposure:
            continue
        stand_in, at = slot.prior.stand_in(slot.layout, point, flux[:, slot.sets]), slot.places
        mean[:, at], sigma[:, at] = stand_in.mean, stand_in.sigma
        lower[:, at], upper[:, at] = stand_in.lower, stand_in.upper
        if (least := slot.layout.flux[slot.layout.flux != 0].min()) > 0:
            # A hair inside, so that rounding leaves no draw outside the prior.
            ceiling[at] = (1 - 1e-6) * stand_in.flux_max / least
        if stand_in.precision is not None:
            at = at.ravel()
            precision[:, at[:, None], at] += stand_in.precision
            information[:, at] += (stand_in.precision @ mean[:, at, None])[..., 0]
    np.einsum("dii->di", precision)[...] += sigma**-2
    return Normal(precision, information + mean / sigma**2, lower, upper, ceiling)


def _draw_shared(
    unknowns: Unknowns,
    likelihood: tuple[Array, Array],
    values: Sequence[Array],
    count: int,
    rng: np.random.Generator | None,
) -> tuple[Array, Array]:
    """Draws (draw, inner, unknown) and their log density."""
    details, to_flux = unknowns.details, unknowns.to_flux
    flux = _rough_flux(*likelihood)[:, details:] @ (to_flux / np.count_nonzero(to_flux, axis=0))
    for _ in range(2 if unknowns.needs_refinement else 1):
        normal = _with_stand_ins(unknowns, likelihood, values, np.abs(flux))
        mean, covariance = marginal_moments(normal.precision, normal.information, len(to_flux))
        spread = _flux_spread(covariance, to_flux)
        flux = np.abs(mean @ to_flux) + 2 * spread
    if details:
        mean, covariance = _with_pull(unknowns, likelihood, values, mean, covariance)
    bounds = normal.lower[:, details:].copy(), normal.upper[:, details:].copy()
    # Several amplitudes whose sum may be near 0 have a prior that peaks sharply there.
    faint = (mean @ to_flux < 3 * spread) & (unknowns.mixed if rng else False)
    powers = np.where(faint[:, unknowns.sets], CROWDING, 1.0)
    uniforms = _uniforms(rng, (len(mean), 2 * len(to_flux), count), stratified=len(to_flux))
    amplitudes, log_density = draw_bounded(
        mean,
        covariance,
        *bounds,
        normal.ceiling[details:],
        unknowns.sets,
        np.ascontiguousarray(powers),
        uniforms,
        rng is None,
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


def _flux_spread(covariance: Array, to_flux: Array) -> Array:
    return np.sqrt(np.abs(np.einsum("dis,is->ds", covariance @ to_flux, to_flux)))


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
        flux = np.maximum(np.abs(mean @ to_flux), 2 * _flux_spread(covariance, to_flux))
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


def _uniforms(
    rng: np.random.Generator | None, shape: tuple[int, ...], stratified: int = 0
) -> Array:
    """Numbers in (0, 1). The first `stratified` rows of each draw form a Latin hypercube."""
    if rng is None:
        return np.full(shape, 0.5)
    uniforms = rng.random(shape)
    if stratified:
        strata = np.broadcast_to(np.arange(shape[2]), (shape[0], stratified, shape[2]))
        uniforms[:, :stratified] += rng.permuted(strata, axis=2)
        uniforms[:, :stratified] /= shape[2]
    return uniforms.clip(1e-15, 1 - 1e-15)


@dataclass(frozen=True, eq=False)
class _Own:
    """Each exposure's own coefficients, (draw, exposure, ...), with the shared ones at 0."""

    mean: Array
    covariance: Array
    lower: Array
    upper: Array


def _own_normals(unknowns: Unknowns, quadratic: Quadratic, values: Sequence[Array]) -> _Own:
    first = unknowns.shared_columns
    precision = quadratic.precision[:, :, first:, first:].copy()
    information = quadratic.information[:, :, first:]
    rough = _rough_flux(precision, information)
    mean, sigma, lower, upper = np.empty((4, *information.shape))
    for slot, point in zip(unknowns.slots, values, strict=True):
        if slot.layout.per_exposure:
            at = np.s_[..., slot.columns.start - first : slot.columns.stop - first]
            weights = np.abs(slot.layout.flux) / np.count_nonzero(slot.layout.flux)
            stand_in = slot.prior.stand_in(slot.layout, point, rough[at] @ weights)
            if stand_in.precision is not None:
                raise ValueError(f"prior '{slot.prior.name}' cannot tie exposures together")
            mean[at], sigma[at] = stand_in.mean, stand_in.sigma
            lower[at], upper[at] = stand_in.lower, stand_in.upper
    np.einsum("deii->dei", precision)[...] += sigma**-2
    n = unknowns.own_columns
    centre, covariance = marginal_moments(
        precision.reshape(-1, n, n), (information + mean / sigma**2).reshape(-1, n), n
    )
    return _Own(centre.reshape(mean.shape), covariance.reshape(precision.shape), lower, upper)


def _eliminate(unknowns: Unknowns, quadratic: Quadratic, own: _Own | None) -> tuple[Array, Array]:
    """The shared columns' precision and information in each band, the own ones integrated out."""
    if own is None:
        return quadratic.precision, quadratic.information
    n = unknowns.shared_columns
    cross = quadratic.precision[:, :, :n, n:]
    precision = quadratic.precision[:, :, :n, :n] - cross @ own.covariance @ cross.mT
    information = quadratic.information[:, :, :n] - (cross @ own.mean[..., None])[..., 0]
    in_band = (unknowns.band == np.arange(unknowns.band.max() + 1)[:, None]).astype(float)
    return np.einsum("be,deij->dbij", in_band, precision), in_band @ information


def _draw_own(
    unknowns: Unknowns,
    quadratic: Quadratic,
    own: _Own,
    blocks: Array,
    rng: np.random.Generator | None,
) -> Array:
    """Fill in the own columns of `blocks`, and return their log density (draw, inner)."""
    first, n = unknowns.shared_columns, unknowns.own_columns
    size, exposures, count, _ = blocks.shape
    pull = blocks[..., :first] @ quadratic.precision[:, :, :first, first:] @ own.covariance
    fixed = own.covariance.reshape(-1, n, n), own.lower.reshape(-1, n), own.upper.reshape(-1, n)
    log_density = np.empty((size, count))
    for i in range(count):
        mean = (own.mean - pull[:, :, i]).reshape(-1, n)
        uniforms = _uniforms(rng, (len(mean), 2 * n, 1))
        drawn, density = draw_bounded(
            mean,
            *fixed,
            np.full(n, np.inf),
            np.zeros(n, int),
            np.ones(mean.shape),
            uniforms,
            rng is None,
        )
        blocks[:, :, i, first:] = drawn.reshape(size, exposures, n)
        log_density[:, i] = density.reshape(size, exposures).sum(axis=1)
    return log_density
