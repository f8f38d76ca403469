"""Each kernel against its NumPy or SciPy twin."""

import galsim
import numpy as np
import pytest
from scipy import stats
from scipy.signal import fftconvolve

from epochfit.render import amplitudes
from epochfit.render.draw import draw_shapelets
from epochfit.render.fourier import transform_shapelets
from epochfit.render.geometry import inverses, perturb_ellipses
from epochfit.render.mixtures import draw_mixtures
from epochfit.render.moments import adaptive_moments, sum_rings
from epochfit.render.normal import (
    draw_bounded,
    draw_normal,
    inverse_roots,
    marginal_moments,
    truncated_normal,
)
from epochfit.render.pixels import (
    aperture_sums,
    block_sums,
    choose_pixels,
    core_sums,
    scaled_residuals,
)
from epochfit.render.products import (
    absorb,
    contract,
    draws_products,
    many_products,
    normal_products,
)
from epochfit.shapelets import Basis, ellipse_transform, named_basis

GALAXY, PSF = np.array([[2.4, 0.5], [-0.3, 1.5]]), np.array([[1.6, 0.0], [0.3, 1.9]])
NO_PIVOTS = np.zeros((0, 2))


def evaluate(basis, centre, transform, x, y):
    u, v = np.tensordot(np.linalg.inv(transform), [x - centre[0], y - centre[1]], 1)
    return basis.evaluate(u, v) / abs(np.linalg.det(transform))


@pytest.mark.parametrize(("order", "psf_order"), [(0, 0), (0, 2), (2, 0), (1, 2), (8, 4)])
def test_draw_is_the_numerical_convolution(order, psf_order):
    rng = np.random.default_rng(order)
    basis, psf = Basis.from_orders([1.0, 0.7], [order, 0]), Basis.from_orders([1.0], [psf_order])
    psf = psf.combined(rng.normal(size=(psf.size, 1)))
    centre, ny, nx = np.array([15.3, 12.6]), 27, 33
    out = np.zeros((1, 1, basis.size, ny * nx), np.float32)
    scales, orders, terms = basis.packed
    own = centre[None, None], GALAXY[None, None], scales[None], orders, terms[None, None]
    other = PSF[None, None], psf.packed[0][None], psf.packed[1], psf.packed[2][:, 0][None]
    psfs = (*other, np.ones((1, 1)))
    if order == 0:
        draw_mixtures(own, psfs, nx, out, 0.0, NO_PIVOTS)
    else:
        draw_shapelets(own, psfs, nx, out, 0.0)

    x, y = np.meshgrid(*[np.arange(-120, 121) / 3] * 2)
    kernel = evaluate(psf, (0, 0), PSF, x, y)
    twin = fftconvolve(evaluate(basis, centre, GALAXY, x, y), kernel, "same", axes=(1, 2)) / 9
    twin = twin[:, 120::3, 120::3][:, :ny, :nx].reshape(basis.size, -1)
    assert (np.abs(out[0, 0] - twin).max(axis=1) < 2e-5 * np.abs(twin).max(axis=1)).all()


@pytest.mark.parametrize("name", ["exp", "bulge_disc"])
@pytest.mark.parametrize(("radius", "eta"), [(0.3, 0.0), (2.5, 0.0), (2.5, 1.5), (8.0, 0.5)])
def test_folding_hidden_gaussians_keeps_to_its_tolerance(name, radius, eta):
    basis = named_basis(name)
    scales, orders, terms = basis.packed
    ellipse = ellipse_transform(eta, 0.2, np.log(radius))
    own = np.array([[[19.3, 20.6]]]), ellipse[None, None], scales[None], orders, terms[None, None]
    fluxes = np.array([[[0.2], [0.6], [0.2]]])
    psf = PSF[None, None], np.array([[0.62, 1.0, 1.75]]), np.zeros(3, int), fluxes, np.ones((1, 1))
    exact, folded = np.zeros((2, 1, 1, basis.size, 41 * 41), np.float32)
    draw_shapelets(own, psf, 41, exact, 0.0)
    draw_mixtures(own, psf, 41, folded, 2e-4, NO_PIVOTS)
    error = np.linalg.norm(folded - exact, axis=-1) / np.linalg.norm(exact, axis=-1)
    assert 0 < error.max() < 2 * 2e-4


def test_small_matrices():
    rng = np.random.default_rng(8)
    matrices, centres = rng.normal(size=(3, 2, 2)), rng.normal(size=(3, 2))
    np.testing.assert_allclose(inverses(matrices), np.linalg.inv(matrices))
    geometry = np.tile([0.1, 0.3, -0.2, 0.05, 0.004, -0.003], (3, 1, 1))
    distortion = np.exp(0.05) * galsim.Shear(g1=0.004, g2=-0.003).getMatrix()
    twins = np.exp(0.1), centres @ distortion.T + [0.3, -0.2], distortion @ matrices
    for found, twin in zip(perturb_ellipses(centres, matrices, geometry), twins, strict=True):
        np.testing.assert_allclose(found[:, 0], twin, atol=1e-6)
    root = np.tril(rng.random((3, 5, 5))) + np.eye(5)
    np.testing.assert_allclose(inverse_roots(root @ root.mT), np.linalg.inv(root), atol=1e-12)


def test_sums_on_amplitudes():
    rng = np.random.default_rng(9)
    root, (information, mean, sigma) = rng.normal(size=(2, 3, 5)), rng.normal(size=(3, 2, 3))
    precision, to_flux, x = root @ root.mT, rng.random((3, 2)), rng.normal(size=(2, 4, 3))
    diagonal = np.einsum("bii->bi", precision)
    twin = (np.abs(information) / diagonal + 2 / np.sqrt(diagonal)) @ to_flux
    np.testing.assert_allclose(amplitudes.rough_fluxes(precision, information, to_flux), twin)
    twins = mean @ to_flux, np.sqrt(np.einsum("is,bij,js->bs", to_flux, precision, to_flux))
    np.testing.assert_allclose(amplitudes.flux_moments(mean, precision, to_flux), twins)
    twin = (x * (information[:, None] - 0.5 * x @ precision)).sum(axis=2)
    np.testing.assert_allclose(amplitudes.quadratic_form(precision, information, x), twin)
    twins = precision + np.eye(3) / sigma[:, None] ** 2, information + mean / sigma**2
    amplitudes.multiply_by_normals(precision, information, mean, sigma)
    np.testing.assert_allclose(precision, twins[0])
    np.testing.assert_allclose(information, twins[1])


def test_a_latin_hypercube_fills_each_stratum_in_a_random_order():
    rng = np.random.default_rng(10)
    numbers = rng.random((3000, 2, 4))
    other = numbers[:, 1].copy()
    amplitudes.latin_hypercube(numbers, rng.random((3000, 1, 4)))
    assert (np.sort((4 * numbers[:, 0]).astype(int)) == np.arange(4)).all()
    assert (numbers[:, 1] == other).all()
    assert all(stats.kstest(draws, "uniform").pvalue > 1e-4 for draws in numbers[:, 0].T)


def test_shapelet_transform_is_the_fourier_integral():
    basis, centre = Basis.from_orders([1.0, 1.6], [5, 2]), np.array([0.7, -1.2])
    modes = np.random.default_rng(0).normal(0, 0.7, (2, 37))
    scales, orders, terms = basis.packed
    found = transform_shapelets(
        centre[None], GALAXY[None], scales[None], orders, terms[None], modes
    )
    x, y = np.reshape(np.meshgrid(*[np.arange(-70, 71) / 2] * 2), (2, -1))
    waves = np.exp(-1j * (np.outer(x, modes[0]) + np.outer(y, modes[1])))
    np.testing.assert_allclose(
        found[0], evaluate(basis, centre, GALAXY, x, y) @ waves / 4, atol=2e-5
    )


@pytest.mark.parametrize(("functions", "vectors"), [(1, 3), (2, 20), (12, 9)])
def test_normal_products_keep_double_precision(functions, vectors):
    rng = np.random.default_rng(2)
    matrix = rng.normal(size=(3, 37, functions, 301)).astype(np.float32)
    weights, others = rng.random((3, 301)), rng.normal(size=(3, vectors, 301)).astype(np.float32)
    gram, projection = draws_products(matrix, weights, others)
    weighted = matrix * weights[:, None, None]
    np.testing.assert_allclose(gram, np.einsum("ebip,ebjp->beij", weighted, matrix), atol=1e-11)
    np.testing.assert_allclose(
        projection, np.einsum("ebip,ejp->beij", weighted, others), atol=1e-11
    )


def test_many_products_are_the_same_in_pieces():
    rng = np.random.default_rng(8)
    images, others = rng.normal(size=(2, 2, 30, 2001)).astype(np.float32)
    weights = rng.random((2, 2001))
    expected = normal_products(images[:, None], weights, others)
    for found, twin in zip(many_products(images, weights, others), expected, strict=True):
        np.testing.assert_allclose(found, twin, atol=1e-10)


def test_absorbing_is_the_matrix_algebra():
    rng = np.random.default_rng(7)
    root, products = rng.normal(size=(2, 3, 4, 2, 7))
    slope, (local, shared) = rng.normal(size=(4, 7)), rng.normal(size=(2, 4, 5, 7))
    blocks, found = np.array([0, 1, 1, 0]), [np.zeros((3, 2, 2, *n)) for n in [(), (2,), (5,)]]
    absorb(root @ root.mT, products, slope, local, shared, blocks, *found)
    absorbed = products @ local.mT
    twins = (
        np.vecdot(products, slope[:, None]),
        root @ root.mT - absorbed @ absorbed.mT,
        products @ shared.mT,
    )
    for value, twin in zip(found, twins, strict=True):
        np.testing.assert_allclose(value, np.einsum("dp...,pb->db...", twin, np.eye(2)[blocks]))


def test_contracting_is_a_change_of_basis():
    rng, function = np.random.default_rng(9), np.array([0, 0, 0, 1, 2, 2])
    weights, information, root = (
        rng.normal(size=(6, 9)),
        rng.normal(size=(2, 6)),
        rng.normal(size=(2, 6, 6)),
    )
    basis = np.eye(3)[function].T * weights.T[:, None, None]
    twins = np.vecdot(basis, information[:, None]), basis @ root @ root.mT @ basis.mT, basis @ root
    for value, twin in zip(
        contract(weights, function, information, root @ root.mT, root), twins, strict=True
    ):
        np.testing.assert_allclose(np.moveaxis(value, -1, 0), twin)


def test_aperture_sums():
    rng = np.random.default_rng(11)
    images, weights = rng.normal(size=(1, 2, 21 * 23)).astype(np.float32), rng.random((1, 21, 23))
    y, x = np.indices((21, 23)).reshape(2, -1)
    window = np.exp(-0.5 * ((x - 9.3) ** 2 + (y - 11.1) ** 2) / 1.7**2)
    found = aperture_sums(images, weights, np.array([[9.3, 11.1]]), np.array([1.7]))
    np.testing.assert_allclose(
        found[0], [*images[0], window] @ (weights.ravel() * window), atol=2e-3
    )


def test_adaptive_moments_recover_a_gaussian():
    covariance = PSF @ PSF.T
    grid = np.moveaxis(np.indices((25, 29))[::-1], 0, -1)
    image = stats.multivariate_normal([13.4, 11.8], covariance).pdf(grid)
    expected = [13.4, 11.8, covariance[0, 0], covariance[0, 1], covariance[1, 1]]
    np.testing.assert_allclose(
        adaptive_moments(image, np.array([13, 12, 2, 0, 2.0])), expected, atol=2e-3
    )


def test_rings_and_regions_hold_the_right_pixels():
    rng = np.random.default_rng(3)
    pixels, weights = rng.normal(size=(2, 1, 21, 23)).clip(-1)
    pixels[:, :, :5], weights[:, :, :5] = np.nan, 0
    origin, jacobian = np.array([[10.2, 9.7]]), 0.1 * GALAXY[None]
    radius = np.linalg.norm(
        (np.moveaxis(np.indices((21, 23))[::-1], 0, -1) - origin) @ jacobian[0].T, axis=2
    )
    good, inside, sums = weights[0] > 0, radius <= 1.4, np.zeros((3, 2, 8))
    sum_rings(
        *(a[0].astype(np.float32) for a in (pixels, weights)), origin[0], jacobian[0], 0.7, sums
    )
    assert sums[0].sum() == pytest.approx((pixels * weights)[0][good & inside].sum(), rel=1e-5)
    region, shares = choose_pixels(
        pixels, weights, origin, jacobian, np.zeros((1, 1, 2)), np.array([1.4]), np.array([[0.3]])
    )
    core = np.exp(-0.5 * (radius / 0.3) ** 2)
    expected = [
        core[good].sum() / core.sum(),
        good[inside].mean(),
        inside[:, :5].sum() / inside.sum(),
    ]
    np.testing.assert_allclose(shares[0, 0], expected, rtol=1e-5)
    assert (region[0] == inside).all() and ((weights[0] > 0) == (good & inside)).all()
    assert np.isfinite(pixels).all()


def test_residual_sums():
    rng = np.random.default_rng(4)
    residual, light = rng.normal(size=(2, 2, 96)).astype(np.float32)
    weights = rng.random((2, 96))
    scaled = scaled_residuals(residual, light, weights, 0.3)
    np.testing.assert_allclose(scaled, residual / np.sqrt(1 / weights + (0.3 * light) ** 2), 1e-5)
    inside = np.abs(light) > 0.2 * np.abs(light).max(axis=1, keepdims=True)
    assert core_sums(scaled, light, weights, 0.2) == pytest.approx(
        (np.square(scaled[inside]).sum(), inside.sum())
    )
    blocks = np.square(scaled.reshape(2, 2, 4, 3, 4).sum(axis=(2, 4))).sum(axis=(1, 2)) / 16
    found = block_sums(scaled.reshape(2, 8, 12), weights.reshape(2, 8, 12), 0)
    np.testing.assert_allclose(found, np.column_stack([blocks, [6, 6]]), rtol=1e-5)


def test_normal_moments_and_draws():
    rng = np.random.default_rng(5)
    root, information = rng.normal(size=(1, 6, 9)), rng.normal(size=(1, 6))
    precision = root @ root.mT
    twin = stats.multivariate_normal(
        np.linalg.solve(precision[0], information[0]), np.linalg.inv(precision[0])
    )
    mean, covariance = marginal_moments(precision, information, 2)
    np.testing.assert_allclose(mean[0], twin.mean[4:])
    np.testing.assert_allclose(covariance[0], twin.cov[4:, 4:])
    draw, log_density = draw_normal(precision, information, rng.normal(size=(1, 6)))
    assert log_density[0] == pytest.approx(twin.logpdf(draw[0]))


@pytest.mark.parametrize(
    ("low", "high"), [(-np.inf, np.inf), (0, np.inf), (-2, 0.5), (40, np.inf), (-50, -30), (6, 6.1)]
)
def test_truncated_normal_quantiles(low, high):
    twin = stats.truncnorm(low, high)
    for uniform in (1e-9, 0.03, 0.5, 0.9):
        x, log_mass = truncated_normal(float(low), float(high), uniform)
        assert x == pytest.approx(twin.ppf(uniform), abs=1e-6)
        assert log_mass == pytest.approx(stats.norm.logpdf(x) - twin.logpdf(x), abs=1e-6)


def test_bounded_particles_integrate_without_bias():
    rng = np.random.default_rng(6)
    root, mean = rng.normal(size=(4, 6)), np.array([0.5, -1.0, 1.0, 0.2])
    twin, count = stats.multivariate_normal(mean, root @ root.T), 20_000
    batch = [np.repeat(a[None], count, 0) for a in (mean, twin.cov, np.zeros(4), np.full(4, 5.0))]
    sets, powers = np.array([0, 0, 1, 1]), np.tile([1.7, 1.0, 1.0, 1.7], (count, 1))
    draws, log_density = draw_bounded(
        *batch, np.full(4, np.inf), sets, powers, rng.random((count, 8, 3)), False
    )
    estimates = np.exp(twin.logpdf(draws) - log_density).mean(axis=1)
    exact = twin.cdf(np.full(4, 5.0), lower_limit=np.zeros(4))
    assert abs(estimates.mean() - exact) < 4 * estimates.std() / np.sqrt(count) + 2e-5
    assert estimates.std() / np.sqrt(count) < 0.01 * exact
