"""Stacks and sources far from the usual: each gives the right answer, or a flag."""

from dataclasses import replace

import galsim
import numpy as np
import pytest

from fields import catalog_of
from galsim_survey import Visit, basis_profile, column, listed, observe, pulls, random_visits
from scenes import EXP, STAR, best_fit, planned, problems_of

ORIGIN, POINT = np.zeros((1, 2)), galsim.DeltaFunction()


def raised(catalog):
    return {k[10:] for k, v in catalog.to_pylist()[0].items() if k.startswith("star_flag_") and v}


def test_stars_that_blend_only_in_a_band_of_poor_seeing_are_told_apart():
    rng, places = np.random.default_rng(0), np.array([[0.0, 0.0], [7.0, 0.0]])
    visits = [Visit(fwhm=0.6)] * 3 + [Visit(fwhm=6.0, scale=1.0, noise=10, band="w")]
    stars = [lambda i: POINT * (1e4 if i == 3 else 100)] * 2
    catalog = catalog_of(observe(stars, places, visits, rng, stamp=70), listed(places), models=STAR)
    assert np.abs(pulls(catalog, "star_flux_w", 1e4)).max() < 3


def test_one_exposure_of_poor_seeing_among_many_still_sets_the_stamp_of_its_band():
    visits = [Visit(fwhm=0.6)] * 30
    visits[1] = Visit(fwhm=3.0, scale=0.6, band="w")
    exposures = observe([POINT * 50], ORIGIN, visits, np.random.default_rng(1))
    _, [batch], _ = planned(exposures, listed(ORIGIN), models=STAR)
    assert batch.groups[0].footprints[0, 1] > 2 * 3.0


@pytest.mark.parametrize("fluxes", [(-300, -300), (300, -100), (1e-3, 1e-3)])
def test_light_far_below_zero_is_flagged_and_empty_sky_is_not(fluxes):
    rng = np.random.default_rng(2)
    exposures = observe([lambda i: POINT * fluxes[i % 2]], ORIGIN, random_visits(rng, 4, "gr"), rng)
    catalog = catalog_of(exposures, listed(ORIGIN), models=STAR)
    assert ("prior_edge" in raised(catalog)) == (min(fluxes) < 0)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_an_image_without_noise_is_fitted_however_small_its_stated_error():
    exposures = observe([POINT * 300], ORIGIN, random_visits(np.random.default_rng(3), 3), None)
    catalog = catalog_of([e | {"sigma": 1e-7} for e in exposures], listed(ORIGIN), models=STAR)
    assert column(catalog, "star_flux_r")[0] == pytest.approx(300, rel=2e-3)
    assert not catalog["star_flag"][0].as_py()


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("shape", [(1, 1), (1, 7)])
def test_a_psf_of_one_row_costs_only_its_exposure(shape):
    rng = np.random.default_rng(4)
    exposures = observe([POINT * 300], ORIGIN, random_visits(rng, 2), rng)
    exposures[0]["psf"] = np.ones(shape)
    catalog = catalog_of(exposures, listed(ORIGIN), models=STAR)
    assert raised(catalog) == {"bad_psf"} and abs(pulls(catalog, "star_flux_r", 300)[0]) < 3


@pytest.mark.parametrize("noise", ["gain", "variance"])
def test_a_star_whose_photons_swamp_the_sky_is_fitted_by_both_models(noise):
    rng, flux, sky = np.random.default_rng(5), 1e7, 25.0
    visits = [replace(visit, beta=5.0) for visit in random_visits(rng, 3)]
    exposures = observe([POINT * flux], ORIGIN, visits, None, stamp=90)
    for exposure, visit in zip(exposures, visits, strict=True):
        mean = exposure["image"].clip(0) + sky
        del exposure["sigma"]
        exposure.update(image=rng.poisson(mean) - sky, psf=visit.draw(visit.psf, 71))
        exposure.update({"variance": sky, "gain": 1.0} if noise == "gain" else {"variance": mean})
    catalog = catalog_of(exposures, listed(ORIGIN), models=STAR | EXP)
    for label in ("star", "galaxy"):
        assert not catalog[f"{label}_flag"][0].as_py()
        assert abs(pulls(catalog, f"{label}_flux_r", flux)[0]) < 3


def test_a_bright_bulge_and_disc_is_sampled_though_its_zero_point_frees_its_flux():
    parts = basis_profile("exp") * 2e4, basis_profile("dev") * 1e4
    galaxy = galsim.Add(parts).dilate(0.8).shear(g1=0.3)
    exposures = observe([galaxy], ORIGIN, [Visit()], np.random.default_rng(4))
    (problem,) = problems_of(exposures, listed(ORIGIN), models={"galaxy": "shapelet"})
    fit = best_fit(problem, "galaxy")
    again = np.tile(fit.peak.point, (50, 1))
    assert fit.posterior.evaluate(again, np.random.default_rng(0)).log_posterior.std() < 0.05
    assert fit.coefficients.sum() == pytest.approx(3e4, rel=0.03)


@pytest.mark.parametrize("count", [1, 3])
def test_a_bright_galaxy_that_its_model_misfits_converges_in_its_place(count):
    knots = [galsim.Gaussian(sigma=0.3, flux=4e3).shift(side * 1.5, side) for side in (-1, 1)]
    bar = galsim.Exponential(half_light_radius=0.6, flux=2e4).shear(g2=-0.5)
    galaxy = galsim.Add(galsim.Exponential(half_light_radius=1.5, flux=6e4), bar, *knots)
    rng = np.random.default_rng(5)
    exposures = observe([galaxy], ORIGIN, random_visits(rng, count), rng, stamp=120)
    (row,) = catalog_of(exposures, listed(ORIGIN), models={"galaxy": "shapelet"}).to_pylist()
    assert row["galaxy_chi2"] > 2 * row["galaxy_n_pixels"]
    assert not row["galaxy_flag_not_converged"] and row["galaxy_ess"] >= 200
    place = [row[f"galaxy_{axis}"] - row[f"listed_{axis}"] for axis in ("ra", "dec")]
    assert row["galaxy_flag_misfit"] and 3600 * np.hypot(*place) < 0.03
    assert row["galaxy_flux_r"] == pytest.approx(8.8e4, rel=0.15)


@pytest.mark.parametrize("scale", [0.031, 0.2])
def test_a_bright_undersampled_star_at_many_offsets_is_a_star(scale):
    """Its PSF image is aliased, and must not ring when it is moved by part of a pixel."""
    rng, place = np.random.default_rng(5), np.zeros((1, 2))
    visits = [replace(v, scale=scale, fwhm=2.1 * scale) for v in random_visits(rng, 6, gain=1.0)]
    shifts = rng.normal(0, 0.1 * scale, (6, 2))
    star = galsim.DeltaFunction(flux=1e5)
    exposures = observe([lambda visit: star.shift(*shifts[visit])], place, visits, None)
    for row in exposures:
        row["image"] = rng.normal(row["image"], np.sqrt(9 + row["image"].clip(0)))
        row["sigma"] = 3.0
    (row,) = catalog_of(exposures, listed(place)).to_pylist()
    assert row["star_probability"] > 0.5 and not row["best_flag"]
    assert row["star_chi2"] < 1.1 * row["star_n_pixels"]
