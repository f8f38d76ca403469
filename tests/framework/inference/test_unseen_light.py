"""With no settings, errors allow for sources that are not listed and for galaxies' faint wings."""

import galsim
import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import epochfit
from epochfit.likelihood.coadd import CoaddLikelihood
from epochfit.scene.confusion import confusion_of
from epochfit.scene.job import prepare
from galsim_survey import ZEROPOINT, column, grid, listed, observe, pulls, random_visits
from scenes import EXP, STAR, best_fit, problems_of

SCALE, WIDTH, SIDE, FLUX = 0.2, 1.7, 400, 600.0


def stars_among(faint, count, rng, noise=1.0):
    """Sixteen listed stars, among two unlisted ones of this flux in each square arcsecond."""
    y, x = (50 + 100 * np.indices((4, 4))).reshape(2, -1)
    sky, point = (
        faint * (rng.poisson(2 * SCALE**2, (SIDE, SIDE)) - 2 * SCALE**2),
        np.zeros((21, 21)),
    )
    sky[y, x] += FLUX
    point[10, 10] = 1.0
    columns = {"sigma": 1.0, "psf": gaussian_filter(point, WIDTH), "sky": 0.0, "band": "r"}
    columns |= {"pixel_scale": SCALE, "zeropoint": ZEROPOINT}
    images = gaussian_filter(sky, WIDTH) + rng.normal(0, noise, (count, SIDE, SIDE))
    exposures = [{"image": image, **columns} for image in images]
    return {"exposures": exposures, "sources": {"id": range(16), "x": x, "y": y}, "models": STAR}


@pytest.mark.parametrize("count", [1, 4])
@pytest.mark.parametrize("faint", [0.0, 6.0])
def test_confusion_is_measured_between_the_listed_sources(faint, count):
    job = prepare(stars_among(faint, count, np.random.default_rng(0)))
    assert confusion_of(job) == pytest.approx(faint * np.sqrt(2), rel=0.25)


def test_noise_that_is_understated_is_no_confusion():
    assert confusion_of(prepare(stars_among(0.0, 4, np.random.default_rng(1), noise=1.3))) == 0


def test_errors_from_tables_allow_for_confusion(tmp_path):
    config = stars_among(15.0, 4, np.random.default_rng(2))
    catalog = epochfit.run(config, tmp_path, progress=False).catalog
    assert 0.5 < pulls(catalog, "star_flux_r", FLUX).std() < 1.6


def test_the_default_galaxy_allows_for_wings_in_its_fluxes_but_not_in_its_colours(tmp_path):
    rng, places, flux = np.random.default_rng(3), grid(5, 30.0), 4e3
    profiles = [galsim.Sersic(n, half_light_radius=0.6, flux=flux) for n in (0.5, 1, 2.5, 4)]
    visits = random_visits(rng, 2, "gr", zeropoint_err=1e-4)
    exposures = observe([*profiles, galsim.DeltaFunction(flux=flux)], places, visits, rng, stamp=96)
    config = {"exposures": exposures, "sources": listed(places)}
    catalog = epochfit.run(config, tmp_path, progress=False).catalog
    assert np.abs(pulls(catalog, "galaxy_flux_r", flux)).max() < 3
    errors = column(catalog, "galaxy_flux_r_err") / flux
    assert (errors < 0.1).all() and errors[-1] < 0.015
    assert (column(catalog, "best_color_g_r_err") < 0.03).all()


def test_confusion_far_above_the_noise_leaves_the_coadd_some_curvature():
    """It and the light beyond the pixels can both mimic a large galaxy."""
    rng, place = np.random.default_rng(4), np.zeros((1, 2))
    visits = random_visits(rng, 2, confusion_err=1e3)
    exposures = observe([galsim.DeltaFunction(flux=300)], place, visits, rng)
    (problem,) = problems_of(
        exposures, listed(place), models=EXP, calibrations=["sky", "confusion"]
    )
    linearization = best_fit(problem, "galaxy").linearization
    coadd = CoaddLikelihood(problem.coadd(linearization), linearization.members)
    values = np.column_stack([np.zeros((20, 4)), np.linspace(-2, 3, 20)])
    quadratic = coadd.quadratic([values])
    assert (quadratic.precision.ravel() > np.square(quadratic.coupling).sum(axis=(1, 2, 3))).all()
