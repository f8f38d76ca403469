"""A blend's evidence and joint draws, against brute force and dense algebra.

The PSF is a Gaussian, so these tests draw every model for themselves in closed form.
"""

import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.special import logsumexp
from scipy.stats import multivariate_t, norm

import epochfit
from epochfit.shapelets import named_basis

SCALE, WIDTH = 0.2, 3.8 * 0.2 / 2.3548  # arcsec: a pixel, and the PSF's deviation
X, Y = SCALE * (np.indices((41, 41))[::-1].reshape(2, -1) - 20)
FLUX_MAX, ABSENT_ODDS = 5e3, 1e-3
PRIOR = {"plugin": "flat", "flux_max": FLUX_MAX}
MODELS = {
    "star": {"plugin": "point", "prior": PRIOR},
    "galaxy": {"plugin": "shapelet", "basis": "exp", "prior": PRIOR},
}


def image(flux, x, y, *ellipse):
    """(pixel,): a star, or a galaxy of this conformal shear and ln radius."""
    shape, parts = np.zeros((2, 2)), [(1.0, 0.0)]
    if ellipse:
        eta1, eta2, log_radius = ellipse
        eta, (scales, _, terms) = np.hypot(eta1, eta2) + 1e-12, named_basis("exp").packed
        shear = np.sinh(eta) / eta * np.array([[eta1, eta2], [eta2, -eta1]])
        shape = np.exp(2 * log_radius) * (np.cosh(eta) * np.eye(2) + shear)
        parts = zip(terms[:, 0, 0], scales, strict=True)
    total = 0.0
    for share, scale in parts:
        (a, b), (_, c) = scale**2 * shape + WIDTH**2 * np.eye(2)
        square = (c * (X - x) ** 2 - 2 * b * (X - x) * (Y - y) + a * (Y - y) ** 2) / (a * c - b * b)
        total += share * np.exp(-0.5 * square) / np.sqrt(a * c - b * b)
    return flux * SCALE**2 / (2 * np.pi) * total


def fit(folder, images, places, **config):
    psf = image(1, 0, 0).reshape(41, 41)
    columns = {"sigma": 1.0, "psf": psf, "band": "r", "zeropoint": 31.4, "sky": 0.0}
    exposures = [
        {"image": own.reshape(41, 41), "pixel_scale": SCALE, "mjd": 6e4 + i, **columns}
        for i, own in enumerate(images)
    ]
    sources = {"id": [0, 1], "x": 20 + places / SCALE, "y": [20, 20]}
    config |= {"exposures": exposures, "sources": sources}
    return epochfit.run(config, folder, progress=False)


def log_evidence(data, places, labels, rng):
    """By importance sampling on the pixels, over that of the empty sky. A flux is a share of
    `FLUX_MAX`, and its prior is flat."""
    priors = [
        [(0.1, 1e3), (x, 0.5), (0, 0.5)]
        + [(0, 0.6), (0, 0.6), (np.log(0.5), 1.0)] * (label == "galaxy")
        for x, label in zip(places, labels, strict=True)
        if label
    ]
    if not priors:
        return 0.0
    (mean, sigma), starts = np.concatenate(priors).T, np.cumsum([0, *map(len, priors)])[:-1]

    def residuals(values):
        light = FLUX_MAX * sum(image(*own) for own in np.split(values, starts[1:]))
        return np.append(data - light, (values - mean) / sigma)

    best = least_squares(residuals, mean + 0.01, x_scale="jac")
    centre, covariance = best.x, np.linalg.inv(best.jac.T @ best.jac)
    # A position's prior ends at 0.6 of the separation, or at 1.5 deviations.
    limit = max(0.6 * np.ptp(places) / 0.5, 1.5)
    constant = 0.5 * data @ data + norm.logpdf(0, 0, np.delete(sigma, starts)).sum()
    constant -= len(priors) * np.log(-np.expm1(-0.5 * limit**2))
    for _ in range(2):
        proposal = multivariate_t(centre, covariance, df=4, seed=rng)
        draws = proposal.rvs(500)
        offsets = ((draws - mean) / sigma).T
        allowed = (draws.T[starts] > 0) & (np.hypot(*offsets[[starts + 1, starts + 2]]) < limit)
        chi2 = np.array([np.square(residuals(draw)).sum() for draw in draws])
        log_weights = np.where(allowed.all(axis=0), -0.5 * chi2 - proposal.logpdf(draws), -np.inf)
        weights = np.exp(log_weights - log_weights.max())
        centre = np.average(draws, axis=0, weights=weights)
        covariance = (covariance + np.cov(draws.T, aweights=weights)) / 2
    return logsumexp(log_weights) - np.log(len(draws)) + constant


@pytest.mark.parametrize(("pixels", "flux"), [(2.6, 400), (6.5, 60)])
def test_the_evidence_lets_a_neighbour_take_an_absent_stars_light(pixels, flux, tmp_path):
    rng, places = np.random.default_rng(0), SCALE * pixels * np.array([-0.5, 0.5])
    data = sum(image(flux, x, 0) for x in places) + rng.normal(size=len(X))
    row = fit(tmp_path, [data], places, models=MODELS, calibrations=[]).catalog.to_pylist()[0]
    star, absent = (
        logsumexp(
            [log_evidence(data, places, (label, other), rng) for other in (*MODELS, None)],
            b=[1, 1, ABSENT_ODDS],
        )
        for label in ("star", None)
    )
    assert row["star_log_evidence"] == pytest.approx(star - absent, abs=0.5)


def dense_covariance(truth, zeropoint, astrometry, count):
    """Of each star's flux, x and y, on `count` exposures with their own gains and shifts."""
    steps = 1e-5 * np.eye(3)
    slopes = [[(image(*(own + s)) - image(*(own - s))) / 2e-5 for s in steps] for own in truth]
    gain = 0.4 * np.log(10) * zeropoint * sum(image(*own) for own in truth)
    errors = np.array([gain, *astrometry * np.sum(slopes, axis=0)[1:]])
    design = np.concatenate(slopes)
    noise = np.eye(len(X)) + errors.T @ errors
    return np.linalg.inv(count * design @ np.linalg.solve(noise, design.T))


@pytest.mark.parametrize(
    ("flux", "rivals"),
    [(6e3, {"galaxy": "sersic"}), (6e3, {}), (600, {}), (150, {})],
)
def test_joint_draws_of_two_stars_share_their_calibrations(flux, rivals, tmp_path):
    rng, places = np.random.default_rng(1), SCALE * np.array([-4.0, 4.0])
    truth = np.array([[flux, places[0], 0], [0.8 * flux, places[1], 0]])
    images = sum(image(*own) for own in truth) + rng.normal(size=(2, len(X)))
    models = {"star": "point", **rivals}
    calibrations = [{"plugin": "zeropoint", "error": 0.02}, {"plugin": "astrometry", "error": 0.02}]
    run = fit(tmp_path, images, places, models=models, calibrations=calibrations)
    stars = run.joint({0: "star", 1: "star"}).values()
    fluxes = np.array([own.band_flux("r")[:, 0] for own in stars])
    x = np.array([own.parameter("dx") for own in stars])
    weights = next(iter(stars)).weights[:, 0]
    drawn = np.array([np.log(fluxes[0] / fluxes[1]), x[0] - x[1], fluxes[0], fluxes[1], x[1]])
    slopes = np.zeros((5, 6))
    slopes[[0, 0, 1, 1, 2, 3, 4], [0, 3, 1, 4, 0, 3, 4]] = [*[1, -1] / truth[:, 0], 1, -1, 1, 1, 1]
    exact = np.sqrt(np.diag(slopes @ dense_covariance(truth, 0.02, 0.02, 2) @ slopes.T))
    np.testing.assert_allclose(np.sqrt(np.cov(drawn, aweights=weights).diagonal()), exact, 0.2)
    # The ratio's mean is that of least squares, which the zero points cannot change.
    best = least_squares(
        lambda v: images.mean(axis=0) - image(*v[:3]) - image(*v[3:]), truth.ravel(), x_scale="jac"
    ).x
    ratio = np.average(drawn[0], weights=weights)
    assert ratio == pytest.approx(np.log(best[0] / best[3]), abs=0.3 * exact[0])


def test_joint_light_curves_share_each_exposures_zero_point(tmp_path):
    rng, places = np.random.default_rng(2), SCALE * np.array([-4.0, 4.0])
    truth = np.array([[6e3, places[0], 0], [6e3, places[1], 0]])
    images = sum(image(*own) for own in truth) + rng.normal(size=(3, len(X)))
    models = {"m": {"plugin": "point", "coefficients": "variable"}}
    calibrations = [{"plugin": "zeropoint", "error": 0.02}]
    run = fit(tmp_path, images, places, models=models, calibrations=calibrations)
    first, second = run.joint({0: "m", 1: "m"}).values()
    covariance = dense_covariance(truth, 0.02, 0.0, 1)[::3, ::3]
    exact = np.sqrt([1, -1] @ covariance @ [1, -1]) / 6e3
    np.testing.assert_allclose(first.summarize(first.flux / second.flux).std, exact, rtol=0.2)
