"""A run from bare frames that the second release stored must always open. Never regenerate
data/format-1-frames.

GalSim drew its three frames, in r, g and r. Source 3 is an exponential galaxy, blended with the
star 4; the others are stars. Between `prepare` and `run`, the frames' paths in the prepared table
were made relative, so that the folder can move.
"""

import shutil
from pathlib import Path

import numpy as np
import pyarrow.parquet as pq
import pytest
from astropy.io import fits
from astropy.table import Table

import epochfit
from epochfit.report import write_report

STORED = Path(__file__).parent / "data" / "format-1-frames"
IDS, MODELS = [1, 2, 3, 4, 5, 6], ["star", "star", "galaxy", "star", "star", "star"]
FLUX_R = [27656.908239, 36175.315772, 8538.620034, 3732.852828, 30177.515376, 20814.886621]
FLUX_R_ERR = [340.848295, 408.569005, 431.872633, 147.872794, 362.865084, 274.679024]
PINNED = [
    (1, "star_log_evidence", 18143.106164),
    (2, "best_flux_g", 35863.076986),
    (3, "galaxy_radius", 0.54313229),
    (3, "galaxy_sersic_index", 1.13777067),
    (3, "galaxy_g1", 0.23329807),
    (4, "star_probability", 0.96093123),
]


@pytest.fixture
def run(tmp_path):
    return epochfit.open_run(shutil.copytree(STORED, tmp_path / "survey") / "run")


def config_of(run):
    return run.folder / "prepared" / "config.toml"


def assert_pinned(catalog):
    found = catalog.to_pydict()
    assert (found["id"], found["best_model"], found["found_by"]) == (IDS, MODELS, ["coadd"] * 6)
    assert found["best_flux_r"] == pytest.approx(FLUX_R, rel=1e-6)
    assert found["best_flux_r_err"] == pytest.approx(FLUX_R_ERR, rel=1e-6)
    assert not any(found["best_flag"])
    for id, name, value in PINNED:
        assert found[name][id - 1] == pytest.approx(value, rel=1e-6), (id, name)


def test_it_opens_whole(run):
    assert (run.labels, run.bands) == (("star", "galaxy"), ("r", "g"))
    assert_pinned(run.catalog)
    assert (len(run.stamps), len(run.zeropoints)) == (6 * 3, 3)
    assert "6 sources on 3 exposures" in run.summary()
    assert "Errors leave out the overall scale of r" in run.summary()
    for label in run.labels:
        totals = run.samples(label).group_by("id").aggregate([("weight", "sum")]).sort_by("id")
        assert totals["id"].to_pylist() == IDS
        assert totals["weight_sum"].to_numpy() == pytest.approx(1)


def test_the_fits_keep_the_columns_that_this_release_added(run):
    (samples,) = run.select("star")
    stored = pq.read_table(run.folder / "fits" / "star")
    assert samples.sources.select(stored.column_names).to_pydict() == stored.to_pydict()
    third = samples.sources.to_pylist()[2]
    assert (third["regime"], third["shared_errors"][0]) == ("hopeless", "shared_psf_size")
    assert third["position_limit"] == pytest.approx(2.30455985)


def test_the_operators_measure_the_same_again(run):
    columns = run.catalog.column_names
    run.remeasure()
    assert_pinned(run.catalog)
    assert set(columns) <= set(run.catalog.column_names)


def test_its_posteriors_can_be_worked_on(run, tmp_path):
    best = run.select("best").summarize(["flux_r"])
    for name in ("flux_r", "flux_r_err"):
        stored = [run.catalog[f"{model}_{name}"][row].as_py() for row, model in enumerate(MODELS)]
        assert best[name].to_pylist() == pytest.approx(stored, rel=1e-6)
    galaxy, star = run.joint({3: "galaxy", 4: "star"}).values()
    assert np.array_equal(star.table["draw"], galaxy.table["draw"])
    saved = run.select("star", [1]).reweight("flat").save(tmp_path / "flat", operators=["flux"])
    assert saved.catalog["star_flux_r"][0].as_py() == pytest.approx(FLUX_R[0], abs=30)


@pytest.mark.parametrize("name", ["best.fits", "best.ecsv"])
def test_it_can_be_exported(run, tmp_path, name):
    run.export(tmp_path / name, best=True)
    table = Table.read(tmp_path / name)
    assert table["best_flux_r"].quantity.to_value("nJy") == pytest.approx(FLUX_R, rel=1e-6)


def test_its_report_has_its_images(run):
    page = write_report(run, ids=[3], config=config_of(run)).read_text("utf-8")
    assert "There are no images" not in page and "<img" in page


def test_its_models_leave_only_noise_on_its_frames(run, tmp_path):
    epochfit.images(run, tmp_path / "images", config=config_of(run), progress=False)
    for row in range(3):
        model, residual = (
            fits.getdata(tmp_path / "images" / f"{row}-{kind}.fits")
            for kind in ("model", "residual")
        )
        # The frames are in photons, on a sky of 400.
        assert np.mean(residual**2 / (400 + model)) == pytest.approx(1, abs=0.1)
        assert np.mean((model + residual) ** 2 / 400) > 10
    assert fits.getheader(tmp_path / "images" / "coadd-r.fits")["NCOMBINE"] == 2


def test_it_can_be_forced_on_its_own_frames(run, tmp_path):
    path = epochfit.force(run, config_of(run), tmp_path / "forced.parquet", progress=False)
    rows = pq.read_table(path, filters=[("band", "=", "r")]).sort_by("id").to_pydict()
    assert rows["model"] == MODELS and not any(rows["flag"])
    assert (np.abs(np.subtract(rows["flux"], FLUX_R)) < FLUX_R_ERR).all()
