import json

import numpy as np
import pyarrow.parquet as pq
import pytest
from astropy import units
from astropy.io import fits
from astropy.table import Table

from epochfit.plugin import ExposureInfo, InputError
from epochfit.store.run import open_run
from epochfit.store.writing import atomic_write, part_is_done
from epochfit_plugins.operators.flux import Flux
from stored_runs import describe, source, write_run

STAR = describe()
ONES = np.ones((4, 1, 1, 1))


def test_an_interrupted_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "a.parquet"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_write(path) as temporary:
        temporary.write_text("half")
        assert list(tmp_path.glob("*.parquet")) == [path]
        raise KeyboardInterrupt
    assert [file.read_text() for file in tmp_path.iterdir()] == ["old"]


def test_samples_are_plain_parquet(tmp_path):
    write_run(tmp_path, [source(STAR, i, ONES) for i in range(3)], parts=2)
    assert [part_is_done(tmp_path, i) for i in range(3)] == [True, True, False]
    assert sum(pq.read_table(tmp_path / "samples/star")["weight"].to_pylist()) == pytest.approx(3)


def test_bad_requests_say_what_to_do(tmp_path):
    with pytest.raises(InputError, match=r"has no run\.json"):
        open_run(tmp_path)
    run = write_run(tmp_path, [source(STAR, 0, ONES)])
    with pytest.raises(InputError, match="Did you mean 'star'"):
        run.samples("stars")
    with pytest.raises(InputError, match="no source with the id 7"):
        run.samples("star", ids=[7])
    with pytest.raises(InputError, match="are integers"):
        run.samples("star", ids=["seven"])
    with pytest.raises(InputError, match=r"\.fits or \.ecsv"):
        run.export(tmp_path / "a.txt")
    manifest = json.loads((tmp_path / "run.json").read_text())
    (tmp_path / "run.json").write_text(json.dumps(manifest | {"format_version": 99}))
    with pytest.raises(InputError, match="format version 99"):
        open_run(tmp_path)


@pytest.mark.parametrize("ending", ["fits", "ecsv"])
def test_export_keeps_values_units_and_nulls(tmp_path, ending):
    sources = [source(STAR, "a b", 3 * ONES, row=0, n_pixels=999999), source(STAR, "c", row=1)]
    path = tmp_path / f"catalog.{ending}"
    write_run(tmp_path / "run", sources, operators=[Flux()]).export(path)
    table = Table.read(path)
    assert list(table["id"]) == ["a b", "c"]
    assert table["star_flux_g"].unit == units.nJy and table["star_ra"].unit == units.deg
    assert table["star_flux_g"].tolist() == [3, None]
    assert table["star_n_pixels"].tolist() == [999999, None]
    assert table["star_flag"].tolist() == [False, True]
    if ending == "fits":
        number = table.colnames.index("star_chi2") + 1
        assert fits.getheader(path, 1)[f"TCOMM{number}"].startswith("chi2 at the best fit")


def test_text_stays_text_in_a_notebook(tmp_path):
    run = write_run(tmp_path, [source(describe(bands=("<b>",)), 0, ONES)])
    for thing in (run, run.select("star")):
        assert "<b>" not in thing._repr_html_() and "&lt;b&gt;" in thing._repr_html_()
        assert "star" in repr(thing)


def survey(folder, zeropoint_err):
    """Exposure 3 is 0.15 mag too bright, and the first 4 of 40 sources vary wildly."""
    random = np.random.default_rng(1)
    errors = random.uniform(0.002, 0.1, (40, 1)) * np.ones(12)
    scales = 10 ** (0.4 * (random.normal(0, 0.01, 12) + 0.15 * (np.arange(12) == 3)))
    ratios = random.normal(scales / scales.mean(), errors)
    ratios[:4] *= np.exp(random.normal(0, 0.7, (4, 12)))
    stamps = [
        {"id": i, "exposure": j, "status": "used", "flux_ratio": ratio, "flux_ratio_err": error}
        for i in range(40)
        for j, (ratio, error) in enumerate(zip(ratios[i], errors[i], strict=True))
    ]
    columns = {"zeropoint_err": zeropoint_err} if zeropoint_err else {}
    exposures = [ExposureInfo(f"night{j}.fits", "g", columns=columns) for j in range(12)]
    sources = [source(STAR, i, ONES) for i in range(40)]
    return write_run(folder, sources, exposures=exposures, stamps=stamps)


def test_a_wrong_zero_point_is_reported_despite_variables(tmp_path):
    run = survey(tmp_path / "default", None)
    table = run.zeropoints.to_pydict()
    assert np.flatnonzero(table["suspect"]).tolist() == [3]
    assert table["offset"][3] == pytest.approx(0.15, abs=0.035)
    assert "exposure 3 (night3.fits): add +0.1" in run.summary()
    assert "suspect" not in survey(tmp_path / "allowed", 0.1).summary().replace(str(tmp_path), "")


def test_flux_scatter_finds_the_variables(tmp_path):
    scatter = survey(tmp_path, 0.05).catalog["flux_scatter"].to_numpy()
    assert scatter[:4].min() > 5 > 3 > scatter[4:].max()
