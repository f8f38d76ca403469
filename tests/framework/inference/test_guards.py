"""Inputs that once gave a wrong number in silence: each gives the right one, or a flag."""

from dataclasses import replace

import galsim
import numpy as np
import pyarrow.parquet as pq
import pytest

import epochfit
from epochfit.plugin import FourierModel, Parameter
from fields import catalog_of
from galsim_survey import Visit, column, listed, observe, pulls, random_visits
from scenes import EXP, STAR
from studies import any_instrument

ORIGIN, POINT = np.zeros((1, 2)), galsim.DeltaFunction()


def flags_of(row, label):
    return {k.removeprefix(f"{label}_flag_") for k in row if f"{label}_flag_" in k and row[k]}


def test_a_flux_is_right_or_flagged_on_any_instrument():
    results = [any_instrument.draw([1, i]) for i in range(40)]
    assert not any_instrument.silently_wrong(results)
    assert any_instrument.flagged_share(results, "star") < 0.07


@pytest.mark.parametrize("factor", [0.08, 40.0])
def test_a_result_does_not_depend_on_the_pixel_scale(factor):
    """Beyond the usual seeing, every default in arcsec is in proportion to it."""

    def fit(scale):
        rng, place = np.random.default_rng(0), scale * np.array([[0.5, -0.2]])
        visits = [replace(v, scale=0.2 * scale, fwhm=0.8 * scale) for v in random_visits(rng, 2)]
        galaxy = galsim.Exponential(half_light_radius=0.4 * scale, flux=3000)
        catalog = catalog_of(observe([galaxy], place, visits, rng), listed(ORIGIN), models=EXP)
        assert not catalog["galaxy_flag"][0].as_py()
        names = ("flux_r", "flux_r_err", "log_evidence", "radius", "radius_err", "dec_err")
        return [column(catalog, f"galaxy_{name}")[0] for name in names] / scale ** np.repeat(
            [0, 1], 3
        )

    np.testing.assert_allclose(fit(factor), fit(2 * factor), rtol=0.2)
    assert fit(factor)[[0, 3]] == pytest.approx([3000, 0.4], rel=0.05)


def test_the_defaults_stay_in_the_usual_seeing(tmp_path):
    for fwhm in (0.5, 1.5):
        exposures = observe([POINT * 300], ORIGIN, [Visit(fwhm=fwhm)], np.random.default_rng(1))
        config = {"exposures": exposures, "sources": listed(ORIGIN), "models": STAR}
        run = epochfit.run(config, tmp_path / str(fwhm), progress=False)
        assert run.description("star").parameters[0].sigma == 0.5


@pytest.mark.parametrize(("apart", "faint"), [(1.5, 80.0), (1.4, 0.0), (0.9, 150.0)])
def test_a_fit_that_moves_onto_an_unlisted_neighbour_is_flagged(apart, faint):
    rng = np.random.default_rng(2)
    pair = POINT * (faint + 1e-9) + POINT.shift(apart, 0) * 800
    (row,) = catalog_of(observe([pair], ORIGIN, [Visit()], rng), listed(ORIGIN)).to_pylist()
    assert row["star_flux_r"] > 700 and "other_light" in flags_of(row, "star")


def test_a_negative_source_is_flagged_in_one_exposure():
    exposures = observe([POINT * -50], ORIGIN, [Visit()], np.random.default_rng(3))
    (row,) = catalog_of(exposures, listed(ORIGIN), models=STAR).to_pylist()
    assert {"prior_edge", "aperture_mismatch"} <= flags_of(row, "star")


@pytest.mark.parametrize(("radius", "flagged"), [(1.5, True), (6.0, False)])
def test_a_flux_that_is_mostly_off_its_stamp_is_flagged(radius, flagged):
    rng, galaxy = np.random.default_rng(4), galsim.Exponential(half_light_radius=2.0, flux=2e4)
    exposures = observe([galaxy], ORIGIN, [Visit()], rng, stamp=120)
    fit = {"stamp_radius": radius}
    (row,) = catalog_of(exposures, listed(ORIGIN), models=EXP, fit=fit).to_pylist()
    assert ("off_stamp" in flags_of(row, "galaxy")) == flagged


class Smudge(FourierModel):
    """Has more parameters than a point, and cannot be as sharp as one."""

    name = "smudge"

    @property
    def parameters(self):
        return (*super().parameters, Parameter("width", bounds=(0.15, 0.3)))

    def fourier(self, values, kx, ky):
        blur = -0.5 * values[:, 2:] ** 2 * (kx**2 + ky**2)
        return np.exp(blur - 1j * values[:, :2] @ np.array([kx, ky]))[:, None]


def test_a_model_that_fits_worse_than_a_simpler_one_is_flagged(tmp_path):
    exposures = observe([POINT * 1500], ORIGIN, [Visit()], np.random.default_rng(5))
    config = {"exposures": exposures, "sources": listed(ORIGIN), "models": STAR | {"m": "smudge"}}
    (row,) = epochfit.run(config, tmp_path, plugins=[Smudge], progress=False).catalog.to_pylist()
    assert "bad_chi2" in flags_of(row, "m") and not row["star_flag"]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_an_absurd_chi2_is_flagged():
    (exposure,) = observe([POINT * 300], ORIGIN, [Visit()], np.random.default_rng(6))
    (row,) = catalog_of([exposure | {"sigma": 0.01}], listed(ORIGIN), models=STAR).to_pylist()
    assert "bad_chi2" in flags_of(row, "star")


def test_a_blended_variable_has_no_epoch_where_it_is_masked(tmp_path):
    rng, places = np.random.default_rng(7), np.array([[0.0, 0.0], [1.6, 0.0]])
    visits = [Visit(columns={"mjd": 6e4 + day}) for day in range(4)]
    exposures = observe([POINT * 500, POINT * 800], places, visits, rng)
    middle = len(exposures[1]["image"]) // 2
    exposures[1]["image"][middle - 9 : middle + 10, middle - 12 : middle + 5] = np.nan
    models = {"star": {"plugin": "point", "coefficients": "variable"}}
    config = {"exposures": exposures, "sources": listed(places), "models": models}
    run = epochfit.run(config, tmp_path, progress=False)
    curves = pq.read_table(tmp_path / "light_curves.parquet").to_pylist()
    assert [point["exposure"] for point in curves if point["id"] == 0] == [0, 2, 3]
    assert [point["exposure"] for point in curves if point["id"] == 1] == [0, 1, 2, 3]
    assert np.abs(pulls(run.catalog, "star_flux_r", [500, 800])).max() < 3
    assert column(run.catalog, "star_flux_r_err").max() < 10


def test_the_optimizer_weighs_two_equal_peaks():
    pair = POINT.shift(0.8, 0) * 100 + POINT.shift(-0.8, 0) * 100
    models = {"star": {"plugin": "point", "sampler": "optimizer"}}
    exposures = observe([pair], ORIGIN, [Visit(fwhm=0.6)], None)
    catalog = catalog_of(exposures, listed(ORIGIN), models=models)
    assert 3600 * column(catalog, "star_ra_err")[0] == pytest.approx(0.8, abs=0.1)


@pytest.mark.parametrize(
    "sampler", [{"plugin": "importance", "ess": 10**9}, {"plugin": "optimizer", "draws": 10**9}]
)
def test_more_draws_than_memory_holds_are_refused(sampler):
    exposures = observe([POINT], ORIGIN, [Visit()], np.random.default_rng(8))
    with pytest.raises(epochfit.InputError, match="1000000"):
        catalog_of(exposures, listed(ORIGIN), models={"m": {"plugin": "point", "sampler": sampler}})


@pytest.mark.parametrize(
    "neighbour", [(1.5, 1.5), (3.5, 2.5), (12.0, 0.0)], ids=["blend", "near", "far"]
)
def test_a_listed_proper_motion_is_followed(neighbour):
    rng, places = np.random.default_rng(9), np.array([[0.0, 0.0], neighbour])
    years, motion = np.linspace(0, 6, 6), np.array([-700.0, -200.0])
    visits = [
        replace(visit, columns={"mjd": 57388.5 + 365.25 * year})
        for visit, year in zip(random_visits(rng, 6), years, strict=True)
    ]
    stars = [lambda i: POINT.shift(*(motion * [-1e-3, 1e-3] * years[i])) * 600, POINT * 400]
    exposures = observe(stars, places, visits, rng, stamp=100)
    sources = listed(places, pmra=[motion[0], 0], pmdec=[motion[1], 0], ref_epoch=[2016.0] * 2)
    moving = {"plugin": "moving_point", "parallax": False}
    catalog = catalog_of(exposures, sources, models=STAR | {"moving": moving})
    for label in ("star", "moving"):
        assert not any(catalog[f"{label}_flag"].to_pylist())
        assert np.abs(pulls(catalog, f"{label}_flux_r", [600, 400])).max() < 3.5
        assert np.abs(pulls(catalog, f"{label}_ra", sources["ra"])).max() < 3.5
    assert np.abs(pulls(catalog, "moving_pm_ra", [motion[0], 0])).max() < 3.5
