"""Real survey images, against the independent fits that come with them."""

import numpy as np
import pyarrow.parquet as pq
import pytest
from astropy.io import ascii, fits
from astropy.table import Table
from astropy.wcs import WCS

import epochfit
from fields import catalog_of
from galaxy_fields import MODELS, fitted

pytestmark = pytest.mark.filterwarnings(
    "ignore::UserWarning", "ignore::astropy.wcs.FITSFixedWarning"
)


def rows_of(folder, out):
    run = epochfit.run(folder / "config.toml", out, progress=False)
    return run, {row["id"]: row for row in run.catalog.to_pylist()}


def test_decam_field(shared_data, tmp_path):
    run, rows = rows_of(shared_data / "decam-field", tmp_path)
    assert len(set(run.samples("galaxy")["id"].to_pylist())) == len(rows) == 22
    star, disc = rows["faint_star"], rows["disc"]
    assert [star[f"star_flux_{b}"] for b in "grz"] == pytest.approx([32342, 56159, 70956], rel=0.02)
    assert [disc[f"galaxy_flux_{b}"] for b in "grz"] == pytest.approx(
        [62637, 134027, 221320], rel=0.06
    )
    assert [disc["galaxy_g1"], disc["galaxy_g2"]] == pytest.approx([-0.484, -0.269], abs=0.04)
    assert disc["star_probability"] < 0.01 and disc["star_flag"] and not disc["galaxy_flag"]
    for name in ("red_star", "faint_star", "variable"):
        assert rows[name]["star_probability"] > 0.9 and not rows[name]["star_flag"]


def test_a_missed_cosmic_ray_is_no_clean_detection(shared_data):
    table = shared_data / "decam-field" / "exposures.csv"
    row = next(row for row in ascii.read(table) if int(row["mjd"]) == 58161)
    place = WCS(fits.getheader(table.parent / row["image"], 1)).pixel_to_world(212, 29)
    # The star `variable` is 7.5″ away.
    sources = {"id": [0, 1], "ra": [place.ra.deg, 186.736067], "dec": [place.dec.deg, 25.457423]}
    found = catalog_of(table, sources).to_pylist()[0]
    assert found["star_flag_spoilt_stamp"]
    assert max(found["star_log_evidence"], found["galaxy_log_evidence"]) < 3
    # Unlisted, that star draws the galaxy onto its wing, which must not pass for a detection.
    found = catalog_of(table, {name: cells[:1] for name, cells in sources.items()}).to_pylist()[0]
    assert found["star_log_evidence"] < 3
    assert found["galaxy_log_evidence"] < 3 or found["galaxy_flag"]


def test_decam_saturated(shared_data, tmp_path):
    rows = rows_of(shared_data / "decam-saturated", tmp_path)[1]
    assert rows["saturated"]["star_flag_masked"] and rows["off_image"]["star_flag_no_data"]
    neighbour = rows["neighbour"]
    assert (
        not neighbour["star_flag"] and neighbour["star_flux_r"] > 10 * neighbour["star_flux_r_err"]
    )


def test_decam_elliptical(shared_data, tmp_path):
    rows = rows_of(shared_data / "decam-elliptical", tmp_path)[1]
    galaxy, star = rows["elliptical"], rows["star"]
    colours = [galaxy[f"galaxy_mag_{a}"] - galaxy[f"galaxy_mag_{b}"] for a, b in ("gr", "rz")]
    assert colours == pytest.approx([1.26, 0.85], abs=0.03)
    assert [galaxy["galaxy_ra"], galaxy["galaxy_dec"]] == pytest.approx(
        [244.77973, 12.07234], abs=3e-5
    )
    assert [star["star_ra"], star["star_dec"]] == pytest.approx([244.77828, 12.07250], abs=3e-5)


def test_the_bright_star_of_an_hsc_blend_is_a_star(shared_data, tmp_path):
    rows = rows_of(shared_data / "hsc-blend", tmp_path)[1]
    assert rows[1]["star_probability"] > 0.5 > rows[2]["star_probability"]


def test_jwst_mosaic(shared_data, tmp_path):
    rows = rows_of(shared_data / "jwst-mosaic", tmp_path)[1]
    (band,) = epochfit.open_run(tmp_path).bands
    assert (
        380 < rows[44][f"galaxy_flux_{band}"] < 620 and 100 < rows[74][f"galaxy_flux_{band}"] < 160
    )


def test_decam_transient(shared_data, tmp_path):
    rows_of(shared_data / "decam-transient", tmp_path)
    curves = Table(pq.read_table(tmp_path / "light_curves.parquet").to_pydict())
    star, transient = (curves[curves["id"] == name] for name in ("star1", "transient"))
    late = transient["mjd"] > 58000
    change = transient["flux"][late].mean() - transient["flux"][~late].mean()
    assert 0.039 < change / star["flux"].mean() < 0.058


def kids_galaxy(shared_data, name, model):
    folder = shared_data / "kids-galaxies" / name
    survey = {table: str(folder / f"{table}.csv") for table in ("exposures", "sources")}
    return fitted(survey, MODELS[model])[0].to_pylist()[0]


def test_a_gross_misfit_does_not_lead_the_sampler_off_its_expansion(shared_data):
    row = kids_galaxy(shared_data, "G278109", "bulge_disc")
    other = kids_galaxy(shared_data, "G278109", "sersic")
    assert row["m_flag_misfit"] and not row["m_flag"]
    assert row["m_flux_r"] == pytest.approx(other["m_flux_r"], rel=0.2)


def test_a_bulge_that_becomes_a_halo_is_flagged_and_its_error_shows_it(shared_data):
    halo, plain = (kids_galaxy(shared_data, "G279148", model) for model in ("composite", "sersic"))
    excess = halo["m_flux_r"] - plain["m_flux_r"]
    assert abs(excess) < 3 * np.hypot(halo["m_flux_r_err"], plain["m_flux_r_err"])
    assert halo["m_flag"] or abs(excess) < 0.3 * plain["m_flux_r"]


def test_check_gives_the_zero_point_of_an_hsc_frame(shared_data):
    assert "band HSC-I, zero point 30.65;" in epochfit.check(shared_data / "hsc-calexp")
