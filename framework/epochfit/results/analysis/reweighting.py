"""Steps that change only which draws count: another prior, an outside likelihood, thinning."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np

from epochfit.arrays import Array
from epochfit.flags import Flag
from epochfit.interfaces.format import Description
from epochfit.interfaces.samples import Samples
from epochfit.interfaces.weights import normalized, pareto_k
from epochfit.likelihood.space import StandardSpace
from epochfit.results.analysis.draws import MIN_ESS, SourceDraws, Step, unpack
from epochfit.results.analysis.position_limit import PositionLimits
from epochfit.results.analysis.priors import FullPrior, flattened
from epochfit.results.analysis.quantities import Quantity
from epochfit_registry import InputError

# The draws are mirrored through their mean and spread by this much, to see whether the old prior
# cut them off. With MAX_BEYOND, a cut within 2.6σ of the mean (0.5% of a normal) is found.
PROBE_SPREAD = 1.25
MAX_BEYOND = 0.02
# Weights with a larger Pareto index have no variance.
MAX_TAIL_INDEX = 0.5
MAX_PARETO_K = 0.7  # as estimated from the weights; see `pareto_k`


def scaled(source: SourceDraws, log_factor: Array) -> SourceDraws:
    """The posterior times a factor (row, inner), with the evidence and the size that follow."""
    counted = source.weights > 0
    log_weights = np.full(counted.shape, -np.inf)
    log_weights[counted] = np.log(source.weights[counted]) + log_factor[counted]
    if not (log_weights < np.inf).all():
        raise InputError(
            f"the new log density is NaN or +inf on some draws of source {source.fit['id']}. "
            "Return -inf for a draw that is impossible."
        )
    if np.isneginf(log_weights).all():
        return source.lost(Flag.LOW_ESS)
    weights, log_mean = normalized(log_weights)
    result = replace(source, weights=weights)
    fit = {key: np.nan if value is None else value for key, value in source.fit.items()}
    ess = min(result.kish, fit["ess"] * result.kish / source.kish)
    # The variance of a ratio of two weighted sums, by the delta method.
    variance = np.sum((result.weights - source.weights).sum(axis=1) ** 2)
    tail = pareto_k(weights.sum(axis=1)[weights.any(axis=1)])
    # The index is blind to scale, and means little while the weights are about as even as before.
    doubts = {
        Flag.LOW_ESS: ess < MIN_ESS,
        Flag.HEAVY_TAILS: tail > MAX_PARETO_K and result.kish < source.kish / 2,
    }
    return result.noting(
        *(flag for flag, raised in doubts.items() if raised),
        pareto_k=tail,
        ess=ess,
        log_evidence=fit["log_evidence"] + log_mean - np.log(source.weights.sum()),
        log_evidence_err=np.sqrt(fit["log_evidence_err"] ** 2 + variance),
    )


def multiplying(description: Description, log_likelihood: Callable[[Samples], Array]) -> Step:
    """Multiply by an outside likelihood."""

    def apply(samples: Samples) -> list[SourceDraws]:
        factor = Quantity("log_likelihood", log_likelihood)(samples)
        spans = zip(unpack(samples), pairwise(samples.starts), strict=True)
        return [scaled(s, factor[start:stop, : s.weights.shape[1]]) for s, (start, stop) in spans]

    name = getattr(log_likelihood, "__name__", type(log_likelihood).__name__)
    return Step.on_fitted(f"multiplied by {name}", description, apply)


def thinning(description: Description, count: int, seed: int) -> Step:
    """Resample to `count` draws of equal weight."""

    def thin(source: SourceDraws) -> SourceDraws:
        ess = 1 / (1 / (source.fit["ess"] or source.kish) + 1 / count)
        return source.resampled(count, source.random(seed)).noting(ess=ess)

    step = Step.on_fitted(f"thinned to {count}", description, lambda s: list(map(thin, unpack(s))))
    return replace(step, rows=count)


def reweighting(
    description: Description,
    old: FullPrior | None,
    new: FullPrior,
    limits: PositionLimits,
    seed: int,
) -> Step:
    """Change the prior. Without the `old` one's plugin, its stored density still serves."""

    def reweight(source: SourceDraws) -> SourceDraws:
        source = limits.completed(source, description)
        limit = limits.changed(source, description, new.description, new.defaults[0])
        own = replace(new, position_limit=limit)
        return _reweight(source, description, old and old.of(source), own, seed)

    def apply(samples: Samples) -> list[SourceDraws]:
        return list(map(reweight, unpack(samples)))

    name = new.description.plugins["prior"]["plugin"]
    return Step.on_fitted(f"reweighted to {name}", new.description, apply)


def _reweight(
    source: SourceDraws, description: Description, old: FullPrior | None, new: FullPrior, seed: int
) -> SourceDraws:
    stored = zip(description.parameters, source.values.T, strict=True)
    before = {p.name: (p, values) for p, values in stored if np.isfinite(values).all()}
    after = {p.name: p for p in new.plugin.parameters(new.layout(source))}
    # A parameter that only one prior has is given to the other as an independent one, with the
    # same density. So a new one is drawn from its prior, and neither changes the evidence.
    values = np.full((len(source), len(new.names)), np.nan)
    unshared, random = np.zeros(len(source)), source.random(seed)
    for name, parameter in after.items():
        if name in before:
            values[:, new.names.index(name)] = before[name][1]
        else:
            drawn = StandardSpace([parameter]).to_values(random.normal(size=(len(source), 1)))[:, 0]
            values[:, new.names.index(name)] = drawn
            unshared -= parameter.log_prior(drawn)
    for name, (parameter, value) in before.items():
        if name not in after:
            unshared += parameter.log_prior(value)
    best = dict(
        zip(
            (p.name for p in description.parameters),
            source.fit["best_parameters"] or (),
            strict=False,
        )
    )
    moved = replace(source, values=values).noting(
        best_parameters=list(map(best.get, new.names)), position_limit=new.position_limit
    )
    log_prior = new.log_density(new.layout(source), *flattened(moved)).reshape(source.weights.shape)
    with np.errstate(invalid="ignore"):  # where a draw has no weight
        log_ratio = log_prior - source.log_prior + unshared[:, None]
    result = scaled(replace(moved, log_prior=log_prior), log_ratio)
    if len(result) and _tail_index(source, description, new) > MAX_TAIL_INDEX:
        result = result.noting(Flag.HEAVY_TAILS)
    if len(result) and old and _beyond_support(source, moved, old, new) > MAX_BEYOND:
        result = result.noting(Flag.PRIOR_EDGE)
    return result


def _tail_index(source: SourceDraws, description: Description, new: FullPrior) -> float:
    """The Pareto index that widening a normal prior gives the weights, for a normal posterior."""
    weights, index = source.weights.sum(axis=1), 0.0
    after = dict(zip(new.names, new.description.parameters, strict=True))
    for parameter, values in zip(description.parameters, source.values.T, strict=True):
        if (wider := after.get(parameter.name)) and not parameter.bounds:
            variance = weights @ (values - weights @ values) ** 2
            loss = parameter.sigma**-2 - (0 if wider.bounds else wider.sigma**-2)
            index = max(index, variance * loss)
    return index


def _beyond_support(
    source: SourceDraws, moved: SourceDraws, old: FullPrior, new: FullPrior
) -> float:
    """The weight of mirrored draws that the new prior allows and the old one did not."""
    weights = source.weights.ravel()
    counted, allowed = weights > 0, []
    for prior, draws in ((old, source), (new, moved)):
        probes = []
        for array in flattened(draws):
            mean = np.average(array[counted], axis=0, weights=weights[counted])
            probes.append(mean - PROBE_SPREAD * (array[counted] - mean))
        allowed.append(prior.log_density(prior.layout(source), *probes) > -np.inf)
    return float(weights[counted] @ (allowed[1] & ~allowed[0]))
