import galsim
import numpy as np
import pytest

from epochfit.shapelets import Basis
from epochfit_plugins.models.shapelet import Shapelet
from epochfit_plugins.operators.moments import Moments
from stored_runs import describe, source, write_run


def measure(folder, basis, coefficients, **ellipse):
    galaxy = describe("galaxy", basis=basis, bands=tuple("gri"[: len(coefficients)]))
    draws = np.tile(np.array(coefficients, float), (3, 2, 1, 1))
    run = write_run(folder, [source(galaxy, 0, draws, **ellipse)], operators=[Moments()])
    row = run.catalog.to_pylist()[0]
    return [row[f"galaxy_{name}"] for name in ("radius", "g1", "g2", "flag_undefined")]


@pytest.mark.parametrize("name", ["exp", "dev", "bulge_disc"])
def test_profiles_have_the_radius_and_shape_of_their_ellipse(tmp_path, name):
    basis, shear = Shapelet(basis=name).compound, galsim.Shear(eta1=0.5, eta2=-0.9)
    result = measure(tmp_path, basis, [[0] * basis.size], eta1=0.5, eta2=-0.9, log_radius=-1)
    assert result == pytest.approx([np.exp(-1), shear.g1, shear.g2, False], rel=1e-6)


def test_the_radius_of_two_gaussians_in_different_bands_is_that_of_their_sum(tmp_path):
    basis = Basis.join([Basis.from_gaussians([sigma], [1.0]) for sigma in (0.5, 2.0)])
    total = galsim.Gaussian(sigma=0.5, flux=3) + galsim.Gaussian(sigma=2.0, flux=5)
    radius, *_ = measure(tmp_path, basis, [[3, 0], [np.nan] * 2, [0, 5]], log_radius=np.log(2))
    assert radius == pytest.approx(2 * total.calculateHLR(size=1024, scale=0.02), rel=2e-3)


def test_a_lopsided_galaxy_has_the_moments_of_its_image(tmp_path):
    basis = Basis.from_orders([0.7, 1.5], [2, 3])
    coefficients = np.random.default_rng(0).normal(0, 0.1, basis.size) + np.eye(basis.size)[6]
    line = np.linspace(-12, 12, 481)
    image = np.tensordot(coefficients, basis.evaluate(*np.meshgrid(line, line)), 1)
    shear = galsim.Shear(eta1=-0.3, eta2=0.4)
    profile = (
        galsim.InterpolatedImage(galsim.Image(image, scale=0.05)).rotate(shear.beta).shear(shear)
    )
    drawn = profile.drawImage(nx=200, ny=200, scale=0.15, method="sb", dtype=float)
    shape = galsim.utilities.unweighted_shape(drawn)
    expected = galsim.Shear(e1=shape["e1"], e2=shape["e2"])
    half = galsim.Image(image, scale=0.05).calculateHLR(flux=image.sum())
    radius, g1, g2, _ = measure(tmp_path, basis, [coefficients], eta1=-0.3, eta2=0.4)
    assert [g1, g2] == pytest.approx([expected.g1, expected.g2], abs=1e-4)
    assert radius == pytest.approx(half, rel=2e-3)


def test_negative_flux_has_no_shape_and_a_point_has_no_columns(tmp_path):
    basis = Basis.from_orders([1.0], [2])
    assert measure(tmp_path / "a", basis, [-np.eye(6)[0]]) == [None, None, None, True]
    run = write_run(tmp_path / "b", [source(describe(), 0, np.ones((2, 1, 1, 1)))])
    assert "star_radius" not in run.measure("moments").column_names
