import json
from functools import partial

import galsim
import numpy as np
import pytest
from scipy.optimize import least_squares
from scipy.special import j0

from epochfit.shapelets import Basis, named_basis, profile_basis, sersic_basis
from epochfit.shapelets.named import PROFILE_TABLE
from epochfit.shapelets.profiles import apodized_sersic, fit_table

K = np.linspace(0.01, 25, 400)


def transform_of(profile):
    """The Hankel transform of a profile, scaled to unit flux and half-light radius."""
    radii = np.geomspace(1e-5, 13, 3000)
    flux = profile(radii) * radii**2
    flux /= flux.sum()
    half = np.interp(0.5, np.cumsum(flux) - flux / 2, radii)
    return j0(np.outer(K, radii / half)) @ flux


def biases(basis, transform, fwhm):
    """The fractional errors of flux and radius in a fit through the atmosphere."""
    psf = galsim.Kolmogorov(fwhm=fwhm)
    weight = np.sqrt(K) * [psf.kValue(k, 0).real for k in K]

    def residual(p):
        return weight * (p[0] * basis.fourier(K * p[1], 0 * K)[0].real - transform)

    return least_squares(residual, [1.0, 1.0]).x - 1


def test_the_stored_gaussians_are_those_that_the_script_fits():
    stored = json.loads(PROFILE_TABLE.read_text())
    for name, fitted in fit_table().items():
        assert min(stored[name]["fluxes"]) > 0
        curves = [
            Basis.from_gaussians(**table).fourier(K, 0 * K) for table in (fitted, stored[name])
        ]
        np.testing.assert_allclose(*curves, atol=1e-4)


def test_bulge_and_disc_share_most_of_their_gaussians():
    basis = named_basis("bulge_disc")
    assert len(basis.components) < 2 * len(named_basis("exp").components)
    np.testing.assert_allclose(basis.flux, 1)
    growth = basis.enclosed_flux(np.array([0.2, 1.0]))
    np.testing.assert_allclose(growth[:, 1], 0.5, atol=1e-6)
    assert growth[basis.names.index("bulge"), 0] > growth[basis.names.index("disc"), 0]


@pytest.mark.parametrize(("name", "index"), [("exp", 1), ("dev", 4), ("", 0.3), ("", 2.5), ("", 6)])
def test_flux_and_radius_are_unbiased_through_the_seeing(name, index):
    basis = named_basis(name) if name else sersic_basis(index)
    transform = transform_of(partial(apodized_sersic, index=index))
    errors = np.array([biases(basis, transform, fwhm) for fwhm in (0.4, 1.0, 3.0)])
    print(name or index, f"{np.abs(errors).max():.2%}")
    assert np.abs(errors).max() < 0.003


@pytest.mark.parametrize(("name", "index", "end"), [("exp", 1, 4), ("dev", 4, 8), ("exp", 1, 0)])
def test_a_sharply_truncated_or_plain_profile_is_close(name, index, end):
    galaxy = galsim.Sersic(index, half_light_radius=1, trunc=end)
    errors = biases(named_basis(name), [galaxy.kValue(k, 0).real for k in K], 1.2)
    print(name, errors)
    assert np.abs(errors).max() < 0.02


def test_any_profile_can_be_fitted_or_is_refused():
    def ring(radius):
        return np.exp(-0.5 * ((radius - 3) / 1.2) ** 2)

    fitted = profile_basis(ring, 10.0).fourier(K, 0 * K)[0]
    np.testing.assert_allclose(fitted, transform_of(ring), atol=0.01)
    with pytest.raises(ValueError, match="miss this profile"):
        profile_basis(ring, 10.0, gaussians=1)
    with pytest.raises(ValueError, match="never negative"):
        profile_basis(np.cos, 10.0)
    with pytest.raises(ValueError, match="Sérsic index"):
        sersic_basis(-1)
