from math import factorial

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy.special import eval_hermite

from epochfit.shapelets import CompoundShapelet, Ellipse, EllipticalShapelet, named_basis

quick = settings(max_examples=40, deadline=None, derandomize=True, database=None)


def random_shapelet(seed, order, ratio, a=1.0):
    rng = np.random.default_rng(seed)
    center = tuple(rng.normal(0, 0.2, 2))
    ellipse = Ellipse.from_axes(a=a, b=a * ratio, angle=rng.uniform(0, np.pi), center=center)
    return EllipticalShapelet(ellipse, rng.normal(size=(order + 1) * (order + 2) // 2))


def own_grid(shapelet, step=0.12):
    """Points that resolve a shapelet along its own axes, and the area of each."""
    unit = np.array(np.meshgrid(*[np.arange(-10, 10, step)] * 2)).reshape(2, -1)
    x, y = shapelet.ellipse.transform @ unit + np.array(shapelet.ellipse.center)[:, None]
    return x, y, (step * shapelet.ellipse.radius) ** 2


shapelets = st.builds(
    random_shapelet, st.integers(0, 2**32), st.integers(0, 12), st.floats(0.1, 1), st.floats(0.3, 3)
)
matrices = st.lists(st.floats(-2, 2), min_size=4, max_size=4).map(lambda m: np.reshape(m, (2, 2)))


def test_values_are_the_textbook_functions():
    shapelet = random_shapelet(0, 14, 0.3, a=2.0)
    ellipse = shapelet.ellipse
    x, y = np.random.default_rng(1).normal(size=(2, 50))
    turned = (x + 1j * y - complex(*ellipse.center)) * np.exp(-1j * ellipse.angle)

    def psi(n, t):
        return eval_hermite(n, t) * np.exp(-t * t / 2) / (2.0**n * factorial(n) * np.pi**0.5) ** 0.5

    orders = [(total - n, n) for total in range(15) for n in range(total + 1)]
    terms = [psi(m, turned.real / ellipse.a) * psi(n, turned.imag / ellipse.b) for m, n in orders]
    expected = shapelet.coefficients @ terms / (ellipse.a * ellipse.b)
    np.testing.assert_allclose(shapelet.evaluate(x, y), expected, atol=1e-12)


def convolution_error(order, psf_order, ratio, psf_ratio):
    """The largest difference from a direct sum, over the peak."""
    galaxy = random_shapelet(2, order, ratio, a=1.5)
    psf = random_shapelet(3, psf_order, psf_ratio, a=0.7)
    x, y, area = own_grid(galaxy, step=0.1 if psf_ratio > 0.5 else 0.04)
    light = galaxy.evaluate(x, y) * area
    points = np.random.default_rng(4).normal(0, 1.2, (2, 6))
    expected = [light @ psf.evaluate(px - x, py - y) for px, py in points.T]
    return np.abs(galaxy.convolved(psf).evaluate(*points) - expected).max() / np.abs(expected).max()


@pytest.mark.parametrize(
    "case",
    [(8, 4, 1.0, 1.0), (8, 4, 0.3, 0.8), (8, 4, 0.1, 0.8), (8, 4, 0.1, 0.1), (12, 12, 0.1, 0.8)],
)
def test_convolution_matches_a_direct_sum(case):
    error = convolution_error(*case)
    print(f"orders and axis ratios {case}: {error:.1e}")
    assert error < 1e-8


@pytest.mark.parametrize("order", [0, 1, 5, 16])
def test_transform_and_moments_match_direct_sums(order):
    shapelet = random_shapelet(5, order, 0.2)
    x, y, area = own_grid(shapelet, step=0.2)
    light = shapelet.evaluate(x, y) * area
    moments = np.array([x**0, x, y, x * x, x * y, y * y]) @ light
    np.testing.assert_allclose(shapelet.moments, moments, atol=1e-9)
    k = np.random.default_rng(6).normal(0, 2, (2, 8))
    expected = np.exp(-1j * (np.outer(k[0], x) + np.outer(k[1], y))) @ light
    np.testing.assert_allclose(shapelet.fourier(*k), expected, atol=1e-9)


@quick
@given(shapelets, shapelets)
def test_convolution_multiplies_fluxes_and_transforms(first, second):
    both = first.convolved(second)
    assert both.flux == pytest.approx(first.flux * second.flux, abs=1e-6)
    k = np.array([[0.3, -0.8, 1.5], [0.5, 0.2, -1.0]])
    np.testing.assert_allclose(both.fourier(*k), first.fourier(*k) * second.fourier(*k), atol=1e-6)


@quick
@given(shapelets, matrices)
def test_a_linear_map_moves_the_light_and_keeps_the_flux(shapelet, matrix):
    determinant = abs(np.linalg.det(matrix))
    assume(determinant > 0.1)
    moved = shapelet.transformed(matrix, shift=(0.5, -1.0))
    assert moved.flux == pytest.approx(shapelet.flux, abs=1e-7)
    points = np.array(own_grid(shapelet, step=1.7)[:2])
    before = shapelet.evaluate(*points)
    after = moved.evaluate(*(matrix @ points + [[0.5], [-1.0]]))
    np.testing.assert_allclose(after * determinant, before, atol=1e-8 * np.abs(before).max())


def test_a_compound_shapelet_is_its_basis_on_an_ellipse():
    basis, coefficients = named_basis("206_3"), np.random.default_rng(7).normal(size=45)
    ellipse = Ellipse.from_axes(a=2.0, b=0.7, angle=0.4, center=(0.3, 0.1))
    galaxy = CompoundShapelet.from_basis(basis, coefficients, ellipse)
    unit = np.random.default_rng(8).normal(size=(2, 20))
    points = ellipse.transform @ unit + [[0.3], [0.1]]
    np.testing.assert_allclose(galaxy.evaluate(*points) * 1.4, coefficients @ basis.evaluate(*unit))
    assert galaxy.flux == pytest.approx(basis.flux @ coefficients)

    psf = CompoundShapelet((random_shapelet(9, 2, 0.9), random_shapelet(10, 0, 0.8)))
    expected = galaxy.fourier(*unit) * psf.fourier(*unit)
    np.testing.assert_allclose(galaxy.convolved(psf).fourier(*unit), expected, atol=1e-10)


def test_the_moment_ellipse_follows_a_linear_map():
    ellipse, matrix = Ellipse(eta=0.5 - 0.2j, center=(1, 2)), [[1.0, 0.3], [0.2, -0.8]]
    galaxy = CompoundShapelet.from_basis(named_basis("bulge_disc"), [1, 2], ellipse)
    found, expected = galaxy.transformed(matrix).moment_ellipse(), ellipse.transformed(matrix)
    assert found.eta == pytest.approx(expected.eta)
    assert found.center == pytest.approx(expected.center)


@pytest.mark.parametrize("coefficients", [[], [1, 2], [[1, 2, 3]]])
def test_an_incomplete_order_is_refused(coefficients):
    with pytest.raises(ValueError, match="1, 3, 6"):
        EllipticalShapelet(Ellipse(), coefficients)
