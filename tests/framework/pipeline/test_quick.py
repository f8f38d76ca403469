"""Runs that stop at the best fit: by request, or for want of budget."""

import galsim
import numpy as np
import pytest

import epochfit
from galsim_survey import column, grid, listed, observe, pulls, random_visits
from scenes import EXP, STAR


@pytest.fixture(scope="module")
def config():
    rng, places = np.random.default_rng(0), grid(2, 12.0)
    profiles = [galsim.DeltaFunction(flux=800), galsim.Exponential(half_light_radius=0.6, flux=2e3)]
    exposures = observe(profiles, places, random_visits(rng, 3), rng)
    return {"exposures": exposures, "sources": listed(places), "models": STAR | EXP}


@pytest.fixture(scope="module")
def sampled(config, tmp_path_factory):
    return epochfit.run(config, tmp_path_factory.mktemp("sampled"), progress=False)


def assert_alike(catalog, other):
    assert catalog["best_model"] == other["best_model"]
    assert np.abs(pulls(catalog, "best_flux_r", column(other, "best_flux_r"))).max() < 0.3
    errors = column(catalog, "best_flux_r_err")
    assert errors == pytest.approx(column(other, "best_flux_r_err"), rel=0.2)


def test_a_quick_run_has_the_usual_columns_and_can_go_on_to_sample(config, sampled, tmp_path):
    quick = epochfit.run(config, tmp_path, progress=False, quick=True)
    assert quick.catalog.column_names == sampled.catalog.column_names
    assert_alike(quick.catalog, sampled.catalog)
    assert quick.catalog["star_pareto_k"].null_count == 2 and "best fits" in quick.summary()
    scene = (tmp_path / "scene.npz").stat().st_mtime_ns
    for again in (False, True):
        run = epochfit.run(config, tmp_path, progress=False, quick=again)
        assert run.catalog.equals(sampled.catalog) and "best fits" not in run.summary()
    assert (tmp_path / "scene.npz").stat().st_mtime_ns == scene


def test_a_fit_that_spends_its_budget_gets_its_best_fit_and_a_flag(config, sampled, tmp_path):
    catalog = epochfit.run(config | {"fit": {"budget": 1e4}}, tmp_path, progress=False).catalog
    assert column(catalog, "best_flag").all() and column(catalog, "galaxy_flag_budget_spent").all()
    assert not column(sampled.catalog, "galaxy_flag_budget_spent").any()
    assert_alike(catalog, sampled.catalog)
