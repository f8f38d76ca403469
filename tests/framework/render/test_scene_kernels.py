"""The scene's kernels against their NumPy twins."""

import numpy as np
import pytest

from epochfit.render.slopes import normal_equations
from epochfit.render.stamps import bin_residuals, gather, point_significance, ring_profile, scatter

NX, NY = 9, 7
WINDOWS = np.array([[0, NX, NY]])


def random_planes(rng):
    return rng.random((3, NY * NX), np.float32) + np.float32(0.5)


@pytest.mark.parametrize("corner", [(2, 1), (-2, 5), (20, 0)])
def test_stamps_are_gathered_and_scattered(corner):
    rng, corners = np.random.default_rng(0), np.array([corner])
    planes, light = random_planes(rng), rng.random((1, 4, 4), np.float32)
    stamp = np.s_[..., 20 + corner[1] : 24 + corner[1], 20 + corner[0] : 24 + corner[0]]

    def cut():
        return np.pad(planes.reshape(3, NY, NX), [(0, 0), (20, 20), (20, 20)])[stamp].reshape(3, -1)

    data, weight, model = cut()
    own = light.ravel() * (weight > 0)
    found = gather(planes, WINDOWS, corners, light, np.array([0.3]), 0.1)
    np.testing.assert_allclose(found[0][0], data - model + own, atol=1e-6)
    noise = 0.3 * model + (0.1 * model) ** 2
    np.testing.assert_allclose(found[1][0], weight / (1 + weight * noise), rtol=1e-5)
    scatter(planes[2], WINDOWS, corners, light)
    np.testing.assert_allclose(cut()[2], model + own, rtol=1e-6)


def test_residuals_are_binned():
    planes, sums = random_planes(np.random.default_rng(1)), np.zeros((3, 4, 4))
    affine = np.array([[0.11, 0.4, 0.1], [0.23, -0.1, 0.5]])
    bin_residuals(planes, WINDOWS[0], 0.3, np.tile(affine, (2, 3, 1, 1)), 4, sums)
    y, x = np.indices((NY, NX)).reshape(2, -1)
    cells, (data, weight, model) = affine @ [np.ones_like(x), x, y], planes
    weight = 0.21 * weight / (1 + 0.3 * weight * model)
    for found, values in zip(sums, [data - model, model, 0.21], strict=True):
        twin = np.histogram2d(*cells[::-1], np.arange(5) - 0.5, weights=weight * values)[0]
        np.testing.assert_allclose(found, twin, atol=1e-5)


def test_a_profile_and_a_points_significance():
    rng, centre, unit = np.random.default_rng(2), np.array([[10.3, 9.6]]), np.eye(2)[None]
    y, x = np.indices((20, 22))
    radius = np.hypot(x - centre[0, 0], y - centre[0, 1])
    light = np.exp(-0.5 * (radius / 2) ** 2).astype(np.float32)
    highest, total = ring_profile(light[None], np.array([2.0]), centre, unit, 1.5, 4)
    rings = [light[radius // 1.5 == ring] / 2 for ring in range(4)]
    np.testing.assert_allclose(
        [highest, total], [[*map(np.max, rings)], [*map(np.sum, rings)]], 1e-5
    )
    weights, flat = rng.random((1, light.size), np.float32), light.reshape(1, -1)
    snr = point_significance(flat, weights, 22, centre, unit, np.array([2.0]), np.zeros((1, 2)))
    assert snr[0] == pytest.approx(np.sqrt(np.sum(weights * flat**2)), rel=0.005)


def test_the_normal_equations_are_the_dense_ones():
    rng, blocks = np.random.default_rng(3), np.array([0, 1, 0])
    images, data = rng.normal(size=(3, 7, 40)).astype(np.float32), rng.normal(size=(3, 40))
    data, weights = data.astype(np.float32), rng.random((3, 40), np.float32)
    found = normal_equations(images, data, weights, blocks, np.ones(2), -np.inf, True)
    root = np.sqrt(weights).ravel()
    fluxes = np.array([images[:, 0] * (blocks == b)[:, None] for b in range(2)]).reshape(2, -1)
    levels = np.kron(np.eye(3), np.ones(40)) * root
    beyond = np.eye(120) - np.linalg.pinv(levels) @ levels
    design, target = fluxes * root @ beyond, data.ravel() * root @ beyond
    flux, (chi2,), *_ = np.linalg.lstsq(design.T, target)
    slopes = (
        (images[:, 1:] * flux[blocks, None, None]).swapaxes(0, 1).reshape(6, -1) * root @ beyond
    )
    twins = chi2, flux, np.vecdot(design, design), slopes @ slopes.T, design @ slopes.T
    for own, twin in zip(found, [*twins, slopes @ (target - flux @ design)], strict=True):
        np.testing.assert_allclose(own, twin, rtol=1e-3, atol=1e-4)
