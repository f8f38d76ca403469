"""Each mechanism that makes real sky quick, against the slow way or against the truth."""

from dataclasses import replace

import galsim
import numpy as np
import pytest

from epochfit.inference import parts, sampling
from epochfit.inference.thresholds import THRESHOLDS
from epochfit.scene.sightings import Sightings
from fields import catalog_of
from galsim_survey import column, listed, observe, pulls, random_visits
from scenes import EXP, STAR, planned, results_of

ORIGIN, POINT = np.zeros((1, 2)), galsim.DeltaFunction()
DISC = galsim.Exponential(half_light_radius=0.5).shear(g1=0.2)
CAREFUL = {"galaxy": EXP["galaxy"] | {"sampler": {"plugin": "importance", "ess": 800}}}
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def assert_alike(found, expected, evidence=0.3):
    for name in ("galaxy_flux_r", "galaxy_radius", "galaxy_g1", "galaxy_ra"):
        assert np.abs(pulls(found, name, column(expected, name))).max() < 0.25
        errors = (column(catalog, f"{name}_err") for catalog in (found, expected))
        np.testing.assert_allclose(*errors, rtol=0.15)
    evidences = (column(catalog, "galaxy_log_evidence") for catalog in (found, expected))
    assert evidence is None or np.abs(np.subtract(*evidences)).max() < evidence
    assert column(found, "galaxy_ess").min() >= 800


def test_members_sampled_apart_have_the_posterior_of_members_sampled_together(monkeypatch):
    rng, places = np.random.default_rng(0), np.array([[0.0, 0.0], [2.3, 0.5]])
    exposures = observe([DISC * 250, DISC * 500], places, random_visits(rng, 3), rng)
    sizes, sample = [], sampling.sample

    def counted(problem, *others):
        sizes.append(len(problem.members))
        return sample(problem, *others)

    monkeypatch.setattr("epochfit.inference.group.sample", counted)
    apart = catalog_of(exposures, listed(places), models=CAREFUL)
    assert set(sizes) == {1} and len(set(apart["group"].to_pylist())) == 1
    monkeypatch.setattr(parts, "THRESHOLDS", replace(THRESHOLDS, joint_correlation=0.0))
    assert_alike(apart, catalog_of(exposures, listed(places), models=CAREFUL), None)
    assert sizes[-1] == 2


def test_a_likelihood_that_owns_to_an_error_gives_way_to_the_exposures(monkeypatch):
    rng = np.random.default_rng(1)
    exposures = observe([DISC * 300], ORIGIN, random_visits(rng, 2), rng)
    exact = catalog_of(exposures, listed(ORIGIN), models=CAREFUL, fit={"likelihood": "exposures"})

    class Tilted:
        """The coadd, wrongly favouring one side by 0.4 deviations."""

        name = "tilted"

        def __init__(self, coadd):
            self.coadd = coadd

        def quadratic(self, values):
            right, error = self.coadd.quadratic(values), 3600 * column(exact, "galaxy_ra_err")[0]
            return replace(right, constant=right.constant + 0.4 * values[0][:, 0] / error)

        def error(self, values, coefficients):
            return 0.0, 0.4

    def tilted(problem, fit, *_):
        return fit.on(Tilted(fit.posterior.likelihood))

    monkeypatch.setattr(sampling, "_likelihoods", lambda *_: [tilted, sampling._on_exposures])
    found = catalog_of(exposures, listed(ORIGIN), models=CAREFUL)
    assert found["galaxy_likelihood"].to_pylist() == ["exposures"]
    assert_alike(found, exact)


def test_a_hopeless_model_is_not_sampled_but_has_its_columns():
    rng = np.random.default_rng(2)
    exposures = observe([DISC * 3000], ORIGIN, random_visits(rng, 2), rng)
    (result,) = results_of(exposures, listed(ORIGIN), models=STAR | EXP)
    star, galaxy = (result.fits[label].to_pylist()[0] for label in ("star", "galaxy"))
    assert (star["regime"], galaxy["regime"]) == ("hopeless", "good")
    assert len(result.samples["star"]) >= 200 and 1000 < star["best_coefficients"][0] < 3000


def test_a_misfit_galaxy_does_not_drag_the_psfs():
    rng, places = np.random.default_rng(3), np.array([[0.0, 0.0], [2.8, 0.0]])
    cuspy = galsim.Gaussian(sigma=0.9, flux=6e4) + POINT * 6e3
    exposures = observe([POINT * 1e4, cuspy], places, random_visits(rng, 3), rng, stamp=96)
    (result,) = results_of(exposures, listed(places), models=EXP, fit={"save_offsets": True})
    fits = result.fits["galaxy"].sort_by("row")
    assert fits["flag_calibrations_fixed"].to_pylist() == [False, True]
    offsets = [entry for row in result.stamps["offsets"].to_pylist() for entry in row]
    # Left free, the blur would take a third off the PSF's size.
    assert 0 < max(abs(e["value"]) for e in offsets if e["name"] == "shared_psf_blur") < 0.05


def test_a_giants_wings_are_not_taken_for_a_faint_neighbours():
    rng, places = np.random.default_rng(4), np.array([[0.0, 0.0], [7.0, 1.0]])
    giant = galsim.Sersic(3, half_light_radius=3.0, flux=1e5, trunc=25)
    exposures = observe([giant, POINT * 100], places, random_visits(rng, 2), rng, stamp=260)
    reach = planned(exposures, listed(places))[2].reach
    assert reach[0] > 10 and reach[1] < 3


def test_a_crowd_of_stars_is_measured():
    rng = np.random.default_rng(5)
    places = np.reshape(np.meshgrid(*[2.2 * np.arange(4)] * 2), (2, -1)).T + rng.normal(
        0, 0.3, (16, 2)
    )
    flux = rng.permutation(np.geomspace(150, 3e4, 16))
    exposures = observe([POINT * own for own in flux], places, random_visits(rng, 2), rng)
    catalog = catalog_of(
        exposures, listed(places), models=STAR, blend={"plugin": "blend", "max_size": 3}
    )
    assert not any(catalog["star_flag"].to_pylist())
    assert np.abs(pulls(catalog, "star_flux_r", flux)).max() < 3.5


def test_exposures_elsewhere_are_not_asked(monkeypatch):
    rng = np.random.default_rng(6)
    centres = [(359.9999, 10.0), (0.05, 10.0), (0.0001, 10.0), (180.0, -10.0)]
    exposures = [
        observe([POINT], ORIGIN, random_visits(rng, 1), rng, centre)[0] for centre in centres
    ]
    job = planned(exposures, listed(ORIGIN, (0.0, 10.0)))[0]
    assert job.exposures_near(np.arange(1)).tolist() == [0, 2]
    monkeypatch.setattr(type(job.survey.exposures[0]), "circle", None)
    assert Sightings(replace(job), np.arange(1)).numbers.tolist() == [0, 2]
    assert len(replace(job).exposures_near(np.arange(1))) == 4
