"""`force` beside light that the run gives it no true model of."""

import galsim
import numpy as np
import pyarrow.parquet as pq
import pytest

import epochfit
from epochfit.scene.source import Source
from galsim_survey import column, listed, observe, pulls, random_visits

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def stars(fluxes, offsets, rng, band="r", **cells):
    profiles = [galsim.DeltaFunction(flux=flux) for flux in fluxes]
    return [row | cells for row in observe(profiles, offsets, random_visits(rng, 2, band), rng)]


def forced(run, config, path):
    return pq.read_table(epochfit.force(run, config, path, progress=False)).sort_by("id")


def test_a_galaxy_that_ran_away_does_not_spoil_its_neighbours(tmp_path, monkeypatch):
    """In the run it took up a sky that was wrong, as one may have in any stored run. The new
    exposures show a source in its place."""
    background = Source.background

    def unseen_by_galaxies(source, *pixels):
        return 0.0 if source.rules.may_be_galaxy else background(source, *pixels)

    monkeypatch.setattr(Source, "background", unseen_by_galaxies)
    rng, fluxes = np.random.default_rng(0), np.array([3000.0, 300, 500, 2000])
    offsets = np.array([[0, 0], [2.5, 0], [0, -3], [-3.5, 1]])
    config = {
        "sources": listed(offsets, model=["galaxy", "star", "star", "star"]),
        "models": {"star": "point", "galaxy": "shapelet"},
        "fit": {"max_stamp_radius": 20},
    }
    first = stars(fluxes[1:], offsets[1:], rng, sky=-5.0, sky_err=0.02)
    run = epochfit.run(config | {"exposures": first}, tmp_path / "run", progress=False)
    assert column(run.catalog, "galaxy_radius")[0] > 100 and column(run.catalog, "galaxy_flag")[0]
    table = forced(run, config | {"exposures": stars(fluxes, offsets, rng, "i")}, tmp_path / "f")
    assert np.abs(pulls(table, "flux", fluxes)[1:]).max() < 4
    assert (column(table, "flux_err") < 0.05 * fluxes)[1:].all()
    assert table["flag"].to_pylist() == [True, False, False, False]
    assert table["flux"][0].as_py() is None


@pytest.mark.parametrize("per_exposure", [False, True])
def test_a_bright_source_that_is_not_listed_flags_what_it_biases(tmp_path, per_exposure):
    """It lies outside the listed sources' cores, and pulls at their sky."""
    rng = np.random.default_rng(1)
    blank = np.array([[-8.0, -8], [8, -8], [-8, 8], [8, 8], [0, 0]])
    intruders = blank[:4] + np.array([[2.4, 0], [0, 2.7], [-3.0, 0], [0, -3.3]])
    config = {"exposures": stars([3000] * 4, intruders, rng, sky_err=1.0), "sources": listed(blank)}
    path = epochfit.force(None, config, tmp_path / "f", per_exposure=per_exposure, progress=False)
    table = pq.read_table(path)
    flagged, wrong = column(table, "flag") > 0, np.abs(pulls(table, "flux", 0)) > 4
    assert wrong.any() and flagged[wrong].all()
    assert not flagged[column(table, "id") == 4].any()
