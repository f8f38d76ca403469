"""The `sersic` model, against GalSim."""

import galsim
import numpy as np
import pytest
from scipy import integrate, stats

from epochfit.likelihood.space import StandardSpace
from epochfit.plugin import InputError, Layout, Parameter
from epochfit_plugins.models.sersic import INDEX, Sersic
from epochfit_plugins.priors.broad import Broad
from galaxy_fields import Field, fitted, large_galaxy, sersic
from galsim_survey import column, pulls


@pytest.mark.parametrize("index", [0.4, 0.5, 0.83, 2.2, 4.0, 6.0])
def test_its_transform_is_galsims(index):
    kx, ky = np.geomspace(0.01, 30, 40) * np.array([[0.6], [-0.8]])
    truth = sersic(index, 0.7, 0.3, -0.5).shift(0.1, 0.2)
    expected = [truth.kValue(galsim.PositionD(*k)) for k in zip(kx, ky, strict=True)]
    # Beside another index, since each draw has its own Gaussians.
    values = np.array([[0.1, 0.2, 0.3, -0.5, np.log(0.7), n] for n in (1.0, index)])
    error = np.abs(Sersic().fourier(values, kx, ky)[1, 0] - expected)
    # The longest waves see the light beyond 10 radii, which one or two Gaussians stand for.
    assert error[np.hypot(kx, ky) > 0.1 / 0.7].max() < 6e-4 and error.max() < 5e-3


def test_the_prior_of_the_index_is_a_truncated_log_normal():
    limits = (np.log(INDEX.bounds) - INDEX.mean) / INDEX.sigma
    expected, points = stats.truncnorm(*limits, INDEX.mean, INDEX.sigma), np.linspace(-3, 3, 7)
    space = StandardSpace([INDEX])
    values = space.to_values(points[:, None])
    assert np.log(values[:, 0]) == pytest.approx(expected.ppf(stats.norm.cdf(points)))
    assert space.to_points(values)[:, 0] == pytest.approx(points)
    assert INDEX.log_prior(values) == pytest.approx(
        expected.logpdf(np.log(values)) - np.log(values)
    )
    assert (INDEX.log_prior(np.array([-1, 0.39, 6.1])) == -np.inf).all()


def test_a_users_normal_prior_keeps_the_index_in_range():
    def index(mean):
        layout = Layout(Sersic().parameters, np.ones(1), ("r",))
        return Broad(normal={"sersic_index": {"mean": mean, "sigma": 1.0}}).parameters(layout)[-1]

    assert index(5.5).quantile(np.array([0.0, 1.0])) == pytest.approx([0.4, 6.0])
    assert integrate.quad(lambda n: np.exp(index(5.5).log_prior(n)), 0.4, 6)[0] == pytest.approx(1)
    with pytest.raises(InputError, match=r"normal\.sersic_index.*outside its bounds"):
        index(40.0)
    with pytest.raises(ValueError, match="needs bounds"):
        Parameter("size", within="lognormal")


def test_galsims_galaxies_are_recovered_and_their_errors_are_left_alone():
    rng, indices = np.random.default_rng(0), np.array([0.5, 1.0, 2.2, 4.0])
    field = Field([sersic(index, 0.7, 0.3, -0.5) for index in indices], rng, stamp=80)
    survey, fluxes = field.observe(np.array([300, 20, 1000, 300]), rng)
    catalog, shear = fitted(survey, "sersic")[0], galsim.Shear(eta1=0.3, eta2=-0.5)
    truths = {"flux_r": fluxes, "radius": 0.7, "sersic_index": indices, "g2": shear.g2}
    for name, truth in truths.items():
        assert np.abs(pulls(catalog, f"m_{name}", truth)).max() < 4, name
    assert not column(catalog, "m_flag").any() and not column(catalog, "m_flag_misfit").any()


def test_a_galaxy_that_fills_the_usual_stamp_gets_a_larger_one():
    survey, flux = large_galaxy(1.0, 100, 400, np.random.default_rng(0))
    catalog = fitted(survey, "sersic")[0]
    assert column(catalog, "m_n_pixels") > 2 * np.pi * 128**2 and not column(catalog, "m_flag")
    # The frame has no blank sky, so its estimate holds some of the wings.
    assert abs(pulls(catalog, "m_flux_r", flux)) < 4
    assert column(catalog, "m_flux_r_err") < 0.3 * flux
