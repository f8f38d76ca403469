"""Light curves: their zero level, their errors, and which points they lose."""

import galsim
import numpy as np
import pyarrow.parquet as pq
import pytest

import epochfit
from epochfit.plugin import Calibration, InputError, Mode
from galsim_survey import Visit, column, listed, observe, random_visits
from scenes import stamps_of

POINT, ORIGIN = galsim.DeltaFunction(), np.zeros((1, 2))
VARYING = {"plugin": "point", "coefficients": "variable"}
HOST = {"plugin": "shapelet", "basis": "exp"}
FLUX = np.array([0, 0, 0, 300, 200, 100, 0, 0.0])


def dated(exposures):
    return [row | {"mjd": 60000.0 + i} for i, row in enumerate(exposures)]


def curves_of(config, out, **keywords):
    run = epochfit.run(config, out, progress=False, **keywords)
    return run, pq.read_table(out / "light_curves.parquet").sort_by("exposure")


@pytest.fixture(scope="module")
def supernova():
    rng = np.random.default_rng(1)
    host = galsim.Exponential(half_light_radius=0.5, flux=600)
    visits = random_visits(rng, len(FLUX))
    return dated(observe([lambda e: host + POINT.shift(0.2, 0) * FLUX[e]], ORIGIN, visits, rng))


def on_host(exposures, **dates):
    sources = listed(np.array([[0, 0], [0.2, 0]]), model=["host", "sn"], **dates)
    return {"exposures": exposures, "sources": sources, "models": {"host": HOST, "sn": VARYING}}


def test_exposures_of_the_host_alone_fix_the_zero_level(supernova, tmp_path):
    dates = {"absent_before": [None, 60002.5], "absent_after": [None, 60005.5]}
    run, curve = curves_of(on_host(supernova, **dates), tmp_path / "dated")
    assert curve["exposure"].to_pylist() == [3, 4, 5]
    assert np.abs((column(curve, "flux") - FLUX[3:6]) / column(curve, "flux_err")).max() < 3
    assert not run.catalog["sn_flag"][1].as_py() and "zero level" not in run.summary()
    stamps = [row for row in run.stamps.to_pylist() if row["id"] == 1]
    assert ["absent" in (row["reason"] or "") for row in stamps] == (FLUX == 0).tolist()

    free, loose = curves_of(on_host(supernova), tmp_path / "free")
    assert len(loose) == len(FLUX) and "zero level depends on the host" in free.summary()
    shared = [own.select("sn").light_curve(1).covariance for own in (run, free)]
    assert shared[1][3, 4] > 3 * shared[0][0, 1]


def test_a_composite_loses_only_its_variable_part(supernova, tmp_path):
    model = {"plugin": "composite", "parts": {"host": HOST, "nucleus": VARYING}}
    sources = listed(ORIGIN, absent_before=[60002.5], absent_after=[60005.5])
    config = {"exposures": supernova, "sources": sources, "models": {"both": model}}
    run, curves = curves_of(config, tmp_path)
    flux = column(curves, "flux")[np.array(curves["model"].to_pylist()) == "both_nucleus"]
    assert (flux[FLUX == 0] == 0).all() and flux == pytest.approx(FLUX, abs=45)
    assert run.catalog["both_host_flux_r"][0].as_py() == pytest.approx(600, rel=0.1)


def test_a_source_that_is_never_there_is_not_fitted(supernova, tmp_path):
    run = epochfit.run(on_host(supernova, absent_before=[None, 61000.0]), tmp_path, progress=False)
    assert run.catalog["sn_flag_not_fitted"][1].as_py()
    assert not any(run.catalog[f"{label}_flag_failed"][1].as_py() for label in ("sn", "host"))


def test_dates_that_cannot_be_used_are_refused(supernova):
    with pytest.raises(InputError, match="never be there"):
        epochfit.check(on_host(supernova, absent_before=[None, 60005], absent_after=[None, 60001]))
    timeless = [{key: cell for key, cell in row.items() if key != "mjd"} for row in supernova]
    with pytest.raises(InputError, match="need every exposure's time"):
        epochfit.check(on_host(timeless, absent_before=[None, 60002]))


class Throughput(Calibration):
    name = "throughput"

    def modes(self, stack):
        yield Mode("throughput", 0.05, gain=1.0, shared="band")


def test_flux_err_leaves_out_an_error_of_scale(tmp_path):
    flux, rng = np.array([500, 4000, 8000, 2000, 1000, 6000.0]), np.random.default_rng(2)
    exposures = dated(observe([lambda e: POINT * flux[e]], ORIGIN, random_visits(rng, 6), rng))
    config = {"exposures": exposures, "sources": listed(ORIGIN), "models": {"star": VARYING}}
    _, plain = curves_of(config | {"calibrations": []}, tmp_path / "plain")
    run, scaled = curves_of(
        config | {"calibrations": ["throughput"]}, tmp_path / "scaled", plugins=[Throughput]
    )
    assert column(scaled, "flux_err") == pytest.approx(column(plain, "flux_err"), rel=0.2)
    assert column(run.catalog, "star_flux_r_err") == pytest.approx(0.05 * flux.mean(), rel=0.25)


def bright_star(blur=None, flux=3e5):
    """Six exposures, of which the third is not as its PSF says."""
    rng = np.random.default_rng(3)
    visits = [Visit(dither=tuple(rng.uniform(-0.5, 0.5, 2))) for _ in range(6)]
    star = [lambda e: (blur if blur and e == 2 else POINT) * flux]
    return [row | {"gain": 1.0} for row in observe(star, ORIGIN, visits, rng, stamp=96)]


@pytest.mark.parametrize(
    "blur",
    [
        galsim.Box(0.9, 0.05),
        galsim.TopHat(0.4),
        0.9 * POINT + galsim.Gaussian(sigma=1.0, flux=0.1),
        POINT.shift(0.25, 0),
    ],
    ids=["guiding", "focus", "haze", "pointing"],
)
def test_a_fault_of_the_psf_costs_no_point(blur):
    stamps = stamps_of(bright_star(blur), listed(ORIGIN), models={"star": VARYING})
    assert stamps["status"].to_pylist() == ["used"] * 6 and stamps["reason"].null_count == 6


def test_a_cosmic_ray_on_a_bright_star_costs_one_and_is_named():
    exposures = bright_star()
    image = exposures[2]["image"]
    image[len(image) // 2 + 2, len(image) // 2 + 1] += image.max()
    lost = stamps_of(exposures, listed(ORIGIN), models={"star": VARYING}).to_pylist()[-1]
    assert (lost["exposure"], lost["status"]) == (2, "spoilt") and "spot" in lost["reason"]


def test_dates_that_no_exposure_lies_beyond_are_warned_of(supernova):
    assert "absent from no exposure" in epochfit.check(
        on_host(supernova, absent_before=[None, 5e4])
    )
    assert "warning" not in epochfit.check(on_host(supernova, absent_before=[None, 60002.5]))
