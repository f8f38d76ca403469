"""Which sources are fitted together, and on how many pixels."""

import galsim
import numpy as np

from epochfit.scene.plan import MAX_NEIGHBOURS, _uncrowded
from fields import catalog_of
from galsim_survey import column, listed, observe, pulls, random_visits


def test_no_stamp_holds_the_whole_of_a_star_cluster():
    points = np.random.default_rng(0).uniform(-100, 100, (4000, 2))
    footprints = np.tile([2.0, 3.0, 2.0], (4000, 1))
    points[:2], footprints[:2] = [[0, 0], [500, 0]], [60.0, 80.0, 55.0]
    limited = _uncrowded(points, footprints)
    assert np.sum(np.hypot(*points.T) <= limited[0, 1] + 1e-9) == MAX_NEIGHBOURS
    assert limited[0, 2] == 55 and (limited[1:] == footprints[1:]).all()


def test_a_giant_and_the_many_stars_in_its_wings_are_fitted_apart():
    rng, turns = np.random.default_rng(1), np.arange(30)
    places = (6 + turns / 3) * np.exp(2.4j * turns)
    offsets = np.vstack([[0, 0], np.column_stack([places.real, places.imag])])
    stars = [galsim.DeltaFunction(flux=1500).shift(*offset) for offset in offsets[1:]]
    scene = galsim.Add([galsim.Exponential(half_light_radius=5, flux=3e5), *stars])
    exposures = observe([scene], offsets[:1], random_visits(rng, 1), rng, stamp=320)
    sources = listed(offsets, model=["galaxy"] + ["star"] * 30)
    catalog = catalog_of(exposures, sources, models={"star": "point", "galaxy": "sersic"})
    assert (column(catalog, "group") == column(catalog, "group")[0]).sum() == 1
    assert abs(pulls(catalog, "galaxy_flux_r", 3e5)[0]) < 3
    assert np.abs(pulls(catalog, "star_flux_r", 1500)[1:]).max() < 3.5
