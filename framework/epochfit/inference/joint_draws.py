"""The draws of a whole group under one hypothesis, from those of its parts."""

from dataclasses import dataclass, replace

import numpy as np

from epochfit.arrays import Array
from epochfit.inference.best_fit import Fit
from epochfit.inference.group import Fitted
from epochfit.inference.sampling import Outcome, Regime
from epochfit.inference.search import present_in, slot_of
from epochfit.inference.thresholds import THRESHOLDS
from epochfit.interfaces.sampler import Draws
from epochfit.interfaces.weights import effective_size, resample
from epochfit.interfaces.wrappers import Hypothesis
from epochfit.likelihood.laplace_modes import LinearBlend
from epochfit.likelihood.pairing import pair_up
from epochfit.likelihood.unknowns import Unknowns

# A hypothesis that trails the best by this much in ln Z is worth no fit of the whole group.
UNLIKELY = 5.0


@dataclass(frozen=True, eq=False)
class JointDraws:
    """Rows that all the members share."""

    weights: Array
    draws: dict[Hypothesis, Draws]
    """By what the hypothesis says of each part."""


def joint_draws(result: Fitted, hypothesis: Hypothesis, rng: np.random.Generator) -> JointDraws:
    """Parts that were sampled apart are resampled to equal weights. Their positions and fluxes are
    then given the correlations of the whole group's best fit, unless that is of no use."""
    owns = [own for part in result.parts.each if any(own := part.own(hypothesis))]
    outcomes = {own: result.outcomes[own] for own in owns}
    samples = [outcome.sampled for outcome in outcomes.values()]
    if len(owns) == 1:
        return JointDraws(samples[0].weights, {owns[0]: samples[0].draws})
    count = int(THRESHOLDS.joint_rows * min(effective_size(own.weights) for own in samples))
    count = max(count, *(len(own.weights) for own in samples))
    # Each inner draw gets rows of its own, since it has a partner of its own.
    rows = {
        own: rng.permutation(resample(s.weights.repeat(s.draws.coefficients.shape[1]), count, rng))
        for own, s in zip(owns, samples, strict=True)
    }
    trails = result.parts.score(result.parts.reference()) - result.parts.score(hypothesis)
    if trails > UNLIKELY or any(outcome.regime is Regime.POOR for outcome in outcomes.values()):
        draws = {own: _chosen(outcomes[own].sampled.draws, rows[own]) for own in owns}
    else:
        whole = result.parts.whole.fits(hypothesis)[0]
        draws = _correlated(whole, hypothesis, outcomes, rows, rng)
    return JointDraws(np.full(count, 1 / count), draws)


def _chosen(draws: Draws, rows: Array) -> Draws:
    """One row for each of these inner draws, which are numbered through all the outer ones."""
    inner = draws.coefficients.shape[1]
    outer, which = np.divmod(rows, inner)
    coefficients = draws.coefficients[outer, which, None].repeat(inner, axis=1)
    return replace(draws[outer], coefficients=coefficients)


def _correlated(
    whole: Fit,
    hypothesis: Hypothesis,
    outcomes: dict[Hypothesis, Outcome],
    rows: dict[Hypothesis, Array],
    rng: np.random.Generator,
) -> dict[Hypothesis, Draws]:
    ways = LinearBlend(whole.unknowns, *whole.linear_model()).covariance_root()
    sets, roots, own_ways = [], [], []
    for own, outcome in outcomes.items():
        slots = [slot_of(whole.unknowns, hypothesis, member) for member, _ in present_in(own)]
        dimensions = np.r_[tuple(slot.dimensions for slot in slots)]
        columns = np.r_[tuple(slot.coefficients for slot in slots)]
        # A model's own error is no part of the normal.
        draws = _chosen(outcome.unwidened or outcome.sampled.draws, rows[own])
        offsets = (
            draws.points - whole.peak.point[dimensions],
            draws.coefficients[:, 0] - whole.coefficients[columns],
        )
        own_ways.append((ways[0][:, dimensions], ways[1][:, columns]))
        sets.append(_summary(outcome.fit.unknowns, *offsets))
        roots.append(_summary(outcome.fit.unknowns, *own_ways[-1]))
    joins, joined = pair_up(sets, roots, THRESHOLDS.joint_correlation, rng), {}
    for own, (order, steps), (points, coefficients) in zip(outcomes, joins, own_ways, strict=True):
        draws = _chosen(outcomes[own].sampled.draws, rows[own][order])
        joined[own] = _moved(
            outcomes[own].fit.unknowns, draws, steps @ points, steps @ coefficients
        )
    return joined


def _summary(unknowns: Unknowns, points: Array, coefficients: Array) -> Array:
    """(draw, quantity): each member's position, and its flux in each band or exposure."""
    columns = []
    for slot in unknowns.slots:
        blocks = coefficients[:, slot.coefficients].reshape(len(points), *slot.layout.shape)
        columns += [points[:, slot.dimensions][:, :2], blocks @ slot.layout.flux]
    return np.hstack(columns)


def _moved(unknowns: Unknowns, draws: Draws, points: Array, coefficients: Array) -> Draws:
    """The draws after these steps. One that a prior would then forbid stays where it was."""
    allowed, moved = np.ones((len(draws), 1), bool), draws.coefficients[:, 0] + coefficients
    for slot, values in zip(unknowns.slots, unknowns.values(draws.points + points), strict=True):
        blocks = moved[:, slot.coefficients].reshape(len(draws), *slot.layout.shape)
        allowed[:, 0] &= np.isfinite(slot.prior.log_density(slot.layout, values, blocks))
    return replace(
        draws,
        points=draws.points + allowed * points,
        coefficients=draws.coefficients + (allowed * coefficients)[:, None],
    )
