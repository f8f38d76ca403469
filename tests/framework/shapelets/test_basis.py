import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

from epochfit.shapelets import BASIS_NAMES, Basis, galaxy_basis, named_basis

STEP = 0.08
X, Y = np.meshgrid(*[STEP * np.arange(-150, 151)] * 2)
BASIS = Basis.from_orders([0.5, 1.5], [3, 4])


def test_the_thesiss_bases_have_45_functions():
    assert {named_basis(name).size for name in BASIS_NAMES[3:]} == {45}
    layout = [(c.scale, c.order) for c in named_basis("206_3").components]
    assert layout == [(0.25, 2), (0.5, 0), (1, 6), (4, 3)]
    with pytest.raises(ValueError, match="Did you mean '4_4_4'"):
        named_basis("4_4_5")


def test_orthonormalized_functions_are_orthonormal_on_a_grid():
    images = BASIS.orthonormalized().evaluate(X, Y).reshape(BASIS.size, -1)
    np.testing.assert_allclose(images @ images.T * STEP**2, np.eye(BASIS.size), atol=1e-9)


def test_repeated_functions_are_refused():
    with pytest.raises(ValueError, match="not independent"):
        Basis.join([BASIS, BASIS]).orthonormalized()


def test_circularized_functions_have_the_unit_gaussians_moments():
    basis = BASIS.circularized()
    assert basis.size == BASIS.size - 5
    weights = [X, Y, X * Y, X * X - 1, Y * Y - 1]
    sums = np.tensordot(basis.evaluate(X, Y), weights, [(1, 2)] * 2) * STEP**2
    np.testing.assert_allclose(sums, 0, atol=1e-7)
    assert Basis.from_orders([1.0], [0]).circularized().size == 1


def test_fourier_smoothing_and_enclosed_flux_match_a_grid():
    images = BASIS.evaluate(X, Y)
    wave = np.exp(-1j * (0.7 * X - 1.1 * Y)) * STEP**2
    transform = BASIS.fourier(np.array([0.7]), np.array([-1.1]))[:, 0]
    np.testing.assert_allclose(transform, np.tensordot(images, wave), atol=1e-9)
    blurred = gaussian_filter(images.sum(axis=0), 0.4 / STEP, truncate=8)
    np.testing.assert_allclose(BASIS.smoothed(0.4).evaluate(X, Y).sum(axis=0), blurred, atol=1e-9)
    inside = np.clip((1.2 - np.hypot(X, Y)) / STEP + 0.5, 0, 1) * STEP**2
    expected = np.column_stack([np.tensordot(images, inside), BASIS.flux])
    np.testing.assert_allclose(BASIS.enclosed_flux(np.array([1.2, 1e3])), expected, atol=0.01)


@pytest.mark.parametrize("name", BASIS_NAMES[3:])
def test_galaxy_form_is_a_mean_galaxy_and_details_with_the_same_span(name):
    rich = named_basis(name)
    basis = galaxy_basis(rich)
    assert basis.flux[0] == pytest.approx(1)
    assert not basis.flux[1:].any()
    assert np.linalg.matrix_rank(np.vstack([c.matrix for c in basis.components])) == rich.size
    growth = basis.enclosed_flux(np.array([1.0, 8.0]))
    assert growth[0, 0] == pytest.approx(0.5, abs=0.003)
    assert np.linalg.norm(growth[1:, 1]) < 0.01  # the rms flux in the far wings
    assert galaxy_basis(rich, circularize=True).size == 40


@pytest.mark.parametrize("circularize", [False, True])
def test_the_prior_of_the_details_has_no_direction(circularize):
    basis = galaxy_basis(named_basis("4_4_4"), circularize=circularize)
    points = np.random.default_rng(0).normal(size=(12, 2)) @ [1, 1j]
    covariances = []
    for moved in (points, points * np.exp(0.6j), points.conj()):
        values = basis.evaluate(moved.real, moved.imag)
        covariances.append(values.T @ values)
    np.testing.assert_allclose(covariances[1:], [covariances[0]] * 2, atol=1e-10)


def test_details_follow_given_profiles():
    profiles = named_basis("bulge_disc")
    basis = galaxy_basis(Basis.from_orders([1.0], [2]), profiles=profiles)
    assert basis.names == ("bulge", "disc")
    np.testing.assert_allclose(basis.flux, [1, 1, 0, 0, 0, 0, 0, 0])
    np.testing.assert_allclose(
        basis.evaluate(X[::30], Y[::30])[:2], profiles.evaluate(X[::30], Y[::30])
    )
