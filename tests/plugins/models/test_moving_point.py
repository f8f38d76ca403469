import warnings
from types import SimpleNamespace

import astropy.units as u
import numpy as np
import pytest
from astropy.coordinates import SkyCoord
from astropy.time import Time

from epochfit import InputError
from epochfit_plugins.models.moving_point import MovingPoint
from studies import motion
from studies.epochs import fit, pulls, values


class Times(SimpleNamespace):
    """As much of a stack as the motion depends on."""

    def __len__(self):
        return len(self.mjd)


@pytest.mark.parametrize("position", [(150.0, 35.0), (0.0, -5.0), (280.0, -88.0)])
def test_the_track_is_astropys_apparent_one_less_aberration(position):
    mjd, epoch = 57000 + np.linspace(0, 1500, 9), 57388.5
    times = Time(mjd, format="mjd", scale="tt")
    near = SkyCoord(
        *position * u.deg,
        distance=4 * u.pc,
        pm_ra_cosdec=400 * u.mas / u.yr,
        pm_dec=-150 * u.mas / u.yr,
        radial_velocity=0 * u.km / u.s,
        obstime=Time(epoch, format="mjd", scale="tt"),
    ).apply_space_motion(times)
    far = SkyCoord(*position * u.deg, distance=1e6 * u.pc, obstime=times)
    near, far = (SkyCoord(star.gcrs.ra, star.gcrs.dec) for star in (near, far))
    east, north = far.spherical_offsets_to(near)
    stack = Times(mjd=mjd, epoch=epoch, position=np.array(position))
    centres = MovingPoint().centres(stack, np.array([[0, 0, 400, -150, 250.0]]))[:, 0]
    # Aberration turns the axes by 0.003 rad at 2° from the pole.
    np.testing.assert_allclose(centres, np.transpose([-east.arcsec, north.arcsec]), atol=0.004)


def test_dates_far_ahead_raise_no_warning():
    stack = Times(mjd=np.array([70000.0, 95000.0]), epoch=70000.0, position=np.array([0.0, 90.0]))
    with warnings.catch_warnings(action="error"):
        centres = MovingPoint().centres(stack, np.array([[0, 0, 0, 0, 1000.0]]))
    assert (np.abs(np.linalg.norm(centres, axis=2) - 0.96) < 0.07).all()


@pytest.mark.parametrize("epoch", [None, motion.START - 300])
def test_stars_that_no_exposure_shows_are_found_though_they_cross_the_seeing(tmp_path, epoch):
    settings = {"exposures": 30, "snr": 2.5, "speeds": (450, 650), "bands": "gr", "epoch": epoch}
    survey, truth = motion.simulate(4, np.random.default_rng(2), **settings)
    catalog = fit(survey, {"m": "moving_point"}, tmp_path).catalog
    assert not values(catalog, "m_flag").any()
    assert values(catalog, "m_pm_ra_err").max() < 50
    for name, true in truth.items():
        assert np.abs(pulls(catalog, f"m_{name}", true)).max() < 4


def test_without_a_wcs_the_parallax_must_be_switched_off(tmp_path):
    y, x = np.mgrid[-20:21, -20:21]

    def star(column):
        return np.exp(-((x - column) ** 2 + y**2) / 8) / (8 * np.pi)

    common = {"sigma": 1.0, "psf": star(0), "band": "r", "zeropoint": 31.4, "sky": 0.0}
    noise = np.random.default_rng(1).normal(size=(3, *x.shape))
    exposures = [
        common | {"image": 1e4 * star(t) + noise[t], "mjd": 6e4 + 365.25 * t, "pixel_scale": 0.2}
        for t in (-1, 0, 1)
    ]
    survey = {"exposures": exposures, "sources": {"id": [1], "x": [20.0], "y": [20.0]}}
    with pytest.raises(InputError, match="parallax = false"):
        fit(survey, {"m": "moving_point"}, tmp_path / "a")
    catalog = fit(survey, {"m": {"plugin": "moving_point", "parallax": False}}, tmp_path).catalog
    assert "m_parallax" not in catalog.column_names
    assert values(catalog, "m_pm_ra") == pytest.approx(-200, abs=5)


def test_decam_stars_move_as_gaia_says_and_one_varies(shared_data, tmp_path):
    rows = motion.decam(shared_data / "decam-field", tmp_path, ids=list(motion.GAIA))
    for name, gaia in motion.GAIA.items():
        for axis, true in zip(("pm_ra", "pm_dec"), gaia, strict=True):
            error = rows[name][f"mover_{axis}_err"]
            assert abs(rows[name][f"mover_{axis}"] - true) < 3 * error < 60
    for label, expected in (("mover", "red_star"), ("varying", "variable")):
        odds = {n: r[f"{label}_log_evidence"] - r["star_log_evidence"] for n, r in rows.items()}
        assert [name for name in odds if odds[name] > 0] == [expected]
