"""Trails, and stamps that follow a fast mover, on images that GalSim drew."""

import galsim
import numpy as np
import pytest
from astropy import units
from astropy.table import Table

import epochfit
from epochfit.plugin import POSITION, FourierModel, InputError, Parameter
from galsim_survey import Visit, column, listed, observe, pulls, random_visits
from scenes import problems_of

ORIGIN, START = np.zeros((1, 2)), 60000.0


def line(sweep, flux):
    """A trail of `sweep` arcsec west and north."""
    angle = np.arctan2(sweep[1], sweep[0]) * galsim.radians
    return galsim.Box(np.hypot(*sweep), 1e-3, flux=flux).rotate(angle)


class Streak(FourierModel):
    """A trail as a stranger might write it, with no guesses of its own."""

    name = "streak"

    @property
    def parameters(self):
        return (*POSITION, Parameter("lx", 0.0, 2.0), Parameter("ly", 0.0, 2.0))

    def fourier(self, values, kx, ky):
        x, y, lx, ly = values.T[:, :, None, None]
        return np.exp(-1j * (kx * x + ky * y)) * np.sinc((kx * lx + ky * ly) / (2 * np.pi))

    def start(self, stack):
        return np.zeros((1, 4))


@pytest.mark.parametrize(
    ("model", "names", "unit"),
    [("trail", ("rate_ra", "rate_dec"), [-1 / 60, 1 / 60]), ("streak", ("lx", "ly"), [1, 1])],
)
def test_a_trail_has_two_mirror_peaks(model, names, unit, tmp_path):
    sweep, visit = np.array([1.6, 1.2]), Visit(columns={"mjd": START, "exposure_time": 60})
    exposures = observe([line(sweep, 600)], ORIGIN, [visit], np.random.default_rng(0))
    config = {"exposures": exposures, "sources": listed(ORIGIN), "models": {"m": model}}
    run = epochfit.run(config, tmp_path, plugins=[Streak], progress=False)
    draws = run.samples("m")
    found = np.column_stack([column(draws, name) for name in names]) * unit
    weight, forwards = column(draws, "weight"), found @ sweep > 0
    assert weight[forwards].sum() == pytest.approx(0.5, abs=0.15)
    for side, sign in ((forwards, 1), (~forwards, -1)):
        assert np.average(found[side], 0, weight[side]) == pytest.approx(sign * sweep, abs=0.15)
    assert abs(pulls(run.catalog, "m_flux_r", 600)[0]) < 3 and not run.catalog["m_flag"][0].as_py()


def asteroid(rate, rng, count=10, star=None, flux=300):
    """Exposures of 60 s every 6 minutes, of a mover at `rate` arcsec an hour west and north."""
    hours, exposures = (np.arange(count) - (count - 1) / 2) / 10, []
    for hour, visit in zip(hours, random_visits(rng, count), strict=True):
        visit.columns = {"mjd": START + hour / 24, "exposure_time": 60}
        profiles, offsets = [line(rate / 60 + 1e-3, flux)], [rate * hour]
        if star is not None:
            profiles, offsets = [*profiles, galsim.DeltaFunction(flux=900)], [*offsets, star]
        exposures += observe(profiles, np.array(offsets), [visit], rng)
    return exposures


def with_rates(sources, rates):
    east, north = np.transpose(rates) * [[-1], [1]] * units.arcsec / units.hour
    return Table(sources | {"pmra": east, "pmdec": north, "epoch": [START] * len(east)})


def test_stamps_follow_an_asteroid_past_a_star(tmp_path):
    rate, star = np.array([40.0, 53.0]), np.array([14.9, 17.7])
    exposures = asteroid(rate, np.random.default_rng(1), star=star)
    sources = listed(np.array([[0.2, -0.1], star]), model=["asteroid", "star"])
    sources = with_rates(sources, [rate + np.array([0.5, -0.7]), [0, 0]])
    models = {"asteroid": "trail", "star": "point"}
    moving, still = problems_of(exposures, sources, models=models)
    assert moving.stack.pixels.size < 3 * still.stack.pixels.size
    config = {"exposures": exposures, "sources": sources, "models": models}
    run = epochfit.run(config, tmp_path, progress=False)
    for name, truth in {"rate_ra": -40, "rate_dec": 53, "flux_r": 300}.items():
        assert abs(pulls(run.catalog, f"asteroid_{name}", truth)[0]) < 3
    assert run.catalog["asteroid_rate_ra_err"][0].as_py() < 0.1
    assert abs(pulls(run.catalog, "star_flux_r", 900)[1]) < 3
    assert set(run.stamps["status"].to_pylist()) == {"used"}
    assert not run.catalog["asteroid_flag"][0].as_py()


def test_a_slow_mover_is_found_with_no_listed_motion(tmp_path):
    exposures = asteroid(np.array([-12.0, 9.0]), np.random.default_rng(2), count=4)
    models = {"m": {"plugin": "trail", "rate_sigma": 10}}
    config = {"exposures": exposures, "sources": listed(ORIGIN), "models": models}
    catalog = epochfit.run(config, tmp_path, progress=False).catalog
    assert abs(pulls(catalog, "m_rate_ra", 12)[0]) < 3 and abs(pulls(catalog, "m_rate_dec", 9)) < 3
    assert catalog["m_rate_ra_err"][0].as_py() < 0.5


def test_a_trail_needs_the_exposure_time():
    exposures = observe([line([1, 1], 100)], ORIGIN, [Visit(columns={"mjd": START})], None)
    with pytest.raises(InputError, match="exposure_time"):
        epochfit.check(
            {"exposures": exposures, "sources": listed(ORIGIN), "models": {"m": "trail"}}
        )
