"""Evidences and posterior moments against direct integration."""

import galsim
import numpy as np
import pytest
from scipy.special import logsumexp
from scipy.stats import genpareto, norm

import epochfit
from epochfit.interfaces.parameter import POSITION
from epochfit.interfaces.weights import pareto_k
from epochfit.likelihood.exposures import ExposureLikelihood
from epochfit.likelihood.posterior import Posterior
from epochfit.likelihood.space import StandardSpace
from galsim_survey import basis_profile, listed, observe, random_visits
from scenes import problems_of

ORIGIN = np.zeros((1, 2))


@pytest.mark.parametrize("flux", [0.0, 15.0, 150.0])
@pytest.mark.parametrize("likelihood", ["auto", "exposures"])
def test_a_point_sources_evidence(flux, likelihood, tmp_path):
    rng = np.random.default_rng(0)
    visits = random_visits(rng, 2)
    exposures = observe([galsim.DeltaFunction(flux=flux + 1e-9)], ORIGIN + 0.1, visits, rng)
    prior = {"plugin": "flat", "flux_max": 500.0, "position_sigma": 0.25}
    star = {"plugin": "point", "prior": prior, "sampler": {"plugin": "importance", "ess": 1000}}
    config = {"exposures": exposures, "sources": listed(ORIGIN), "models": {"star": star}}
    config |= {"calibrations": [], "fit": {"likelihood": likelihood}}
    row = epochfit.run(config, tmp_path, progress=False).catalog.to_pylist()[0]

    line = 0.1 + np.linspace(-1, 1, 21) * (0.1 if flux > 100 else 0.9)
    grid = np.reshape(np.meshgrid(line, line), (2, -1)).T
    signal, power = np.zeros((2, len(grid)))
    for visit, exposure in zip(visits, exposures, strict=True):
        half, psf = (
            len(exposure["image"]) // 2,
            galsim.InterpolatedImage(galsim.Image(exposure["psf"]), scale=1),
        )
        data = exposure["image"][half - 20 : half + 21, half - 20 : half + 21]
        for i, offset in enumerate(grid @ np.linalg.inv(visit.jacobian).T + visit.dither):
            image = (
                psf.withFlux(1).drawImage(nx=41, ny=41, scale=1, offset=offset, method="sb").array
            )
            signal[i], power[i] = signal[i] + np.sum(image * data), power[i] + np.sum(image**2)
    fluxes = np.arange(0.125, 500, 0.25)
    log_terms = np.outer(signal, fluxes) - 0.5 * np.outer(power, fluxes**2)
    log_terms += norm.logpdf(grid, scale=0.25).sum(axis=1)[:, None]
    exact = logsumexp(log_terms) + np.log((line[1] - line[0]) ** 2 * 0.25 / 500)
    weights = np.exp(log_terms - logsumexp(log_terms)).sum(axis=0)
    mean = weights @ fluxes
    error = np.sqrt(weights @ (fluxes - mean) ** 2)
    assert row["star_log_evidence_err"] < 0.06
    assert row["star_log_evidence"] == pytest.approx(
        exact, abs=0.02 + 3 * row["star_log_evidence_err"]
    )
    assert row["star_flux_r"] == pytest.approx(mean, abs=0.1 * error)
    assert row["star_flux_r_err"] == pytest.approx(error, rel=0.1)


def inner_case(model, flux, bands):
    rng = np.random.default_rng(1)
    galaxy = basis_profile("exp").dilate(0.4) * flux
    exposures = observe([galaxy], ORIGIN, random_visits(rng, len(bands), bands), rng)
    problem = problems_of(exposures, listed(ORIGIN), models={"m": model})[0]
    unknowns = problem.unknowns(("m",))
    likelihood = ExposureLikelihood(problem.empty, unknowns.members, problem.band)
    point = np.zeros((1, unknowns.dimension))
    quadratic = likelihood.quadratic(unknowns.model_values(unknowns.values(point)))
    draws = Posterior(unknowns, likelihood).evaluate(np.repeat(point, 3000, axis=0), rng)
    log_marginal = draws.log_posterior - norm.logpdf(point).sum() - quadratic.constant[0]
    return quadratic, log_marginal, draws.coefficients


@pytest.mark.parametrize("flux", [1e-6, 60.0, 600.0])
@pytest.mark.parametrize("sharing", ["multiband", "variable"])
def test_positive_bulges_and_discs_in_four_bands(flux, sharing):
    model = {"plugin": "shapelet", "basis": "bulge_disc", "coefficients": sharing}
    model["prior"] = {"plugin": "flat", "flux_max": 2000.0}
    quadratic, log_marginal, coefficients = inner_case(model, flux, "griz")
    total, share = np.meshgrid(np.arange(0.5, 1200), np.linspace(0.0025, 0.9975, 200))
    grid = np.stack([total * share, total * (1 - share)], axis=-1).reshape(-1, 2)
    terms = grid @ quadratic.information[0].T - 0.5 * np.einsum(
        "gi,bij,gj->gb", grid, quadratic.precision[0], grid
    )
    exact = (logsumexp(terms, axis=0) - np.log(200 * 2000)).sum()
    weights = np.exp(log_marginal - exact)
    assert weights.mean() == pytest.approx(1, abs=4 * weights.std() / np.sqrt(len(weights)) + 0.01)
    if sharing == "multiband":
        assert weights.std() < 0.8
        posterior = np.exp(terms - logsumexp(terms, axis=0)).T
        mean, square = posterior @ grid, posterior @ grid**2
        found = np.average(coefficients.mean(axis=1), axis=0, weights=weights).reshape(4, 2)
        assert (np.abs(found - mean) < 0.1 * np.sqrt(square - mean**2)).all()


@pytest.mark.parametrize("flux_max", [90.0, 110.0])
def test_a_bulge_and_disc_at_the_end_of_the_flux_prior(flux_max):
    model = {"plugin": "shapelet", "basis": "bulge_disc"}
    model["prior"] = {"plugin": "flat", "flux_max": flux_max}
    quadratic, log_marginal, _ = inner_case(model, 100.0, "r")
    total, share = np.meshgrid(np.arange(0.05, flux_max, 0.1), np.linspace(0.0025, 0.9975, 200))
    grid = np.stack([total * share, total * (1 - share)], axis=-1).reshape(-1, 2)
    terms = (grid * (quadratic.information[0, 0] - 0.5 * grid @ quadratic.precision[0, 0])).sum(
        axis=1
    )
    assert np.isfinite(log_marginal).all()
    assert np.exp(log_marginal - logsumexp(terms)).mean() * len(grid) == pytest.approx(1, abs=0.04)


def test_details_that_scale_with_the_flux_in_two_bands():
    basis = {"scales": [1.0], "orders": [2]}
    prior = {"plugin": "flat", "flux_max": 2000.0, "detail_sigma": 1.0}
    model = {"plugin": "shapelet", "basis": basis, "prior": prior}
    quadratic, log_marginal, _ = inner_case(model, 150.0, "gr")
    # Given the two fluxes the details are normal, and integrate in closed form.
    fluxes = np.reshape(np.meshgrid(*[np.arange(2.0, 400, 4)] * 2), (2, -1)).T
    information, precision = quadratic.information[0], quadratic.precision[0]
    terms = fluxes @ information[:, 0] - 0.5 * fluxes**2 @ precision[:, 0, 0]
    slope = (information[:, 1:] - fluxes[..., None] * precision[:, 0, 1:]).reshape(len(fluxes), -1)
    prior = np.kron(fluxes[:, :, None] * fluxes[:, None] * [[1, 0.9], [0.9, 1]], np.eye(5))
    curvature = np.kron(np.diag([1, 0]), precision[0, 1:, 1:]) + np.kron(
        np.diag([0, 1]), precision[1, 1:, 1:]
    )
    terms += 0.5 * np.einsum(
        "gi,gij,gj->g", slope, np.linalg.inv(np.linalg.inv(prior) + curvature), slope
    )
    terms -= 0.5 * np.linalg.slogdet(np.eye(10) + prior @ curvature)[1]
    weights = np.exp(log_marginal - logsumexp(terms) - 2 * np.log(4 / 2000))
    assert weights.mean() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("shape", [0.1, 0.5, 0.9])
def test_pareto_k_finds_the_tail(shape):
    draws = genpareto(shape).rvs((200, 20_000), random_state=np.random.default_rng(2))
    assert np.mean([pareto_k(weights) for weights in draws]) == pytest.approx(shape, abs=0.05)


def test_a_position_limit_truncates_the_normal_prior():
    rng, space = np.random.default_rng(3), StandardSpace(POSITION, [(0, 1.5)])
    points = rng.standard_normal((100_000, 2))
    radius, free = np.hypot(*space.to_values(points).T), 0.5 * np.hypot(*points.T)
    levels = [0.1, 0.5, 0.9, 1]
    np.testing.assert_allclose(
        np.quantile(radius, levels), np.quantile(free[free < 0.75], levels), 0.01
    )
    near = points[free < 1]
    np.testing.assert_allclose(space.to_points(space.to_values(near)), near, atol=1e-4)
