"""An exposure counts once, whatever its files are called, in a folder and in a table."""

import csv
import shutil

import numpy as np
import pytest
from astropy.io import fits

import epochfit
from epochfit_plugins.readers.tables import Tables

SOURCES = {"id": [1], "ra": [150.0], "dec": [2.0]}
HST = {"TELESCOP": "HST", "FILTER": "F555W", "MAGZERO": 30.0}
JWST = {"TELESCOP": "JWST", "FILTER": "F444W", "MAGZERO": 30.0}
PLAIN = {"FILTER": "r", "MAGZERO": 30.0}


def kept(archive, names, **cells):
    """Those of the files that a table of them all gives to a fit, and to a preparation."""
    row = {"sigma": archive.sigma, "psf": archive.psf, **cells}
    rows = [{"image": str(archive.folder / name), **row} for name in names]
    reader = Tables(exposures=rows, sources=SOURCES)
    survey, frames = reader.read(), reader.frames()
    found = [each.info.name for each in survey.exposures]
    assert found == [frame.exposure.info.name for frame in frames.frames]
    for warnings in (survey.warnings, frames.warnings):
        assert sum("left out" in warning for warning in warnings) == len(names) - len(found)
    return [name.rpartition("/")[2] for name in found]


def drafted(archive):
    archive.draft()
    lines = (archive.folder / "exposures.csv").read_text().splitlines()
    return [row["image"] for row in csv.DictReader(lines)]


def test_copies_however_they_are_stored(archive):
    image = archive.image(**PLAIN)
    archive.write("a.fits", image)
    shutil.copy(archive.folder / "a.fits", archive.folder / "copy.fits")
    archive.write("lossy.fits.fz", fits.CompImageHDU(image.data, image.header, quantize_level=4))
    solved = image.header.copy()
    solved["CRVAL1"] += 1e-5
    archive.write("flat.fits", fits.ImageHDU(image.data * np.linspace(0.9, 1.1, 48) + 70, solved))
    archive.write("b.fits", archive.image(**PLAIN))
    names = ["a.fits", "copy.fits", "b.fits", "lossy.fits.fz", "flat.fits", "a.fits"]
    assert kept(archive, names) == ["a.fits", "b.fits"]


def test_a_copy_leaves_the_errors_as_they_were(scene):
    sources = {"id": [1], "ra": scene.positions[:1, 0], "dec": scene.positions[:1, 1]}
    once = scene.measure("once", exposures=[scene.row()], sources=sources)
    with pytest.warns(UserWarning, match="left out, as it has the same noise as exposure 0"):
        twice = scene.measure("twice", exposures=[scene.row()] * 2, sources=sources)
    np.testing.assert_array_equal(once, twice)


def test_of_two_copies_the_one_with_its_maps_is_kept(archive):
    archive.write("a copy.fits", image := archive.image(**PLAIN))
    archive.write("a.fits", image)
    archive.write("a.rms.fits", archive.plane(2.0))
    text = epochfit.check(archive.folder)
    assert "Frames: 1\n" in text
    assert "a copy.fits: left out" in text


@pytest.mark.parametrize("sigma", [0.0, 2.0])
def test_undated_frames_of_one_bright_crowd_are_no_copies(archive, sigma):
    rng, (y, x) = np.random.default_rng(3), np.indices((48, 48))
    places = rng.uniform(0, 48, (60 if sigma else 3, 2))
    crowd = sum(400 * np.exp(-((x - a) ** 2 + (y - b) ** 2) / 3) for a, b in places)
    for name in "ab":
        image = archive.image(**PLAIN)
        image.data = crowd + rng.normal(0, sigma, crowd.shape)
        archive.write(f"{name}.fits", image)
    assert kept(archive, ["a.fits", "b.fits"], sky=0) == ["a.fits", "b.fits"]


def test_the_output_of_images_is_no_exposure(archive):
    archive.write("a.fits", archive.image(**PLAIN))
    archive.write("a.rms.fits", archive.plane(2.0))
    archive.draft()
    config = {"exposures": archive.folder / "exposures.csv", "sources": SOURCES}
    config |= {"models": {"star": "point"}, "calibrations": []}
    run = epochfit.run(config, out=archive.folder / "run", workers=1)
    epochfit.images(run, archive.folder / "images", config=config)
    for name in ("exposures.csv", "config.toml"):
        (archive.folder / name).unlink()
    (archive.folder / "psf.fits").unlink()
    assert drafted(archive) == ["a.fits"]
    assert kept(archive, ["images/coadd-r.fits", "a.fits"]) == ["a.fits"]
    assert kept(archive, ["images/coadd-r.fits"]) == ["coadd-r.fits"]


def test_hsts_products_are_known_by_rootname(archive):
    for name in ("hst_11665_06_f555w_ib4606c6_flt.fits", "ib4606c6q_flc.fits", "renamed.fits"):
        chips = [archive.image("SCI", CCDCHIP=chip) for chip in (2, 1)]
        archive.write(name, *chips, ROOTNAME="ib4606c6q", **HST)
    drizzled = HST | {"NDRIZIM": 4}
    archive.write("ib4606061_drc.fits", archive.image("SCI"), **drizzled)
    archive.write("mine.fits", archive.image("SCI"), D001DATA="ib4606c6q_flc.fits[1]", **drizzled)
    archive.write("other.fits", archive.image("SCI"), D001DATA="ib4606c9q_flc.fits[1]", **drizzled)
    archive.write("ib4606071_drc.fits", archive.image("SCI"), **drizzled | {"FILTER": "F814W"})
    right = ["ib4606071_drc.fits", "ib4606c6q_flc.fits[1]", "ib4606c6q_flc.fits[2]", "other.fits"]
    assert drafted(archive) == right
    assert kept(archive, ["renamed.fits[1]", "mine.fits", *right]) == right


def test_hsts_associations_differ_from_each_other(archive):
    names = ["hst_11665_06_f555w_ib4606_drc.fits", "ib4606011_drc.fits", "ib4606021_drc.fits"]
    for name in [*names, "ib4606021_drz.fits"]:
        archive.write(name, archive.image("SCI"), NDRIZIM=4, **HST)
    assert kept(archive, [*names[1:], "ib4606021_drz.fits"]) == names[1:]
    archive.write("ib4606c6q_flc.fits", archive.image("SCI"), **HST)
    assert drafted(archive) == ["ib4606c6q_flc.fits"]


def test_cut_outs_of_different_parts_of_one_exposure_are_all_kept(archive):
    for name, centre in (("a.fits", 24.0), ("b.fits", 124.0), ("c.fits", 30.0)):
        image = archive.image("SCI")
        image.header["CRPIX1"] = centre
        archive.write(name, image, ROOTNAME="ib4606c6q", **HST)
    assert drafted(archive) == ["a.fits", "b.fits"]


def test_jwsts_best_level_is_kept(archive):
    stem = "jw01227002001_02105_00001_nrcalong"
    mosaics = [f"jw01227-o00{n}_t001_nircam_clear-f444w_i2d.fits" for n in (2, 3)]
    names = [*mosaics, f"{stem}_cal.fits", f"{stem}_i2d.fits", f"{stem}_o002_crf.fits"]
    for name in names:
        archive.write(name, archive.image("SCI"), **JWST)
    inputs = fits.Column("FILENAME", "60A", array=[f"{stem}_cal.fits", "jw9_cal.fits"])
    table = fits.BinTableHDU.from_columns([inputs], name="HDRTAB")
    archive.write("mine.fits", archive.image("SCI"), table, **JWST)
    archive.write("renamed.fits", archive.image("SCI"), FILENAME=f"{stem}_cal.fits", **JWST)
    right = [names[1], names[-1]]
    assert drafted(archive) == kept(archive, [*names, "mine.fits", "renamed.fits"]) == right


def test_noirlabs_reprocessings(archive):
    cards = {"INSTRUME": "DECam", "OBSID": "ct4m20150411t035000", **PLAIN}
    for name in ("c4d_oki_v1.fits", "c4d_ooi_ls9.fits", "c4d_ooi_v1.fits"):
        archive.write(name, archive.image("N3"), **cards)
    archive.write("c4d_ooi_ls9.N4.fits", archive.image("N4"), **cards)
    assert drafted(archive) == ["c4d_ooi_ls9.N4.fits", "c4d_ooi_ls9.fits"]
