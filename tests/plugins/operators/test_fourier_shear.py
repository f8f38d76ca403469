import galsim
import numpy as np
import pytest
from scipy.optimize import fsolve

from epochfit.plugin import InputError
from epochfit.shapelets import Basis, ellipse_transform
from epochfit_plugins.models.shapelet import Shapelet
from epochfit_plugins.operators.fourier_shear import FourierShear
from stored_runs import describe, source, write_run
from studies import shear_ring
from studies.irregular import twisted_bulge_and_disc

RICH = Shapelet(basis="4_4_4").compound
LUMPY = np.append(1, np.random.default_rng(0).normal(0, 0.7, RICH.size - 1))


def galaxy(coefficients, *, id=0, basis=RICH, psf=(0.09,), noise=(1.0,), **cells):
    """`coefficients` is (row, band, coefficient), and `psf` each band's variance."""
    description = describe("galaxy", basis=basis, bands=tuple("gri"[: len(psf)]))
    covariances = np.outer(psf, [1, 0, 1]).ravel().tolist()
    draws = np.array(coefficients, float)[:, None]
    return source(description, id, draws, psf_covariance=covariances, noise=list(noise), **cells)


def ellipticity(*arguments, **cells):
    return FourierShear().ellipticity(galaxy(*arguments, **cells))[:, 0]


@pytest.mark.parametrize("radius", [0.3, 1.2])
def test_it_is_the_shear_that_makes_the_weighted_transform_round(radius):
    line = np.linspace(-14, 14, 101)
    k = np.reshape(np.meshgrid(line, line), (2, -1))
    transform = ellipse_transform(*np.array([0.4, -0.5, np.log(radius)]))

    def conditions(unknowns):
        g1, g2, x, y, variance = unknowns
        on_sky = np.linalg.solve(galsim.Shear(g1=g1, g2=g2).getMatrix(), k)
        weight = np.exp(1j * np.dot([x, y], k) - variance * np.square(k).sum(axis=0) / 2)
        seen = weight * (LUMPY @ RICH.fourier(*transform.T @ on_sky))
        xx, xy, _, yy = ((seen * k) @ k.T / seen.sum()).real.ravel()
        own = 2 / (xx + yy) - variance
        return [xx - yy, xy, *(k @ seen / seen.sum()).imag, own + 1.7**2 * 0.09 - variance]

    expected = fsolve(conditions, [0.2, -0.2, 0, 0, 0.18 + radius**2 / 2], xtol=1e-6)
    found = ellipticity([[LUMPY]], eta1=0.4, eta2=-0.5, log_radius=np.log(radius))[0]
    assert found == pytest.approx(complex(*expected[:2]), abs=2e-4)
    assert abs(found - galsim.Shear(eta1=0.4, eta2=-0.5).shear) > 0.005


def test_bands_count_by_their_signal_to_noise_and_a_missing_one_not_at_all():
    other, missing = 3 * np.eye(RICH.size)[0], np.full(RICH.size, np.nan)
    merged = LUMPY / 1**2 + 3 * other / 2**2
    three = {"psf": (0.05, np.nan, 0.25), "noise": (1.0, np.nan, 2.0)}
    assert ellipticity([[LUMPY, missing, other]], **three) == pytest.approx(
        ellipticity([[merged]]), abs=1e-6
    )


def test_undefined_draws_are_left_out_and_flagged(tmp_path):
    draws = [[[LUMPY]] * 2, [[LUMPY], [-LUMPY]], [[-LUMPY]] * 2]
    sources = [galaxy(rows, id=id) for id, rows in enumerate(draws)]
    catalog = write_run(tmp_path, sources, operators=[FourierShear()]).catalog.to_pydict()
    expected = pytest.approx(ellipticity([[LUMPY]])[0].imag)
    assert catalog["galaxy_shear_g2"] == [expected, expected, None]
    assert catalog["galaxy_flag_undefined"] == [False, True, True]
    assert not any(catalog["galaxy_flag_operator_failed"])


def test_each_draws_ellipticity_is_a_quantity_with_the_runs_settings(tmp_path):
    draws, wide = galaxy([[LUMPY]] * 3, eta1=np.arange(3) / 5), FourierShear(psf_widths=4)
    run = write_run(tmp_path, [draws], operators=[wide])
    table = run.select("galaxy").to_astropy(["shear_g1", "shear_g2"])
    found = np.array(table["shear_g1"] + 1j * table["shear_g2"])
    assert found == pytest.approx(wide.ellipticity(draws)[:, 0])
    assert found != pytest.approx(FourierShear().ellipticity(draws)[:, 0], abs=1e-3)


def test_the_search_settles_where_the_wings_are_partly_negative():
    # A compact core in a wide hollow with a quadrupole.
    basis = Basis.from_orders([1.0, 4.0], [0, 2])
    draws = [[[1, -0.3, 0, 0, -q, 0, q]] for q in np.linspace(0.3, 1, 8)]
    found = ellipticity(draws, basis=basis, psf=(4.0,))
    assert np.isfinite(found).all()
    assert (np.diff(found.real) < 0).all()


def test_a_poor_basis_gives_its_ellipse_with_a_warning(tmp_path):
    poor = galaxy([[[1, 2]]], basis=Shapelet().compound, eta1=0.5, eta2=-0.9)
    with pytest.warns(UserWarning, match="'galaxy' is too poor"):
        row = write_run(tmp_path, [poor]).measure("fourier_shear").to_pylist()[0]
    found = complex(row["galaxy_shear_g1"], row["galaxy_shear_g2"])
    assert found == pytest.approx(galsim.Shear(eta1=0.5, eta2=-0.9).shear)


def test_a_point_is_skipped():
    star = source(describe(), 0, np.ones((2, 1, 1, 1)))
    assert not list(FourierShear().measure(star))
    with pytest.raises(InputError, match="'star' has no shape"):
        FourierShear().ellipticity(star)


def test_a_ring_of_twisted_galaxies_gives_the_shear(tmp_path):
    twisted = twisted_bulge_and_disc(np.random.default_rng(0), 0.4)
    run = shear_ring.fit_ring([twisted], "4_4_4", 1000, tmp_path)
    table = run.select("rich").measure("fourier_shear")
    m, *c = shear_ring.biases(table, "rich_shear_g")[:, 0]
    assert abs(m) < shear_ring.MAX_M
    assert np.abs(c).max() < shear_ring.MAX_C
