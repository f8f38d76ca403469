import csv
import io

import astropy.units as u
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from astropy.coordinates import SkyCoord
from astropy.table import QTable, Table
from astropy.time import Time
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from epochfit.plugin import InputError
from epochfit_plugins.readers import read_table
from epochfit_plugins.readers.problems import Problems
from epochfit_plugins.readers.tables import sources
from epochfit_plugins.readers.tables.table_files import load_table

IDS = [3960312687065540993, 7]
POSITIONS = [[187.5, -0.5], [0.25, 45.125]]
seeded = settings(
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=150,
    suppress_health_check=[HealthCheck.function_scoped_fixture],
)


def parse(tmp_path, content, encoding="utf-8"):
    if isinstance(content, str):
        (tmp_path / "s.csv").write_bytes(content.encode(encoding))
        content = tmp_path / "s.csv"
    problems = Problems()
    found = sources.read_sources(load_table(content, "sources", sources.KNOWN), None, problems)
    problems.raise_errors()
    return found


@pytest.mark.parametrize(
    "text",
    [
        "ID , RA , Dec\n{0} , 187.5 , −0.5\n\n,,\n7,.25,+45.125",
        "My targets;;\n\nid;ra;dec\n{0};187,5;-0,5\n7;0,25;45,125\n;;\n",
        'sep=,\n"id","ra","dec"\n"{0}","187,5","-0,5"\n"7","0,25","45,125"\n',
        "# the id, ra and dec of two stars\n"
        "# id ra dec\n{0}  187.5\t-0.5\n# more\n 7 0.25 45.125\n",
        "id,ra,dec\n{0},12:30:00,-00:30:00\n7,00 01 00.0,+45 07 30\n",
        "id,ra,dec\n{0},12h30m00s,-0d30m\n7,0d15m00s,45°07′30″\n",
        "id,RA [hour],Dec (arcmin)\n{0},12.5,-30\n7,0.016666666666666666,2707.5\n",
        "id,ra,dec,\n,deg,deg,\n{0},-172.5,-0.5,\n7,0.25,45.125,\n",
        "solution_id,designation,source_id,ra,ra_error,dec\n"
        "1,G a,{0},187.5,1,-0.5\n1,G b,7,0.25,,45.125",
        '#RESOURCE=x\n\nrecno\tSource\tRAJ2000\tDEJ2000\n \t \t"h:m:s"\t"d:m:s"\n-\t--\t--\t--\n'
        "1\t{0}\t12 30 00.0\t-00 30 00\n2\t7\t00 01 00\t+45 07 30\n",
        "#   1 NUMBER  Running number\n#   2 FLUX_APER  Flux [count]\n#   4 ALPHA_J2000  RA [deg]\n"
        "#   5 DELTA_J2000  Dec [deg]\n {0} 1 2 187.5 -0.5\n   7 1 2 0.25 +45.125\n",
    ],
)
def test_text_forms(tmp_path, text):
    found = parse(tmp_path, text.format(IDS[0]))
    assert found.ids.to_pylist() == IDS
    np.testing.assert_allclose(found.positions, POSITIONS, atol=1e-12)


@pytest.mark.parametrize(
    "form",
    ["ecsv", "fits", "fits.gz", "parquet", "astropy", "coord", "arrow", "pandas", "rows", "record"],
)
def test_binary_and_python_forms(tmp_path, form):
    ra, dec = np.transpose(POSITIONS)
    plain = {"id": IDS, "ra": ra, "dec": dec}
    given = table = QTable({"ID": IDS, "RA": np.radians(ra) * u.rad, "DEC": dec * u.deg})
    if form == "parquet":
        pq.write_table(pa.table(plain), given := tmp_path / "s.parquet")
    elif form in ("ecsv", "fits", "fits.gz"):
        table.write(given := tmp_path / f"s.{form}")
    elif form != "astropy":
        given = {
            "coord": lambda: Table({"id": IDS, "c": SkyCoord(ra, dec, unit="deg").galactic}),
            "arrow": lambda: pa.table(plain),
            "pandas": lambda: pytest.importorskip("pandas").DataFrame(plain).set_index("id"),
            "rows": lambda: [dict(row) for row in table],
            "record": lambda: Table(plain).as_array(),
        }[form]()
    found = parse(tmp_path, given)
    assert found.ids.to_pylist() == IDS
    np.testing.assert_allclose(found.positions, POSITIONS, atol=1e-11)


@pytest.mark.parametrize(
    "ids",
    [["007", "7"], [2**64 - 1, 0], [-(2**63), 1], [str(2**64), "1"], ["NA", "1.0"], ["é 1", "1e5"]],
)
def test_ids_are_kept_exactly(tmp_path, ids):
    found = parse(tmp_path, "id,ra,dec\n" + "".join(f"{i},1,2\n" for i in ids))
    assert found.ids.to_pylist() == ids


def test_optional_columns(tmp_path):
    times = ["60000.5", "2460001.0", "2023-02-25T13:00:00+01:00", "", "J2016.0"]
    text = "".join(f"{i},1,2,{'star' * (i == 1)},{i // 3 or ''},{t}\n" for i, t in enumerate(times))
    found = parse(tmp_path, "id,ra,dec,Model,GROUP,epoch\n" + text)
    assert found.models == [None, "star", None, None, None]
    assert found.groups == [None, None, None, "1", "1"]
    np.testing.assert_array_equal(found.epochs, [60000.5] * 3 + [np.nan, Time("J2016").mjd])
    assert parse(tmp_path, "source_id,ra,dec,ref_epoch\n1,1,2,2015.5").epochs == Time("J2015.5").mjd


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("id,ra,dec\n", "empty"),
        ("1,2.5,3\n", "header line"),
        ("id,ra,dec\na,1,2\n\na,1,3\n", "line 4: the id 'a' is a duplicate of that at line 2"),
        ("id,ra,dec\n,1,2\n", "line 2, column id"),
        ("id,ra,dec\n3.96031E+18,1,2\n", "rounded"),
        ("id,ra,dec\n1,1,5,2,5\n", "line 2: 5 cells under 3"),
        ("id,ra,dec\n1,1\n", "line 2: 2 cells"),
        ('id,ra,dec,note\n1,1,2,"a\n2,1,2,b\n', "quote"),
        ("id,ra,dec\n1,,2\n", "line 2, column ra"),
        ("id,ra,dec\n1,x,2\n", "line 2, column ra"),
        ("id,ra,dec\n1,187:30:00,2\n", "out of range"),
        ("id,ra [deg],dec\n1,12:30:00,2\n", "looks like hours"),
        ("id,ra [m],dec\n1,1,2\n", "unit 'm'"),
        ("id,ra,RA,dec\n1,1,1,2\n", "two columns"),
        ("id,ra,dec,epoch\n1,1,2,01/02/2024\n", "ISO date"),
        ("id,ra,dec,epoch\n1,1,2,20240201\n", "neither an MJD"),
        ("id,lon,lat\n1,1,2\n", "needs the columns ra and dec"),
    ],
)
def test_refusals_name_the_file_and_place(tmp_path, text, message):
    with pytest.raises(InputError, match=rf"s\.csv.*{message}"):
        parse(tmp_path, text)


def test_float_ids_that_lost_digits_are_refused(tmp_path):
    with pytest.raises(InputError, match="lost digits"):
        parse(tmp_path, {"id": np.array(IDS, float), "ra": [1, 2], "dec": [1, 2]})


@seeded
@given(
    rows=st.lists(
        st.tuples(
            st.text('abé9 ,;"|-', max_size=6).map(lambda name: f"s{name}".strip()),
            st.floats(0, 360),
            st.floats(-90, 90),
        ),
        min_size=1,
        max_size=5,
        unique_by=lambda row: row[0],
    ),
    delimiter=st.sampled_from(",;\t|"),
    mark=st.sampled_from(".,"),
    newline=st.sampled_from(["\n", "\r\n", "\r", "\n\n"]),
    title=st.sampled_from(["", "Targets for 2024\n", "# id, and more\n\n"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    order=st.permutations(range(3)),
)
def test_any_dialect_gives_the_same_sources(
    tmp_path, rows, delimiter, mark, newline, title, encoding, order
):
    written = [(name, *(repr(v).replace(".", mark) for v in angles)) for name, *angles in rows]
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter, lineterminator=newline)
    writer.writerows([row[i] for i in order] for row in [("Id", "RA", "dec"), *written])
    found = parse(tmp_path, title + text.getvalue(), encoding)
    assert found.ids.to_pylist() == [row[0] for row in rows]
    np.testing.assert_array_equal(found.positions, [row[1:] for row in rows])


@seeded
@given(
    st.sampled_from(["", "id,ra,dec,epoch\n"]),
    st.text('idra ec,;"#\n\t01.-:eh[]\x00é', max_size=40),
)
def test_any_text_is_read_or_refused(tmp_path, header, text):
    try:
        assert np.isfinite(parse(tmp_path, header + text).positions).all()
    except InputError as error:
        assert "s.csv" in str(error)
        assert "cannot be read as" not in str(error)


def test_exposure_table_as_a_spreadsheet_saves_it(scene):
    (scene.folder / "mes données").mkdir()
    scene.write("mes données/a.fits", scene.image), scene.write("psf.fits", scene.psf)
    path = scene.folder / "e.csv"
    path.write_text(
        "Image;Sigma;PSF;Filter;JD;Zeropoint;Sky;"
        "Astrom_Err [mas];Airmass;Note;gain;zeropiont_err\r\n"
        "mes données\\a.fits;4,0;psf.fits;r;2460001,25;28,9;1\xa0000,0;15;1,25;fine;2;\r\n",
        encoding="cp1252",
    )
    survey = scene.read(exposures=path)
    scene.assert_clean(survey.exposures[0])
    info = survey.exposures[0].info
    assert (info.band, info.mjd, info.gain, info.folder) == ("r", 60000.75, 2, scene.folder)
    assert info.columns == {"astrom_err": pytest.approx(0.015), "airmass": 1.25, "note": "fine"}
    encoding, warning = survey.warnings
    assert "line 2: not UTF-8" in encoding
    assert "Did you mean 'zeropoint_err'?" in warning


def test_a_mark_that_could_be_thousands_is_refused(scene):
    path = scene.folder / "e.csv"
    path.write_text('image,sigma,psf,sky\na.fits,4.5,b.fits,"1,000"\n')
    with pytest.raises(InputError, match=r"line 2, column sky.*thousands"):
        scene.read(exposures=path)


@pytest.mark.parametrize("kind", ["astropy", "arrow"])
def test_exposure_table_of_arrays(scene, kind):
    row = scene.row(wcs=scene.write("a.fits", scene.image), mjd=60000.5)
    if kind == "astropy":
        table = Table(rows=[row])
        table["mjd"] = Time([60000.5], format="mjd")
    else:
        table = pa.Table.from_pylist([{k: np.asarray(v).tolist() for k, v in row.items()}])
    [exposure] = scene.read(exposures=table).exposures
    scene.assert_clean(exposure)
    assert exposure.info.mjd == 60000.5


@pytest.mark.parametrize(
    "text",
    [
        "Template\nPhase [d];Flux;Band\n0,5;1;g\n1,5;;r\n",
        "# Phase[d] flux band\n0.5 1 g\n1.5 nan r\n",
    ],
)
def test_read_table(tmp_path, text):
    (tmp_path / "t.txt").write_text(text)
    table = read_table(tmp_path / "t.txt")
    assert table.to_pydict() == {"phase": [0.5, 1.5], "flux": [1, None], "band": ["g", "r"]}
    assert table.field("phase").metadata == {b"unit": b"d"}


@pytest.mark.parametrize("name", ["decam-field", "decam-saturated", "hsc-blend"])
def test_real_surveys_are_read_with_no_warning(scene, shared_data, name):
    survey = scene.read(shared_data / name / "sources.csv", shared_data / name / "exposures.csv")
    assert survey.warnings == ()
    assert {"g", "r", "z"} <= set(survey.bands)


@pytest.mark.parametrize(
    ("delimiter", "sky", "gain"),
    [(",", '"1,000.0"', '"1,200"'), (";", "1.000,0", "1.200"), (";", "1,000.0", "1,200")],
)
def test_thousands_are_read_only_where_a_decimal_mark_follows(scene, delimiter, sky, gain):
    scene.write("a.fits", scene.image), scene.write("psf.fits", scene.psf)
    row = {"image": "a.fits", "sigma": "4", "psf": "psf.fits", "band": "r", "zeropoint": "289e-1"}
    row |= {"sky": sky, "mask_bits": "1\xa0024"}

    def read(row):
        text = f"{delimiter.join(row)}\n{delimiter.join(row.values())}\n"
        (scene.folder / "e.csv").write_text(text, "utf-8")
        return scene.read(exposures=scene.folder / "e.csv").exposures[0]

    scene.assert_clean(read(row))
    with pytest.raises(InputError, match=r"column gain.*thousands"):
        read(row | {"gain": gain})


def test_an_accent_stored_in_two_ways_is_one_group(tmp_path):
    assert parse(tmp_path, "id,ra,dec,group\n1,1,2,é\n2,1,2,e\u0301\n").groups == ["é", "é"]


def test_x_and_y_must_be_in_pixels(scene):
    listed = {"id": [1], "x [pix]": [30.0], "y [arcsec]": [5.0]}
    with pytest.raises(InputError, match="column y: must be in pixels") as caught:
        scene.read(listed, pixel_scale=0.2)
    assert len(caught.value.problems) == 1


def test_text_pasted_from_a_page_or_typed_in_full_width(tmp_path):
    rows = "1,１５０．５,2,a b,13 Jan 2016 12:00\n2,1,2,a\xa0b,2-July-2018\n"
    found = parse(tmp_path, f"```csv\nid,ra,dec,group,epoch\n{rows}```\n")
    assert found.positions[0, 0] == 150.5
    assert found.groups == ["a b", "a b"]
    assert found.epochs.tolist() == Time(["2016-01-13T12:00", "2018-07-02T00:00"]).mjd.tolist()


def test_a_spreadsheets_error_is_not_taken_for_a_file(scene):
    with pytest.raises(InputError, match="column sigma: #DIV/0! is a spreadsheet's error"):
        scene.read(sigma="#DIV/0!")
