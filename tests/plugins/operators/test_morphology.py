import numpy as np
import pytest
from scipy.ndimage import gaussian_filter
from scipy.optimize import fsolve
from scipy.stats import norm

from epochfit.plugin import InputError
from epochfit.shapelets import Basis, CompoundShapelet, Ellipse, galaxy_basis, named_basis
from epochfit_plugins.operators.morphology import Morphology
from stored_runs import describe, source


def measure(basis, draws, *, bands=("g",), prior=None, **settings):
    """The columns of one source, from `draws` (draw, band, coefficient)."""
    description = describe(
        basis=basis, bands=bands, plugins={"prior": prior or {"plugin": "broad"}}
    )
    samples = source(description, 0, np.array(draws, float)[:, None])
    columns = {}
    for column in Morphology(**settings).measure(samples):
        columns[column.name] = max(column.values[0], columns.get(column.name, -np.inf))
    return columns


def test_a_gaussian_has_its_known_concentration_and_no_asymmetry():
    found = measure(Basis.from_gaussians([0.7], [1.0]), [[[5.0]]])
    assert found["concentration"] == pytest.approx(
        2.5 * np.log10(np.log(0.2) / np.log(0.8)), abs=3e-3
    )
    assert found["asymmetry"] == 0
    assert found["bulge_fraction"] == 0


def test_bulge_fraction_is_that_of_a_bulge_and_disc_in_each_band():
    basis, draws = named_basis("bulge_disc"), [[[1, 9], [6, 4]], [[3, 7], [10, 0]]]
    both = measure(basis, draws, bands=("g", "r"))
    assert (both["bulge_fraction"], both["bulge_fraction_err"]) == pytest.approx((0.5, 0.15))
    blue = measure(basis, draws, bands=("g", "r"), band="g")
    assert blue["bulge_fraction"] == pytest.approx(0.2)
    assert blue["concentration"] < both["concentration"]
    with pytest.raises(InputError, match="no band 'z'"):
        measure(basis, draws, bands=("g", "r"), band="z")


def test_bulge_fraction_does_not_depend_on_the_bases_size():
    scales, _, terms = named_basis("bulge_disc").packed
    larger = Basis.from_gaussians(1.3 * scales, terms[:, :, 0] @ [0.4, 0.6])
    assert measure(larger, [[[1.0]]])["bulge_fraction"] == pytest.approx(0.4, abs=0.02)


def test_a_galaxy_off_its_ellipse_is_measured_in_the_frame_of_its_light():
    basis = galaxy_basis(named_basis("4_4_4"))
    shape = np.append(1.0, np.random.default_rng(0).normal(0, 1.5, 44))
    slope = basis.smoothed(1.0).evaluate(np.array([0.5, -0.5]), np.zeros(2)) @ [1, -1]
    shape += 4 * slope / np.linalg.norm(slope)  # moves the light along x
    galaxy, step = CompoundShapelet.from_basis(basis, shape, Ellipse()), 0.05
    x, y = np.meshgrid(*[step * np.arange(-90, 91)] * 2)
    radius = np.hypot(x, y)

    def image(frame):
        """The flux in each pixel, after a shift and a symmetric linear map."""
        dx, dy, xx, xy, yy = frame
        return galaxy.transformed([[xx, xy], [xy, yy]], shift=(dx, dy)).evaluate(x, y) * step**2

    def conditions(frame):
        seen = image(frame) * 0.5**radius**2
        return [seen.sum() - 0.5, *(np.sum(seen * m) for m in (x, y, x * y, x * x - y * y))]

    frame = fsolve(conditions, [0, 0, 1, 0, 1], xtol=1e-4)
    assert np.hypot(*frame[:2]) > 0.1
    sharp, order = image(frame), np.argsort(radius, axis=None)
    growth = np.cumsum(sharp.ravel()[order])
    inner, outer = (radius.ravel()[order][np.argmax(growth > share)] for share in (0.2, 0.8))
    blurred = gaussian_filter(sharp, 0.3 / step) * (radius < 3)
    found = measure(basis, [[shape]])
    assert found["concentration"] == pytest.approx(5 * np.log10(outer / inner), abs=0.04)
    asymmetry = np.abs(blurred - blurred[::-1, ::-1]).sum() / np.abs(blurred).sum()
    assert found["asymmetry"] == pytest.approx(asymmetry, rel=0.02)


def test_draws_without_light_are_left_out_and_flagged():
    found = measure(named_basis("bulge_disc"), [[[1, 3]], [[-2, 1]]])
    assert found["bulge_fraction"] == pytest.approx(0.25)
    assert found["flag_undefined"]


def test_classes_are_the_posterior_means_of_the_mixtures_shares():
    basis = galaxy_basis(Basis.from_orders([0.5, 1.0], [0, 0]))
    population = {
        "weights": [0.3, 0.7],
        "means": [[-1.0], [1.0]],
        "covariances": [[[1.0]], [[0.25]]],
        "eta_sigma": 0.5,
        "log_radius_mean": 0.0,
        "log_radius_sigma": 1.0,
        "basis_digest": "",
    }
    prior = {"plugin": "mixture", "population": population}
    draws = [[[2, 1], [np.nan] * 2], [[4, -1], [np.nan] * 2]]
    found = measure(basis, draws, bands=("g", "r"), prior=prior)
    first, second = 0.3 * norm.pdf([0.5, -0.25], -1, 1), 0.7 * norm.pdf([0.5, -0.25], 1, 0.5)
    assert found["class_0"] == pytest.approx(np.mean(first / (first + second)))
    assert found["class_0"] + found["class_1"] == pytest.approx(1)
    assert "class_0" not in measure(basis, draws, bands=("g", "r"))


def test_a_model_without_a_basis_is_skipped():
    assert measure(None, [[[1.0]]]) == {}
