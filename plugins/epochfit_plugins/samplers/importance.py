"""Adaptive importance sampling: population Monte Carlo, tempered where the weights collapse."""

from collections.abc import Sequence
from typing import Self

import numpy as np
from pydantic import Field

from epochfit.plugin import (
    Array,
    Draws,
    Flag,
    Peak,
    Sampled,
    Sampler,
    Target,
    effective_size,
    limits,
    normalized,
    pareto_k,
)
from epochfit_plugins.samplers.mixture import Mixture, log_sum

# The share of its draws that a proposal must keep to be used. A normal posterior gives the first
# about 0.75; much less means a shape whose tails must be explored before they are trusted.
GOOD_EFFICIENCY, FAIR_EFFICIENCY = 0.42, 0.25
# A round that is judged by its own draws passes when it has missed the tails. So those draws are
# kept only from the first, and only if it keeps this share, as a nearly normal posterior does.
NORMAL_EFFICIENCY = 0.65
# A frozen proposal is given up if it proves to keep less than this share of what was asked.
LET_DOWN = 0.3
MIN_ADAPTATIONS, MAX_ADAPTATIONS = 2, 14
# The power of the posterior to which the proposal's halo is fitted.
HEAT = 0.35
# Adapting goes on while this share of the posterior lies where a step raised the proposal by this
# factor.
NEW_SHARE, NEW_GROUND = 0.05, 3.0
PARETO_LIMIT = 0.7
# A tail index is noisy, and no tail matters while the heaviest draw holds less than this.
HARMLESS_WEIGHT = 0.015
# Draws lighter than this share of 1 / ESS are thinned, for a few per cent of the ESS.
LIGHT = 0.3


class Importance(Sampler):
    """Weighted posterior samples and the evidence, from as many draws as each source needs.

    The proposal adapts on all the draws so far. Once it is good enough it is frozen, and the result
    is drawn afresh, so the adaptation biases neither the samples nor the evidence.
    """

    name = "importance"

    ess: int = Field(200, ge=20, le=limits.MAX_DRAWS)
    """The effective sample size to reach in the nonlinear parameters."""
    max_draws: int | None = Field(None, ge=100)
    """Where to give up, and flag the source; by default 200 times `ess`."""

    def sample(
        self,
        target: Target,
        peaks: Sequence[Peak],
        rng: np.random.Generator,
        guide: Sampled | None = None,
    ) -> Sampled:
        core, halo = Mixture.at(peaks), None
        if guide is not None:
            core = core.refitted(guide.draws.points, guide.weights, rng)
        budget = self.max_draws or 200 * self.ess
        batch = min(max(int(1.6 * min(self.ess, 250)), 40 * len(peaks[0].point)), budget)
        pool, dimension, frozen_at = _Pool(explored=guide is not None), len(peaks[0].point), 0.0
        while True:
            current = _Round(core.defended(halo))
            current.extend(target, batch, rng)
            # The last third of the budget goes to the proposal at hand, whatever it is worth.
            last = len(pool.rounds) >= MAX_ADAPTATIONS or pool.size + batch > 2 * budget / 3
            least = 0.0 if last else LET_DOWN * frozen_at or pool.efficiency_to_keep(dimension)
            while current.efficiency >= least and pool.size + current.size < budget:
                if not (shortfall := self._shortfall(current)):
                    return self._result(current, rng)
                count = min(shortfall, 2 * current.size, budget - pool.size - current.size)
                current.extend(target, count, rng)
            enough = pool.efficiency_to_accept(dimension)
            good = current.efficiency >= enough and not (
                halo and current.is_cramped(pool.rounds[-1])
            )
            frozen_at = enough if good else 0.0
            if pool.size + current.size + batch > budget:
                return self._result(current, rng)
            pool.rounds.append(current)
            points, log_posterior, log_proposal = pool.merged()
            weights = _tempered(log_posterior - log_proposal, points.shape[1])
            # A fit to the posterior alone never learns of a curved tail that it does not reach.
            hot = _tempered(HEAT * log_posterior - log_proposal, points.shape[1])
            core, halo = (
                core.refitted(points, weights, rng),
                (halo or core).refitted(points, hot, rng),
            )
            batch = min(int(1.1 * batch), budget - pool.size)

    def hurried(self) -> Self:
        return self.model_copy(update={"max_draws": min(self.max_draws or np.inf, 6 * self.ess)})

    def _shortfall(self, current: "_Round") -> int:
        """How many more draws are needed."""
        size = _thinned_size(current.weights)
        if size < self.ess:
            return int(current.size * (self.ess / size - 1) * 1.1) + 16
        return current.size // 2 if _heavy_tailed(current.weights) else 0

    def _result(self, current: "_Round", rng: np.random.Generator) -> Sampled:
        weights, flags = current.weights, set()
        if _thinned_size(weights) < self.ess:
            flags.add(Flag.LOW_ESS)
        if _heavy_tailed(weights):
            flags.add(Flag.HEAVY_TAILS)
        size = effective_size(weights)
        kept, thinned = _thin(weights, LIGHT / size, rng)
        return Sampled(
            Draws.concatenate(current.parts)[kept],
            thinned,
            current.log_evidence,
            float(np.sqrt(max(1 / size - 1 / len(weights), 0.0))),
            pareto_k(weights),
            frozenset(flags),
        )


class _Round:
    """The draws from one proposal."""

    def __init__(self, proposal: Mixture) -> None:
        self.proposal = proposal
        self.parts: list[Draws] = []
        self._log_weights = np.zeros(0)

    def extend(self, target: Target, count: int, rng: np.random.Generator) -> None:
        draws = target.evaluate(self.proposal.draw(count, rng), rng)
        self.parts.append(draws)
        log_weights = draws.log_posterior - self.proposal.log_density(draws.points)
        self._log_weights = np.append(self._log_weights, log_weights)
        self.size = len(self._log_weights)
        self.weights, total = normalized(self._log_weights)
        self.log_evidence = total - float(np.log(self.size))
        self.efficiency = effective_size(self.weights) / self.size

    def is_cramped(self, before: "_Round") -> bool:
        """Whether the posterior reaches where the last proposal hardly did, so that exploring
        still pays."""
        points = Draws.concatenate(self.parts).points
        gain = self.proposal.log_density(points) - before.proposal.log_density(points)
        is_new = gain > np.log(NEW_GROUND) * max(1, points.shape[1] / 5)
        return bool(self.weights[is_new].sum() > NEW_SHARE)


class _Pool:
    """The rounds so far, weighted as draws from the mixture of all their proposals."""

    # Older rounds add little but cost.
    MEMORY = 5

    def __init__(self, *, explored: bool) -> None:
        """`explored`: whether a run on a like posterior has been over the tails already."""
        self.rounds: list[_Round] = []
        self._explored = explored

    @property
    def size(self) -> int:
        return sum(past.size for past in self.rounds)

    def efficiency_to_keep(self, dimension: int) -> float:
        """The share of its draws that the next proposal must keep for those to be the result."""
        if self.rounds:
            return np.inf
        return float(
            (FAIR_EFFICIENCY if self._explored else NORMAL_EFFICIENCY) ** _power(dimension)
        )

    def efficiency_to_accept(self, dimension: int) -> float:
        """The share of its draws that the next proposal must keep to be the last that is tried."""
        power = _power(dimension)
        if self._explored and len(self.rounds) < MIN_ADAPTATIONS:
            return float(FAIR_EFFICIENCY**power)
        if not self.rounds:
            return float(GOOD_EFFICIENCY**power)
        if len(self.rounds) < MIN_ADAPTATIONS:
            mild = self.rounds[0].efficiency > FAIR_EFFICIENCY**power
            return float(GOOD_EFFICIENCY**power) if mild else np.inf
        # Once adapting has stopped helping, settle for what it gives.
        recent = max(past.efficiency for past in self.rounds[-3:])
        return float(np.clip(0.7 * recent, 0.1 / len(self.rounds) / power, FAIR_EFFICIENCY))

    def merged(self) -> tuple[Array, Array, Array]:
        """The points, and the log posterior and log proposal at each."""
        rounds = self.rounds[-self.MEMORY :]
        draws = Draws.concatenate([part for past in rounds for part in past.parts])
        densities = [np.log(r.size) + r.proposal.log_density(draws.points) for r in rounds]
        return draws.points, draws.log_posterior, log_sum(np.array(densities))


def _power(dimension: int) -> float:
    """Each source of a blend multiplies the efficiency by its own."""
    return max(1.0, dimension / 6)


def _tempered(log_weights: Array, dimension: int) -> Array:
    """Weights to the highest power, up to 1, that leaves enough draws to fit a proposal to.

    That aims part of the way from the proposals to the posterior.
    """
    for power in 0.8 ** np.arange(80):
        weights, _ = normalized(power * log_weights)
        if effective_size(weights) >= 4 * dimension + 10:
            break
    return weights


def _heavy_tailed(weights: Array) -> bool:
    return bool(weights.max() > HARMLESS_WEIGHT and pareto_k(weights) > PARETO_LIMIT)


def _thinned_size(weights: Array) -> float:
    """The least effective size that `_thin` can leave."""
    floor = LIGHT / effective_size(weights)
    return float((1 - floor) ** 2 / (weights @ np.maximum(weights, floor) + floor**2))


def _thin(weights: Array, floor: float, rng: np.random.Generator) -> tuple[Array, Array]:
    """Keep light draws in proportion to their weight, and raise those to the floor: no bias."""
    light = weights < floor
    passed = np.floor(np.cumsum(np.where(light, weights / floor, 0.0)) + rng.random())
    kept = np.flatnonzero(~light | (np.diff(passed, prepend=0.0) > 0))
    thinned = np.maximum(weights[kept], floor)
    return kept, thinned / thinned.sum()
