"""The posterior from two runs on different exposures of the same sources.

Reweighting one run's draws by the other's likelihood leaves a few per cent of them in seven
dimensions. So both likelihoods are recovered from their draws, and their product is drawn anew.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from typing import Any

import numpy as np
from scipy.linalg import eigh

from epochfit.arrays import Array
from epochfit.flags import Flag
from epochfit.interfaces.format import Description
from epochfit.interfaces.prior import Layout
from epochfit.interfaces.shared_errors import SharedErrors
from epochfit.interfaces.weights import normalized
from epochfit.results.analysis.counted_once import CountedOnce
from epochfit.results.analysis.draws import MIN_ESS, SourceDraws
from epochfit.results.analysis.priors import FullPrior, flattened
from epochfit.results.analysis.shared_misfit import SharedMisfit
from epochfit.results.analysis.surrogate import Surrogate, moments, student
from epochfit_registry import InputError

# A quadratic in this many coordinates has 230 terms, about all that a stored sample can fix.
MAX_DIMENSION = 20
ADAPTATIONS = 3
KEPT_DRAWS = 1000
NO_DATA, MASKED = Flag.NO_DATA.column, Flag.MASKED.column


def check_alike(first: Description, second: Description) -> None:
    """Refuse models whose draws do not mean the same."""
    if first.per_exposure or second.per_exposure:
        raise InputError("variables cannot be combined. Fit all of their exposures in one run.")
    essentials: dict[str, Callable[[Description], Any]] = {
        "model": lambda d: (d.plugins.get("model", {}).get("plugin"), d.flux.tolist()),
        "basis": lambda d: d.basis and d.basis.to_dict(),
        "pixel scale": lambda d: d.pixel_scale,
    }
    for what, get in essentials.items():
        if get(first) != get(second):
            raise InputError(f"'{first.label}' and '{second.label}' differ in their {what}.")


def check_priors(first: FullPrior, second: FullPrior, sources: Iterable[SourceDraws]) -> None:
    """Refuse priors that differ, other than in the defaults that follow each run's seeing.

    Settings may differ and change nothing for this model, so the densities are compared, on the
    draws of the first of some `sources` of the first run.
    """
    settings = [prior.description.plugins["prior"] for prior in (first, second)]
    alike = first.names == second.names and settings[0]["plugin"] == settings[1]["plugin"]
    if alike and settings[0] != settings[1]:
        for source in islice(filter(len, sources), 1):
            layout, draws = first.layout(source), flattened(source)
            densities = [prior.log_density(layout, *draws) for prior in (first, second)]
            alike = np.allclose(densities[0], densities[1])
    if not alike:
        raise InputError("the two runs have different priors. Reweight one to the other's first.")


def in_bands(source: SourceDraws, own: Sequence[str], bands: Sequence[str]) -> SourceDraws:
    """The same draws, with blocks for `bands`, which include its `own`."""

    def spread(array: Array, axis: int) -> Array:
        padding = np.full_like(array.take([0], axis), np.nan)
        places = [own.index(band) if band in own else len(own) for band in bands]
        return np.concatenate([array, padding], axis).take(places, axis)

    cells = {
        name: spread(np.array(source.fit[name], float).reshape(len(own), -1), 0).ravel().tolist()
        for name in ("best_coefficients", "psf_covariance", "noise")
        if source.fit[name]
    }
    if modes := source.fit["misfit_coefficients"]:
        modes = np.reshape(modes, (-1, *source.coefficients.shape[2:]))
        cells["misfit_coefficients"] = np.nan_to_num(spread(modes, 1)).ravel().tolist()
    if shared := SharedErrors.stored(source.fit):
        others, slopes = np.split(shared.terms, [-source.coefficients[0, 0].size], axis=1)
        slopes = np.nan_to_num(spread(slopes.reshape(len(slopes), len(own), -1), 1))
        terms = np.hstack([others, slopes.reshape(len(slopes), -1)])
        cells["shared_if_present"] = replace(shared, terms=terms).flat
    return replace(source, coefficients=spread(source.coefficients, 2)).noting(**cells)


def combine(
    first: SourceDraws, second: SourceDraws | None, priors: Sequence[FullPrior], seed: int
) -> SourceDraws:
    """One source's posterior from both runs, under the first of their `priors`.

    Their blocks are already the same bands.
    """
    if second is None or _adds_nothing(second, first):
        return _alone(first)
    if _adds_nothing(first, second):
        return _alone(second).noting(**{key: first.fit[key] for key in ("id", "group", "row")})
    flags = [flag for flag in Flag if first.fit[flag.column] or second.fit[flag.column]]
    if not len(first) or not len(second):
        return first.lost(*flags)
    _check_same_origin(first, second, priors[0].description)
    try:
        shared = CountedOnce.of(first, second)
        result = _product(first.noting(*flags), second, priors, shared, first.random(seed))
    except (np.linalg.LinAlgError, FloatingPointError):
        return first.lost(*flags, Flag.NOT_CONVERGED)
    result = result.noting(**_sums(first, second), flag_missing_band=not result.present.all())
    return shared.noted_in(result)


def _adds_nothing(source: SourceDraws, other: SourceDraws) -> bool:
    """Whether a run has no data on a source, or has it masked where the `other` does not.

    These hold for all of its models alike, so their evidences can still be compared.
    """
    if len(source):
        return bool(source.fit[MASKED] and len(other) and not other.fit[MASKED])
    return bool(source.fit[NO_DATA] or (source.fit[MASKED] and not other.fit[NO_DATA]))


def _alone(source: SourceDraws) -> SourceDraws:
    """One run's source in the combined bands, some of which may be only the other run's."""
    return source.noting(flag_missing_band=not source.present.all()) if len(source) else source


def _check_same_origin(first: SourceDraws, second: SourceDraws, description: Description) -> None:
    keys = [key for key in first.fit if key.startswith("listed_")]
    for key in keys + ["epoch"] * description.moves:
        if abs(first.fit[key] - second.fit[key]) > 1e-9:
            raise InputError(
                f"source {first.fit['id']} has the {key} {first.fit[key]} in one run and "
                f"{second.fit[key]} in the other. Give both runs the same table of sources, "
                "with an `epoch` column if they move."
            )


@dataclass(frozen=True)
class _Space:
    """A source's parameters and present coefficients, as one vector."""

    prior: FullPrior
    layout: Layout

    def split(self, points: Array) -> tuple[Array, Array]:
        values, coefficients = np.split(points, [len(self.prior.names)], axis=1)
        return values, coefficients.reshape(-1, *self.layout.shape)

    def log_prior(self, points: Array) -> Array:
        return self.prior.log_density(self.layout, *self.split(points))


def _common_limit(priors: Sequence[FullPrior]) -> float | None:
    """In the first prior's deviations: the radius within which both runs drew positions."""
    sigmas = [prior.description.parameters[0].sigma for prior in priors]
    radii = [p.position_limit * s for p, s in zip(priors, sigmas, strict=True) if p.position_limit]
    return min(radii) / sigmas[0] if radii else None


def _product(
    first: SourceDraws,
    second: SourceDraws,
    priors: Sequence[FullPrior],
    shared: CountedOnce,
    random: np.random.Generator,
) -> SourceDraws:
    priors = priors[0].of(first), priors[1].of(second)
    prior = replace(priors[0], position_limit=_common_limit(priors))
    description = prior.description
    present = first.present | second.present
    bands = tuple(np.array(description.bands)[present].tolist())
    space = _Space(prior, replace(prior.layout(first), bands=bands))
    n_values, n_model = len(prior.names), description.n_model_parameters
    size = n_values + int(np.prod(space.layout.shape))
    likelihoods, precisions, information = [], np.zeros((2, size, size)), np.zeros(size)
    for source, sampled, precision in zip((first, second), priors, precisions, strict=True):
        values, coefficients = flattened(source)
        points = np.nan_to_num(np.hstack([values, coefficients.reshape(len(values), -1)]))
        if points.shape[1] > MAX_DIMENSION:
            raise InputError(
                f"'{description.label}' has {points.shape[1]} parameters and coefficients, and "
                f"at most {MAX_DIMENSION} can be combined. Fit all the exposures in one run."
            )
        own = np.r_[[True] * n_values, np.repeat(source.present[present], len(description.flux))]
        axes = np.r_[:n_model, n_values : points.shape[1]]
        log_prior = _Space(sampled, sampled.layout(source)).log_prior
        likelihood = Surrogate.fit(points, source.weights, axes, log_prior, random)
        # Draws that were themselves combined are more numerous than they are precise.
        known = likelihood.information * min((source.fit["ess"] or np.inf) / source.kish, 1.0)
        likelihoods.append(replace(likelihood, axes=np.flatnonzero(own)[axes], information=known))
        mean, covariance = moments(points, source.weights.ravel())
        precision[np.ix_(own, own)] = np.linalg.inv(covariance)
        information[own] += np.linalg.solve(covariance, mean)

    correction = shared.on_axes(n_model, n_values, np.repeat(present, len(description.flux)))
    mean, covariance = _first_guess(precisions.sum(axis=0), information, correction)
    for _ in range(ADAPTATIONS):
        points, log_proposal = student(mean, covariance, random)
        log_prior_values = space.log_prior(points)
        log_posterior = log_prior_values + sum(likelihood(points) for likelihood in likelihoods)
        extended = np.hstack([np.ones((len(points), 1)), points])
        log_posterior -= 0.5 * np.vecdot(extended @ correction, extended)
        weights, log_ratio = normalized(log_posterior - log_proposal)
        mean, spread = moments(points, weights)
        trust = 1 / (1 + size * np.sum(weights**2))
        covariance = trust * spread + (1 - trust) * covariance

    # The errors of the two surrogates, carried to the evidence and to the posterior's mean.
    evidence_variance = np.sum(weights**2) + sum(
        (source.fit["log_evidence_err"] or 0) ** 2 for source in (first, second)
    )
    mean_variance = np.full(size, np.sum(weights**2) + 1 / KEPT_DRAWS)
    standard = (points - mean) / np.sqrt(np.diag(spread))
    for likelihood in likelihoods:
        features = likelihood.features(points) - likelihood.centre
        shift, response = weights @ features, (standard.T * weights) @ features
        # The evidence turns on each likelihood's tail, where the terms left out matter most.
        evidence_variance += likelihood.variance(shift[None], every_term=True)[0]
        mean_variance += likelihood.variance(response, every_term=False)
    ess = 1 / mean_variance.mean()

    best, cells = log_posterior.argmax(), {}
    if misfit := SharedMisfit.of((first, second), list(precisions), present):
        steps = random.standard_normal(points.shape) @ misfit.lacking
        steps[best] = 0
        # A draw that would leave the prior stays where it is.
        points += steps * np.isfinite(space.log_prior(points + steps))[:, None]
        log_prior_values, cells = space.log_prior(points), misfit.cells(n_model, n_values, present)

    values, coefficients = space.split(points)
    blocks = np.full((len(points), 1, len(present), len(description.flux)), np.nan)
    blocks[:, 0, present] = coefficients
    names = np.zeros((len(points), 2), int)
    drawn = SourceDraws(
        first.fit, names, values, weights[:, None], log_prior_values[:, None], blocks
    )
    # No other member of a blend shares these draws.
    names = np.stack([np.full(KEPT_DRAWS, -1), np.arange(KEPT_DRAWS)], axis=-1)
    doubts = {
        Flag.LOW_ESS: ess < MIN_ESS,
        Flag.NOT_CONVERGED: not all(likelihood.fits for likelihood in likelihoods),
    }
    return replace(drawn.resampled(KEPT_DRAWS, random), names=names).noting(
        *(flag for flag, raised in doubts.items() if raised),
        **cells,
        ess=ess,
        position_limit=prior.position_limit,
        log_evidence=first.fit["log_evidence"] + second.fit["log_evidence"] + log_ratio,
        log_evidence_err=np.sqrt(evidence_variance),
        best_parameters=values[best].tolist(),
        best_coefficients=blocks[best].ravel().tolist(),
    )


def _first_guess(precision: Array, information: Array, correction: Array) -> tuple[Array, Array]:
    """The mean and covariance of a product of two normal posteriors and the shared errors' factor.

    At most, that factor takes back one of the two: the product keeps half of its precision.
    """
    centre = np.linalg.solve(precision, information)
    gains, axes = eigh(correction[1:, 1:], precision)
    covariance = axes / (1 + np.maximum(gains, -0.5)) @ axes.T
    return centre - covariance @ correction[1:] @ np.append(1.0, centre), covariance


def _sums(first: SourceDraws, second: SourceDraws) -> dict[str, Any]:
    """The cells of the combined fit that need no draws."""
    cells: dict[str, Any] = {}
    for name in ("log_evidence_absent", "chi2", "n_pixels", "n_exposures", "pareto_k"):
        pair = first.fit[name], second.fit[name]
        cells[name] = None if None in pair else (max if name == "pareto_k" else sum)(pair)
    if all(source.fit[name] for source in (first, second) for name in ("noise", "psf_covariance")):
        weights = np.nan_to_num(np.array([first.fit["noise"], second.fit["noise"]]) ** -2.0)
        total = np.where(weights.any(axis=0), weights.sum(axis=0), np.nan)
        psfs = np.nan_to_num([first.fit["psf_covariance"], second.fit["psf_covariance"]])
        shares = np.repeat(weights / total, 3, axis=1)
        cells |= {"noise": total**-0.5, "psf_covariance": np.sum(shares * psfs, axis=0)}
    return cells
