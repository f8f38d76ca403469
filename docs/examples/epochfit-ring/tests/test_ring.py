import pytest
from epochfit_ring import FastRing, Ring, RingGlow

import epochfit
from epochfit.testing import check, simulate_survey


def test_the_contracts():
    check(Ring)
    check(FastRing(width=0.3))
    check(RingGlow, model=FastRing())


def test_the_installed_plugins_measure_a_galaxy(tmp_path):
    truth = simulate_survey(tmp_path, n_stars=0, n_galaxies=1, n_exposures=2)
    with (tmp_path / "config.toml").open("a") as config:
        config.write('models.ring = "fast_ring"\nmeasure.operators = ["flux", "ring_glow"]\n')
    (row,) = epochfit.run(tmp_path / "config.toml", out=tmp_path / "out").catalog.to_pylist()
    # A galaxy is no ring, so this is rough.
    assert row["ring_flux_r"] == pytest.approx(truth["flux_r"][0].as_py(), rel=0.3)
    length = 6.283 * row["ring_circle_radius"]
    assert row["ring_glow_r"] == pytest.approx(row["ring_flux_r"] / length, rel=0.02)
