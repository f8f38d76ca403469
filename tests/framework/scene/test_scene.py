"""The scene's best fits, against GalSim's truth."""

import galsim
import numpy as np
import pytest

from epochfit.scene import tiles
from epochfit.scene.completing import complete_tile
from epochfit.scene.job import prepare
from epochfit.scene.profiles import draw_source, sersic_profile
from epochfit_plugins.detectors.peaks import Peaks
from galsim_survey import grid, listed, observe, random_visits, to_sky
from scenes import STAR, planned, problems_of

POINT = galsim.DeltaFunction()
MODELS = {"star": "point", "galaxy": "sersic"}


def test_stars_and_galaxies_are_told_apart_and_measured():
    rng, places = np.random.default_rng(0), grid(6, 4.0)
    galaxies = [galsim.Sersic(n, half_light_radius=0.5).shear(g1=0.2) for n in (0.8, 1, 2)]
    profiles = [2e3 * own for own in (POINT, galaxies[0], POINT, galaxies[1], POINT, galaxies[2])]
    exposures = observe(profiles, np.add(places, [0.2, -0.1]), random_visits(rng, 3), rng)
    scene = planned(exposures, listed(places), models=MODELS)[2]
    assert scene.is_point.tolist() == [True, False] * 3
    np.testing.assert_allclose(scene.values[:, :2], [[0.2, -0.1]] * 6, atol=0.02)
    np.testing.assert_allclose(scene.flux[:, 0], 2e3, rtol=0.05)
    np.testing.assert_allclose(np.exp(scene.values[1::2, 4]), 0.5, rtol=0.08)
    np.testing.assert_allclose(scene.values[1::2, 2], 2 * np.arctanh(0.2), atol=0.05)


@pytest.mark.parametrize("point", [True, False])
def test_the_derivatives_are_those_of_the_image(point):
    rng, place = np.random.default_rng(1), np.zeros((1, 2))
    exposures = observe([100 * POINT], place, random_visits(rng, 2), rng)
    stack = problems_of(exposures, listed(place), models=STAR)[0].stack
    values, profile = (
        np.array([0.1, -0.2, 0.4, -0.3, -0.6, 0.3]),
        None if point else sersic_profile(),
    )

    def drawn(values):
        return draw_source(stack, stack.origin, values, profile, 1e-7)

    for number, step in enumerate(0.01 * np.eye(6)[: 2 if point else 6]):
        slope = (drawn(values + step) - drawn(values - step))[:, 0] / 0.02
        assert np.linalg.norm(drawn(values)[:, 1 + number] - slope) < 0.01 * np.linalg.norm(slope)


def test_smaller_tiles_give_the_same_scene(monkeypatch):
    rng, places = np.random.default_rng(2), grid(16, 2.5)
    exposures = observe(
        [f * POINT for f in rng.uniform(200, 2e3, 16)], places, random_visits(rng, 2), rng
    )
    whole = planned(exposures, listed(places), models=STAR)[2]
    monkeypatch.setattr(tiles, "TILE_SOURCES", 4)
    job, _, tiled = planned(exposures, listed(places), models=STAR)
    assert len(tiles.plan_tiles(job)) == 4
    assert (np.abs(tiled.flux - whole.flux)[:, 0] < 0.5 * whole.flux[:, 0] / whole.snr).all()


def test_of_two_sources_that_could_reach_one_peak_the_nearer_takes_it():
    rng, places = np.random.default_rng(3), np.array([[1.0, 0.0], [0.0, 0.0]])
    exposures = observe([300 * POINT, 400 * POINT], places, random_visits(rng, 2), rng)
    models = {"star": {"plugin": "point", "prior": {"plugin": "broad", "position_sigma": 1.0}}}
    scene = planned(exposures, listed(places), models=models)[2]
    assert np.abs(scene.values[:, :2]).max() < 0.1


@pytest.mark.parametrize("sky", [0.0, -3.0])
def test_a_wrong_sky_is_noticed_and_swells_nothing(sky):
    rng, place = np.random.default_rng(4), np.zeros((1, 2))
    disc = galsim.Exponential(half_light_radius=0.5, flux=1500)
    exposures = observe([disc], place, random_visits(rng, 2, sky=sky, sky_err=0.02), rng)
    scene = planned(exposures, listed(place), models=MODELS)[2]
    assert scene.flux[0, 0] == pytest.approx(1500, rel=0.1)
    assert scene.background[0] == pytest.approx(-sky, rel=0.1)


@pytest.mark.parametrize("distance", [2.5, 4.0])
def test_a_faint_source_does_not_grow_over_a_bright_one_that_is_not_listed(distance):
    rng, places = np.random.default_rng(6), np.array([[0.0, 0.0], [distance, 0.0]])
    faint, bright = (galsim.Exponential(half_light_radius=0.7, flux=flux) for flux in (200, 3e4))
    exposures = observe([faint, bright], places, random_visits(rng, 2), rng, stamp=128)
    assert planned(exposures, listed(places[:1]), models=MODELS)[2].extent[0] < 2 * distance


def test_the_residuals_show_a_companion_and_nothing_in_a_galaxy():
    rng, places = np.random.default_rng(5), np.array([[0.0, 0], [12, 0], [1.1, 0.3]])
    bulge = galsim.DeVaucouleurs(half_light_radius=0.3, flux=1e4)
    galaxy = bulge + galsim.Exponential(half_light_radius=1.0, flux=3e4).shear(g1=0.3)
    exposures = observe(
        [3e3 * POINT, galaxy, 400 * POINT], places, random_visits(rng, 4), rng, stamp=96
    )
    job = prepare({"exposures": exposures, "sources": listed(places[:2]), "models": MODELS})
    (tile,) = tiles.plan_tiles(job)
    found = complete_tile(job, (tile, Peaks(), [*MODELS]))
    assert found.listed.is_point.tolist() == [True, False]
    assert found.added.flux[:, 0] == pytest.approx([400], rel=0.15)
    fitted = job.displaced(found.positions, found.added.values[:, :2])
    np.testing.assert_allclose(fitted, to_sky(places[2:], (150.0, 2.0)), rtol=0, atol=0.06 / 3600)
