"""The model matrix against GalSim's rendering."""

import galsim
import numpy as np
import pytest

from epochfit.interfaces.psf import PsfStack, fit_psf
from epochfit.interfaces.reader import ExposureInfo, PsfImage
from epochfit.plugin import Stack, Stamp
from epochfit.shapelets import Basis, ellipse_transform
from epochfit_plugins.models.point import Point
from epochfit_plugins.models.shapelet import Shapelet
from galsim_survey import basis_profile

EXACT = galsim.GSParams(maxk_threshold=1e-8, kvalue_accuracy=1e-9, folding_threshold=1e-7)
GRIDS = {
    "rotated": [[0.16, -0.12], [0.12, 0.16]],
    "sheared": [[0.22, 0.04], [0.01, 0.18]],
    "mirrored": [[-0.19, 0.06], [0.06, 0.19]],
}
# Lopsided, so that the fitted shapelets alone miss it by over a per cent.
PSF = galsim.Gaussian(sigma=0.42, flux=0.7).shear(g1=0.1, g2=-0.05)
PSF += galsim.Gaussian(sigma=0.45, flux=0.15).shift(0.7, 0.3)
PSF += galsim.Gaussian(sigma=0.7, flux=0.15).shift(-0.2, 0.1)
ORIGIN = np.array([19.3, 17.8])


def draw(profile, jacobian, shape=(37, 41), origin=ORIGIN):
    offset = origin - (np.array(shape[::-1]) - 1) / 2
    wcs, exact = galsim.JacobianWCS(*np.ravel(jacobian)), profile.withGSParams(EXACT)
    options = {"wcs": wcs, "offset": offset, "method": "no_pixel", "dtype": float}
    return exact.drawImage(nx=shape[1], ny=shape[0], **options).array


def stamp_of(image, jacobian):
    ones, info = np.ones((1, 37, 41)), np.array([ExposureInfo("a", "r")])
    geometry = ORIGIN[None], np.array([jacobian]), PsfStack.of([fit_psf(image)])
    return Stamp(Stack(ones, ones, ones > 0, *geometry, np.zeros(1, int), info, np.zeros(2), 0.0))


def psf_image(jacobian, side=45, oversampling=1, profile=PSF):
    middle = np.full(2, (side - 1) / 2)
    samples = draw(profile, np.divide(jacobian, oversampling), (side, side), middle)
    return PsfImage(7 * samples, oversampling)


def assert_close(found, expected, tolerance=1e-5):
    assert np.abs(found - expected).max() < tolerance * np.abs(expected).max()


@pytest.mark.parametrize("grid", GRIDS)
def test_shapelets_agree_with_galsim(grid):
    jacobian, rng = GRIDS[grid], np.random.default_rng(0)
    theirs = galsim.Shapelet(1.0, 6, np.append(1.0, rng.normal(0, 0.2, 27)))
    basis, (x, y) = Basis.from_orders([1.0], [6]), rng.normal(0, 1.5, (2, 200))
    brightness = [theirs.xValue(*point) for point in zip(x, y, strict=True)]
    coefficients = np.linalg.lstsq(basis.evaluate(x, y).T, brightness)[0]
    centre, transform = np.array([0.21, -0.33]), ellipse_transform(0.5, -0.7, np.log(0.4))
    placed = theirs.transform(*transform.ravel()).shift(*centre) / np.linalg.det(transform)
    matrix = stamp_of(psf_image(jacobian), jacobian).draw_basis(
        basis, centre[None], transform[None]
    )
    found = np.tensordot(coefficients, matrix[0], 1)
    assert_close(found, draw(galsim.Convolve(placed, PSF), jacobian))


@pytest.mark.parametrize("grid", GRIDS)
def test_bulge_and_disc_follow_galsim_conventions(grid):
    jacobian = GRIDS[grid]
    values = np.array([[0.1, 0.2, -0.4, 0.6, np.log(0.5)]])
    matrix = Shapelet(basis="bulge_disc").matrix(stamp_of(psf_image(jacobian), jacobian), values)
    for found, name in zip(matrix[0], ("dev", "exp"), strict=True):
        profile = basis_profile(name).dilate(0.5).shear(eta1=-0.4, eta2=0.6).shift(0.1, 0.2)
        assert_close(found, draw(galsim.Convolve(profile, PSF), jacobian))


@pytest.mark.parametrize(("side", "oversampling"), [(45, 1), (44, 1), (90, 2), (44, 0.9756)])
def test_a_point_is_the_psf_as_supplied_and_a_galaxy_tends_to_it(side, oversampling):
    jacobian = GRIDS["rotated"]
    stamp = stamp_of(psf_image(jacobian, side, oversampling), jacobian)
    assert np.abs(stamp.stack.psfs.psf_residuals[0].samples).max() > 1e-4 / oversampling**2
    point = Point().matrix(stamp, np.array([[0.13, -0.27]]))[0, 0]
    assert_close(point, draw(PSF.shift(0.13, -0.27), jacobian))
    galaxy = Shapelet(basis="dev").matrix(stamp, np.array([[0.13, -0.27, 0.5, 0.2, -9.0]]))
    assert_close(galaxy[0, 0], point)


def test_an_undersampled_exposure_keeps_its_aliases():
    jacobian = np.eye(2) * 0.9
    stamp = stamp_of(psf_image(jacobian, 48, 4), jacobian)
    point = Point().matrix(stamp, np.array([[0.3, -0.2]]))[0, 0]
    assert_close(point, draw(PSF.shift(0.3, -0.2), jacobian), 1e-4)


@pytest.mark.parametrize("samples", [np.full((9, 9), np.nan), np.zeros((9, 9)), -np.eye(9)])
def test_what_is_no_psf_is_refused(samples):
    assert fit_psf(PsfImage(samples)) is None
