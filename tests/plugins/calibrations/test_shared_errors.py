"""The errors that all of a source's exposures share."""

import galsim
import numpy as np
import pytest

from epochfit.inference.batch import fit_batch
from epochfit.plugin import Calibration, Mode
from fields import catalog_of, rms
from galsim_survey import column, grid, listed, observe, pulls, random_visits
from scenes import STAR, planned

ORIGIN, SEPARATE = np.zeros((1, 2)), ["sky", "zeropoint", "psf", "astrometry"]
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def test_a_bright_star_that_is_a_little_fat_on_every_exposure_is_still_a_star():
    rng = np.random.default_rng(0)
    star = galsim.Gaussian(sigma=0.04, flux=3e4)
    exposures = observe([star], ORIGIN, random_visits(rng, 10), rng)
    shared, separate = (
        column(catalog_of(exposures, listed(ORIGIN), **config), "star_probability")[0]
        for config in ({}, {"calibrations": SEPARATE})
    )
    assert shared > 0.5 > 1e3 * separate


def test_a_galaxy_that_is_clearly_resolved_is_still_a_galaxy():
    rng = np.random.default_rng(1)
    galaxy = galsim.Exponential(half_light_radius=0.12, flux=3e4)
    catalog = catalog_of(observe([galaxy], ORIGIN, random_visits(rng, 6), rng), listed(ORIGIN))
    assert column(catalog, "star_probability")[0] < 1e-3


def test_confusion_gives_the_errors_of_a_sky_of_faint_sources():
    """Many sources of one flux have a variance of density × flux², as the settings can say."""
    rng, places, density, flux = np.random.default_rng(2), grid(50, 9.0), 3.0, 8.0
    visits = random_visits(rng, 2)

    def with_faint_sources():
        count = rng.poisson(density * 36)
        spots = [
            galsim.DeltaFunction(flux=flux * rng.choice([-1, 1])).shift(*rng.uniform(-3, 3, 2))
            for _ in range(count)
        ]
        return galsim.Add([galsim.DeltaFunction(flux=400), *spots])

    exposures = observe([with_faint_sources() for _ in places], places, visits, rng)
    # Counts that rise by 0.33 dex a magnitude have 0.7 of the variance of as many at their limit.
    settings = {"limit": 31.4 - 2.5 * np.log10(flux), "density": 3600 * density / 0.702}
    config = {"models": STAR, "fit": {"reject_artefacts": False}}
    allowed, ignored = (
        rms(
            pulls(
                catalog_of(exposures, listed(places), calibrations=own, **config),
                "star_flux_r",
                400,
            )
        )
        for own in ([{"plugin": "confusion", **settings}], [])
    )
    assert 0.75 < allowed < 1.3 and ignored > 2


def test_a_mode_may_come_and_go_with_the_photon_noise():
    class Fickle(Calibration):
        """Has a mode only under the first weights that it sees."""

        name = "fickle"

        def modes(self, stack):
            if seen.setdefault("noise", stack.noise[0]) == stack.noise[0]:
                yield Mode("fickle", 0.01, gain=1.0, shared="source")

    seen, rng = {}, np.random.default_rng(3)
    exposures = observe([galsim.DeltaFunction(flux=1e4)], ORIGIN, random_visits(rng, 2), rng)
    exposures = [row | {"gain": 2.0} for row in exposures]
    job, (batch,), scene = planned(
        exposures, listed(ORIGIN), [Fickle], models=STAR, calibrations=["fickle"]
    )
    result = fit_batch(job, batch, scene)
    assert not result.log
    assert result.fits["star"]["best_coefficients"][0].as_py() == pytest.approx([1e4], rel=0.03)
