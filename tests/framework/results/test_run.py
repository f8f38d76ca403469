import io

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy import units
from astropy.io import fits, votable
from astropy.table import Table

from epochfit.interfaces.format import field
from epochfit.plugin import ExposureInfo, InputError, Parameter
from epochfit.results.runs import open_run
from epochfit.store.export import export_table
from epochfit.store.writing import atomic_write, part_is_done
from epochfit_plugins.operators.flux import Flux
from stored_runs import describe, source, write_run
from studies.epochs import POINT_NOISE, Telescope, fit, variable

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


def test_a_parameter_keeps_the_digits_that_its_error_calls_for(tmp_path):
    random = np.random.default_rng(0)
    description = describe(parameters=[Parameter("peak_time", bounds=(59_000.0, 61_000.0))])
    times = random.normal(60_000.3, [[1e-4], [30.0]], (2, 500))
    draws = np.ones((500, 1, 1, 1))
    sources = [source(description, i, draws, peak_time=times[i]) for i in (0, 1)]
    run = write_run(tmp_path / "run", sources)
    saved = run.select("star").multiply(lambda s: 0 * s.weights).save(tmp_path / "saved")
    for catalog in (run.catalog, saved.catalog):
        errors = catalog["star_peak_time_err"].to_numpy()
        assert errors == pytest.approx(times.std(axis=1), rel=1e-3)
        assert (abs(catalog["star_peak_time"].to_numpy() - times.mean(axis=1)) < errors / 1e3).all()
    loose = run.samples("star", [1])["peak_time"].to_numpy()
    assert np.array_equal(loose, times[1].astype(np.float32))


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


def test_bands_that_differ_only_in_case_keep_their_own_fits_columns(tmp_path):
    sources = [source(describe(bands=("r", "R")), 0, ONES * [[1.0], [2.0]])]
    run = write_run(tmp_path / "run", sources, operators=[Flux()])
    with pytest.warns(UserWarning, match="star_flux_R is star_flux_R_2"):
        run.export(tmp_path / "a.fits")
    data = fits.getdata(tmp_path / "a.fits", "CATALOG")
    assert len({name.upper() for name in data.names}) == run.catalog.num_columns
    assert (data["STAR_FLUX_R"][0], data["STAR_FLUX_R_2"][0]) == (1, 2)


def test_a_parquet_export_replaces_an_export_and_never_the_catalogue(tmp_path):
    run = write_run(tmp_path / "run", [source(STAR, 0, ONES)], operators=[Flux()])
    for _ in range(2):
        run.export(tmp_path / "a.parquet")
    assert pq.read_table(tmp_path / "a.parquet").equals(run.catalog)
    with pytest.raises(InputError, match="not an earlier export"):
        run.export(run.folder / "catalog.parquet")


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


@pytest.mark.parametrize("ending", ["fits", "ecsv"])
def test_export_replaces_an_export_and_never_a_users_table(tmp_path, ending):
    path = tmp_path / f"sources.{ending}"
    Table({"id": [5]}).write(path)
    runs = [write_run(tmp_path / str(id), [source(STAR, id, ONES)]) for id in (0, 1)]
    with pytest.raises(InputError, match="not an earlier export"):
        runs[0].export(path)
    assert Table.read(path)["id"][0] == 5
    path.unlink()
    for id, run in enumerate(runs):
        run.export(path)
        assert Table.read(path)["id"][0] == id


def test_the_summary_tells_a_wrong_model_from_a_bad_source(tmp_path):
    stars = [source(STAR, i, ONES, log_evidence=1.0 - 2 * i, flag_poor_fit=i > 0) for i in range(3)]
    galaxies = [source(describe("galaxy"), i, ONES, flag_low_ess=i == 2) for i in range(3)]
    summary = write_run(tmp_path, stars, galaxies).summary()
    assert "best model: star for 1, galaxy for 2\nflagged (!): 1\n" in summary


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


def test_an_empty_cell_takes_the_default_zero_point_error(tmp_path):
    assert survey(tmp_path, np.nan).zeropoints["zeropoint_err"].to_pylist() == [0.01] * 12


def test_variables_do_not_vouch_for_a_zero_point(tmp_path):
    flux = 100 * POINT_NOISE * np.tile([1, 1, 1.2, 1], (12, 1))
    survey = Telescope(np.random.default_rng(0)).stars(flux, 6e4 + np.arange(4), "rrrr")
    survey["sources"]["model"] = ["star"] * 4 + ["varying"] * 8
    zeropoints = fit(survey, {"star": "point", "varying": variable()}, tmp_path).zeropoints
    assert zeropoints["suspect"].to_pylist() == [False, False, True, False]
    assert zeropoints["n_sources"].to_pylist() == [4] * 4
    assert zeropoints["offset"][2].as_py() == pytest.approx(2.5 * np.log10(1.2), abs=0.035)


def awkward_table():
    """Text, integers and booleans with nulls, a list, and units in several spellings."""
    columns = {
        field("id", pa.string(), "", "a name"): ["first <&>", "b", None],
        field("flux", pa.float64(), "nJy", "χ² < 2 & more"): [1.5, None, 3.0],
        field("varies", pa.bool_(), "", "if known"): [True, None, False],
        field("count", pa.int32(), "", "how many"): [None, 2, 3],
        field("motion", pa.list_(pa.float32()), "mas/yr", "two axes"): [[1, 2], [3, 4], [5, 6]],
        field("area", pa.float64(), "arcsec2", "a size"): [1.0, 2.0, 3.0],
        field("last", pa.bool_(), "", "also if known"): [None, False, True],
    }
    return pa.table(list(columns.values()), schema=pa.schema(list(columns)))


@pytest.mark.filterwarnings("error")
def test_a_parquet_export_gives_its_units_to_astropy_and_as_voparquet(tmp_path):
    export_table(awkward_table(), path := tmp_path / "a.parquet")
    assert pq.read_table(path).equals(awkward_table())
    expected = [None, units.nJy, None, None, units.mas / units.yr, units.arcsec**2, None]
    footer = pq.read_metadata(path).metadata
    assert footer[b"IVOA.VOTable-Parquet.version"] == b"1.0"
    text = footer[b"IVOA.VOTable-Parquet.content"]
    fields = votable.parse(io.BytesIO(text), verify="exception").get_first_table().fields
    assert [own.name for own in fields] == awkward_table().column_names and b"<DATA" not in text
    assert [own.unit for own in fields] == expected and fields[1].description == "χ² < 2 & more"
    assert [own.datatype for own in fields[:5]] == ["char", "double", "boolean", "int", "float"]
    pytest.importorskip("pandas", reason="astropy reads Parquet only with pandas")
    table = Table.read(path)
    assert [column.unit for column in table.columns.values()] == expected
    assert table["flux"].description == "χ² < 2 & more" and table["id"][0] == "first <&>"


def test_a_null_boolean_is_null_in_fits(tmp_path):
    export_table(awkward_table(), path := tmp_path / "a.fits")
    with fits.open(path) as hdus:
        start, width = hdus.fileinfo(1)["datLoc"], hdus[1].header["NAXIS1"]
        assert hdus[1].data["area"].tolist() == [1, 2, 3]
    rows = path.read_bytes()[start : start + 3 * width]
    # The first boolean follows nine characters and a double.
    assert (rows[17::width], rows[width - 1 :: width]) == (b"T\0F", b"\0FT")
