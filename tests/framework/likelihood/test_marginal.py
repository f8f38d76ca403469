"""The marginal likelihood against dense algebra and brute-force integration."""

from dataclasses import replace

import galsim
import numpy as np
import pytest
from astropy.io import fits
from scipy.linalg import block_diag
from scipy.special import logsumexp

from epochfit.likelihood import derivatives, linearization
from epochfit.likelihood.coadd import CoaddLikelihood
from epochfit.likelihood.coordinates import Coordinates
from epochfit.likelihood.expansion import expand
from epochfit.likelihood.exposures import ExposureLikelihood
from epochfit.likelihood.linearization import converge_offsets, linearize
from epochfit.likelihood.member import ParameterValues
from epochfit.likelihood.nuisance import GEOMETRY, LIGHT, RESIDUAL
from epochfit.likelihood.posterior import Posterior
from epochfit.likelihood.quadratic import Planes
from epochfit.plugin import Stamp
from galsim_survey import Visit, basis_profile, listed, observe, random_visits
from scenes import EXP, STAR, best_fit, problems_of

ALL = ["sky", "zeropoint", "psf", "astrometry"]
ERRORS = {"sky_err": 0.1, "zeropoint_err": 0.03, "astrom_err": 0.05}
ERRORS |= {"psf_size_err": 0.03, "psf_shape_err": 0.015}
GALAXY = basis_profile("exp").dilate(0.4).shear(eta1=0.3, eta2=-0.2)
TRUTH = np.array([0.0, 0.0, 0.3, -0.2, np.log(0.4)])
ORIGIN = np.zeros((1, 2))


def problem_with(visits, profile, seed=0, miscalibrate=False, **config):
    rng = np.random.default_rng(seed)
    exposures = observe([profile], ORIGIN, visits, rng, miscalibrate=miscalibrate)
    return problems_of(exposures, listed(ORIGIN), **{"models": EXP, **config})[0]


def constant_pose(problem, values, flux):
    return [ParameterValues(values, np.full((len(problem.stack), 1), flux))]


def converged(problem, members, poses):
    return converge_offsets(linearize(problem.stack, problem.nuisance, members, poses))


SHARED = [
    {"plugin": "shared_psf", "size_error": 0.1, "shape_error": 0.1},
    {"plugin": "refraction", "error": 0.1, "size_error": 0.1},
    {"plugin": "confusion", "limit": 25.0},
]


@pytest.mark.parametrize(
    "calibrations",
    [[], *([one] for one in ALL + SHARED), [{"plugin": "sky", "order": 2}], ALL + SHARED],
    ids=str,
)
def test_agrees_with_a_dense_covariance(calibrations):
    angles = {"zenith_angle": 40.0, "parallactic_angle": 25.0}
    visits = random_visits(np.random.default_rng(1), 3, "gr", **ERRORS, **angles)
    problem = problem_with(
        visits, GALAXY * 900, calibrations=calibrations, fit={"stamp_radius": 2.0}
    )
    members, poses = problem.unknowns(("galaxy",)).members, constant_pose(problem, TRUTH, 900.0)
    linearization, nuisance = (
        linearize(problem.stack, problem.nuisance, members, poses),
        problem.nuisance,
    )
    # This is the likelihood's Gaussian part. The tests by integration below add its other terms.
    likelihood = ExposureLikelihood(linearization, members, problem.band)
    likelihood.planes, likelihood.following = Planes.for_least_squares(linearization, 0.0), [None]
    values, flux = TRUTH[None] + [[0.02, -0.03, 0.1, 0.05, -0.1]], np.array([870.0, 940.0])
    found = likelihood.quadratic([values]).at(flux[None, :, None, None])[0, 0]

    images, used = linearization.images.astype(float), linearization.weights.ravel() > 0
    model = flux[problem.band, None] * members[0].matrix(problem.stack, values)[:, 0, 0]
    difference = (images[:, RESIDUAL] + images[:, LIGHT] - model).ravel()[used]
    local, shared = block_diag(*nuisance.local @ images), np.hstack(nuisance.shared @ images)
    columns, weights = np.vstack([local, shared])[:, used], linearization.weights.ravel()[used]
    covariance = np.diag(1 / weights) + columns.T @ columns
    dense = difference @ np.linalg.solve(covariance, difference)
    dense += np.linalg.slogdet(covariance)[1] + np.log(weights).sum()
    assert len(columns) >= len(calibrations)
    # Shared modes that the data hardly feel are left out of the curvature.
    assert found == pytest.approx(-0.5 * dense, rel=1e-7, abs=0.005 * bool(len(shared)))


def test_the_columns_are_galsims_derivatives():
    visit = Visit(angle=0.7, mirrored=True, columns=ERRORS)
    problem = problem_with([visit], GALAXY * 1e3)
    members, poses = problem.unknowns(("galaxy",)).members, constant_pose(problem, TRUTH, 1e3)
    linearization, size = (
        linearize(problem.stack, problem.nuisance, members, poses),
        problem.stack.shape[0],
    )
    wcs, psf = visit.local_wcs, visit.psf
    changes = {
        "zeropoint": lambda t: psf * 10 ** (0.4 * 0.03 * t),
        "psf_size": lambda t: psf.dilate(np.exp(0.03 * t)),
        "psf_g1": lambda t: wcs.toWorld(wcs.toImage(psf).shear(g1=0.015 * t)),
        "psf_g2": lambda t: wcs.toWorld(wcs.toImage(psf).shear(g2=0.015 * t)),
        "shift_west": lambda t: psf.shift(0.05 * t, 0),
        "shift_north": lambda t: psf.shift(0, 0.05 * t),
    }
    offset = problem.stack.origin[0] - (size - 1) / 2
    places = {mode.name: mode.index[0] for mode in linearization.nuisance.named}
    for name, change in changes.items():
        up, down = (
            visit.draw(galsim.Convolve(GALAXY, change(t)), size, offset) for t in (0.1, -0.1)
        )
        expected = 1e3 * (up - down).ravel() / 0.2
        found = linearization.nuisance.local[0, places[name]] @ linearization.images[0]
        assert np.linalg.norm(found - expected) < 0.02 * np.linalg.norm(expected), name


def integrated(problem, members, values, flux):
    """ln ∫ L p dθ over each exposure's three offsets, by summing on a grid about their peak."""
    linearization, total = converged(problem, members, constant_pose(problem, values, flux)), 0.0
    line = np.linspace(-4.2, 4.2, 7)
    cube = np.reshape(np.meshgrid(*[line] * 3), (3, -1)).T
    for e, root in enumerate(linearization.schur_complement.local_root):
        stack, offsets = problem.stack[e : e + 1], linearization.offsets.local[e] + cube @ root
        cell = np.log(np.linalg.det(root) * (line[1] - line[0]) ** 3 / (2 * np.pi) ** 1.5)
        terms = cell - 0.5 * np.square(offsets).sum(axis=1)
        for i, change in enumerate(offsets @ problem.nuisance.local[e, :, GEOMETRY]):
            stamp = Stamp(stack.with_geometry(change[None]))
            image = flux * members[0].model.matrix(stamp, values[None])[0, 0]
            terms[i] -= 0.5 * np.sum(stack.weights[0] * (stack.pixels[0] - image) ** 2)
        total += logsumexp(terms)
    return total


def star_problem(flux, count=1, **errors):
    visits = random_visits(np.random.default_rng(2), count, **ERRORS | errors)
    star = galsim.DeltaFunction(flux=flux).shift(0.06, -0.03)
    problem = problem_with(visits, star, models=STAR, calibrations=["zeropoint", "astrometry"])
    return problem, problem.unknowns(("star",)).members


@pytest.mark.parametrize("flux", [40.0, 400.0])
def test_exact_term_agrees_with_integration_over_shift_and_gain(flux):
    problem, members = star_problem(flux)
    for values, trial in [(np.zeros(2), flux), (np.array([0.05, 0.04]), 1.1 * flux)]:
        linearization = converged(problem, members, constant_pose(problem, values, trial))
        assert linearization.log_likelihood == pytest.approx(
            integrated(problem, members, values, trial), abs=0.05
        )


def rise(problem, members, first, second):
    """From one (values, flux) to another: the rise in ln L as a fit has it, and by integration."""
    linearization = converged(
        problem,
        members,
        constant_pose(problem, (first[0] + second[0]) / 2, first[1] / 2 + second[1] / 2),
    )
    likelihood = ExposureLikelihood(linearization, members, problem.band)
    found = [
        likelihood.quadratic([values[None]]).at(np.full((1, 1, 1, 1), flux))[0, 0]
        for values, flux in (first, second)
    ]
    return np.diff(found)[0], np.diff(
        [integrated(problem, members, *at) for at in (first, second)]
    )[0]


@pytest.mark.parametrize("settle_fully", [False, True])
def test_the_slope_in_flux_allows_for_what_the_offsets_take(monkeypatch, settle_fully):
    """Least squares alone is wrong by an amount that grows with every exposure. So is a slope
    that is taken short of the best offsets."""
    monkeypatch.setattr(linearization, "LINEAR", 1e-3 if settle_fully else np.inf)
    problem, members = star_problem(150.0, 4)
    place = np.array([0.06, -0.03])
    found, exact = rise(problem, members, (place, 147.0), (place, 153.0))
    assert found == pytest.approx(exact, abs=0.04)


def test_the_offsets_follow_a_bright_star_along_its_valley():
    problem, members = star_problem(1e4)
    linearization = converged(problem, members, constant_pose(problem, np.zeros(2), 1e4))
    likelihood, far = (
        ExposureLikelihood(linearization, members, problem.band),
        np.array([0.12, -0.1]),
    )
    found = likelihood.quadratic([far[None]]).at(np.full((1, 1, 1, 1), 1e4))[0, 0]
    assert found == pytest.approx(integrated(problem, members, far, 1e4), abs=0.3)


def test_exact_term_with_a_linear_psf_basis(tmp_path):
    visit = Visit()
    modes = [
        visit.draw(visit.psf.shift(0.3, 0) - visit.psf, 49),
        visit.draw(visit.psf, 49).T ** 1.3,
    ]
    covariance = np.array([[0.04, 0.03], [0.03, 0.09]])
    hdus = [fits.PrimaryHDU(np.array(modes)), fits.ImageHDU(covariance, name="COVARIANCE")]
    fits.HDUList(hdus).writeto(tmp_path / "basis.fits")
    psf = {"plugin": "psf", "size_error": 0, "shape_error": 0, "basis": tmp_path / "basis.fits"}
    problem = problem_with([visit], galsim.DeltaFunction(flux=150), models=STAR, calibrations=[psf])
    stack, members = problem.stack, problem.unknowns(("star",)).members
    # Centre the star on a pixel, where the basis needs no interpolation.
    corner = 24 - np.round(stack.origin[0]).astype(int)
    values = stack.jacobian[0] @ (np.round(stack.origin[0]) - stack.origin[0])
    window = np.s_[corner[1] : corner[1] + stack.shape[0], corner[0] : corner[0] + stack.shape[1]]
    whole = visit.draw(visit.psf, 49)
    grid = np.reshape(np.meshgrid(*[np.linspace(-1.6, 1.6, 81)] * 2), (2, -1)).T
    images = whole[window] / whole.sum() + np.tensordot(grid, [m[window] for m in modes], 1)
    log_prior = -0.5 * np.einsum("ti,ij,tj->t", grid, np.linalg.inv(covariance), grid)
    for flux in (110.0, 150.0, 200.0):
        chi2 = np.sum(stack.weights[0] * (stack.pixels[0] - flux * images) ** 2, axis=(1, 2))
        exact = logsumexp(log_prior - 0.5 * chi2) - logsumexp(log_prior)
        linearization = converged(problem, members, constant_pose(problem, values, flux))
        assert linearization.log_likelihood == pytest.approx(exact, abs=0.005)


@pytest.mark.parametrize(("flux", "count"), [(100, 8), (1e4, 1), (1e4, 4)])
def test_held_columns_stay_near_the_exact_term_over_the_posterior(flux, count):
    """At S/N 1,000 the posterior spans shifts that are far outside any one linearisation."""
    rng = np.random.default_rng(3)
    visits = random_visits(rng, count, **ERRORS)
    problem = problem_with(
        visits, GALAXY * flux, miscalibrate=True, fit={"likelihood": "exposures"}
    )
    fit = best_fit(problem, "galaxy")
    fit = fit.on(ExposureLikelihood(fit.linearization, fit.unknowns.members, problem.band))
    points = rng.multivariate_normal(fit.peak.point, fit.peak.covariance, 12)
    coefficients = fit.posterior.evaluate(points, rng).coefficients[:, :1]
    held = fit.posterior.log_likelihood(points, coefficients)[:, 0]
    exact = [
        converged(problem, fit.unknowns.members, fit.unknowns.poses(p, c[0]))
        for p, c in zip(points, coefficients, strict=True)
    ]
    assert np.std(held - [linearization.log_likelihood for linearization in exact]) < 0.2
    assert held.std() > 0.5


@pytest.mark.parametrize("models", [EXP, {"galaxy": "shapelet"}], ids=["exp", "bulge_disc"])
@pytest.mark.parametrize("flux", [40, 400])
def test_the_coadd_follows_the_exposures(flux, models):
    rng = np.random.default_rng(4)
    visits = random_visits(rng, 10, "gr", **ERRORS)
    problem = problem_with(visits, GALAXY * flux, miscalibrate=True, models=models)
    problem.stack.weights[::3, :, problem.stack.shape[1] // 2 + 5] = 0
    problem.stack.weights[rng.random(problem.stack.weights.shape) < 0.02] = 0
    fit = best_fit(problem, "galaxy")
    unknowns, members = fit.unknowns, fit.linearization.members
    # The coadd holds the offsets' expansion fixed, so the exposures are asked to as well.
    exposures = ExposureLikelihood(fit.linearization, members, problem.band)
    exposures.following = [None]
    made_on, points = rng.multivariate_normal(fit.peak.point, fit.peak.covariance, (2, 30))
    at = points, fit.posterior.evaluate(points, rng).coefficients[:, :1]
    first = CoaddLikelihood(problem.coadd(fit.linearization), members)
    larger = first.enlarged(unknowns.model_values(unknowns.values(made_on)), 1e-3)
    for coadd in (first, larger):
        posterior = Posterior(unknowns, coadd)
        missed = posterior.log_likelihood(*at) - Posterior(unknowns, exposures).log_likelihood(*at)
        assert np.abs(missed).mean() < 0.01 + 3 * posterior.error(*at)[1]
    assert np.sqrt(np.mean(missed**2)) < 0.12


def test_the_coadd_gives_a_wide_galaxy_only_the_weight_of_its_pixels():
    rng = np.random.default_rng(5)
    problem = problem_with(
        random_visits(rng, 4, **ERRORS), GALAXY * 40, models={"galaxy": "shapelet"}
    )
    fit = best_fit(problem, "galaxy")
    exposures = ExposureLikelihood(fit.linearization, fit.unknowns.members, problem.band)
    values = [np.array([[0, 0, 0, 0, np.log(radius)] for radius in (1.0, 2.0, 30.0, 1e3)])]
    on_coadd, exact = (
        np.einsum("dii->di", likelihood.quadratic(values).precision[:, 0])
        for likelihood in (fit.posterior.likelihood, exposures)
    )
    np.testing.assert_allclose(on_coadd[0], exact[0], rtol=0.05)
    np.testing.assert_allclose(on_coadd[1], exact[1], rtol=0.25)
    assert (on_coadd > 0).all()


@pytest.mark.parametrize("flux", [1e3, 3e4])
def test_the_expansion_follows_the_exposures(flux):
    rng = np.random.default_rng(6)
    visits = random_visits(rng, 6, "gr", **ERRORS)
    problem = problem_with(visits, GALAXY * flux, miscalibrate=True, models={"galaxy": "shapelet"})
    fit = best_fit(problem, "galaxy")
    unknowns, exposures = (
        fit.unknowns,
        ExposureLikelihood(fit.linearization, fit.linearization.members, problem.band),
    )
    made_on, tried_on = (
        rng.multivariate_normal(fit.peak.point, width**2 * fit.peak.covariance, count)
        for width, count in [(1.3, 150), (1.0, 30)]
    )
    fast = Posterior(unknowns, expand(exposures, unknowns.model_values(unknowns.values(made_on))))
    at = tried_on, fast.evaluate(tried_on, rng).coefficients
    exact = Posterior(unknowns, exposures).log_likelihood(*at)
    assert np.std(fast.log_likelihood(*at) - exact) < 0.12 < 1 < exact.std()


@pytest.mark.parametrize("model", ["shapelet", "sersic", "moving_point"])
def test_one_pass_gives_the_same_derivatives_as_differences(model, monkeypatch):
    visits = [
        replace(v, columns={"mjd": 6e4 + 300 * i})
        for i, v in enumerate(random_visits(np.random.default_rng(7), 3))
    ]
    problem = problem_with(visits, GALAXY * 1e4, models={"m": model})
    linearization = best_fit(problem, "m").linearization
    stack, member, pose = linearization.stack, linearization.members[0], linearization.poses[0]

    def slopes():
        found = derivatives.geometry_derivatives(stack, member, pose)
        own = derivatives.parameter_slopes(
            stack, member, pose, Coordinates.of(member, stack), found
        )
        return np.hstack([found[:, : derivatives.IN_GEOMETRY], own])

    quick = slopes()
    monkeypatch.setattr(derivatives, "is_mixture", lambda *_: False)
    error, norm = (np.linalg.norm(images, axis=(0, 2)) for images in (quick - slopes(), quick))
    assert (error < 0.03 * norm).all() and error[:10].all()
