"""The quirks of archives' files, on imitations."""

import json

import numpy as np
import pytest
from astropy.io import fits

from epochfit.plugin import InputError
from epochfit_plugins.readers.tables import Tables

pytestmark = pytest.mark.filterwarnings("ignore:Keyword name")
SOURCES = {"id": [1], "ra": [150.0], "dec": [2.0]}


@pytest.mark.parametrize("camera", ["Mosaic3", "90prime"])
def test_magzero_is_no_zero_point_of_mosaic_or_bok(archive, camera):
    path = archive.write("k_ooi.fits", archive.image(), INSTRUME=camera, FILTER="z", MAGZERO=21.326)
    row = {"image": str(path), "sigma": 2.0, "psf": archive.psf}
    assert "TO DO: Give the zeropoint" in archive.draft()
    with pytest.raises(InputError, match="MAGZERO is not the magnitude of one image unit"):
        Tables(exposures=[row], sources=SOURCES).read()
    found = Tables(exposures=[row]).frames()
    assert found.frames[0].gaps == {"zeropoint"}
    assert "MAGZERO is not" in found.warnings[0]
    survey = Tables(exposures=[row | {"zeropoint": 26.288}], sources=SOURCES).read()
    archive.expect(survey.exposures[0], "z", 26.288)
    assert not survey.warnings
    (copied,) = Tables(exposures=[row | {"zeropoint": 21.326}], sources=SOURCES).read().warnings
    assert "MAGZERO is not" in copied


def test_a_2mass_montage(archive):
    archive.write("a.fits", archive.image(DATASET="2MASS", BAND="K", MAGZP=19.9))
    archive.write("a_rms.fits", archive.plane(2.0))
    archive.expect(archive.read()[0], "K", 19.9 + 1.840)


@pytest.mark.parametrize("coadd", [False, True])
def test_rubins_mask_planes_band_and_cells_of_psfs(archive, coadd):
    planes = ["NO_DATA", "INTERPOLATED", "COSMIC_RAY", "SATURATED", "DETECTED", "INEXACT_PSF"]
    cards = {f"MSKN{n:04}": name for n, name in enumerate(planes)}
    cards |= {f"MSKM{n:04}": 32 >> n for n in range(6)}
    bounds = {"grid": {"cell_shape": {"y": 24, "x": 16}}}
    bounds["bbox"] = {"y": {"start": 48}, "x": {"start": 32}}
    described = {"band": "r", "image": {"yx0": [48, 32]}, "psf": {"bounds": bounds}}
    text = np.frombuffer(json.dumps(described).encode(), "u1")
    psfs = np.array([[archive.psf ** (1 + x + 3 * y) for x in range(3)] for y in range(2)])
    psfs[0, 0] = np.nan
    archive.write(
        "a.fits",
        archive.image("IMAGE", BUNIT="nJy"),
        archive.flags([32, 16, 8, 4, 2, 1], "MASK", **cards),
        archive.plane(4.0, "VARIANCE", BUNIT="nJy2"),
        archive.image("NOISE_REALIZATIONS/0"),
        fits.BinTableHDU.from_columns([fits.Column("JSON", "PB()", array=[text])], name="JSON"),
        *[fits.ImageHDU(psfs, name="PSF")] * coadd,
        DATAMODL=f"https://images.lsst.io/schemas/{'cell_coadd' if coadd else 'visit_image'}-1.0",
    )
    (exposure,) = archive.read(psf=not coadd)
    archive.expect(exposure, "r", 31.4, [1, not coadd, not coadd, 1, 0, 0])
    if coadd:
        found = exposure.psfs(np.arange(3), np.array([[40.0, 23.0], [16.0, 30.0], [14.0, 2.0]]))
        np.testing.assert_allclose([psf.samples for psf in found], psfs[[0, 1, 0], [2, 1, 1]])


@pytest.mark.parametrize(
    ("cards", "is_coadd"),
    [
        ({"MP_INEXACT_PSF": 5}, True),
        ({"COADD_INPUTS_ID": 3}, True),
        ({"MP_INEXACT_PSF": 5, "COADD_INPUTS_ID": 3, "DETECTOR_ID": 2}, False),
        ({"COADD_INPUTS_ID": 0}, False),
    ],
)
def test_a_cosmic_ray_in_one_input_does_not_mask_a_coadd(archive, cards, is_coadd):
    planes = {"MP_NO_DATA": 0, "MP_SAT": 1, "MP_INTRP": 2, "MP_CR": 3, "MP_DETECTED": 4}
    mask = archive.flags([1, 2, 4, 8, 16], "MASK", **planes, **cards)
    image = archive.image("IMAGE", BUNIT="nJy", FILTER="i")
    archive.write("calexp.fits", image, mask, archive.plane(4.0, "VARIANCE"))
    archive.expect(archive.read()[0], "i", 31.4, [1, 1, not is_coadd, not is_coadd, 0])


def test_a_decam_exposure_from_the_lsst_pipelines(archive):
    mask = archive.flags([1, 32], "MASK", MP_BAD=0, MP_DETECTED=5)
    hdus = archive.image("IMAGE"), mask, archive.plane(4.0, "VARIANCE")
    archive.write("calexp.fits", *hdus, INSTRUME="DECam", FILTER="g", MAGZERO=30.0)
    (exposure,) = archive.read()
    archive.expect(exposure, "g", 30, [1, 0])


def test_des_calibrates_frames_that_still_say_raw(archive):
    cards = {"INSTRUME": "DECam", "PROCTYPE": "RAW", "DESFLAT": "2018", "BAND": "z", "MAGZP": 31}
    mask = archive.flags([2, 16, 32, 4096, 8192], "MSK")
    archive.write(
        "D1_immasked.fits", archive.image("SCI", **cards), mask, archive.plane(0.25, "WGT")
    )
    (exposure,) = archive.read()
    archive.expect(exposure, "z", 31, [1, 1, 0, 0, 0])


def test_the_community_pipeline_writes_dess_keywords_too(archive):
    cards = {"INSTRUME": "DECam", "PROCTYPE": "InstCal", "DESFLAT": "2018", "BAND": "z"}
    archive.write("c_ooi.fits", archive.image("N1"), archive.image("N2"), MAGZERO=31, **cards)
    archive.write("c_oow.fits", archive.plane(0.25, "N1"), archive.plane(0.25, "N2"), **cards)
    archive.write("c_ood.fits", archive.flags([], "N1"), archive.flags([32], "N2"), **cards)
    archive.expect(archive.read()[1], "z", 31, [1])


def test_unwise(archive):
    cards = {"UNW_VER": "v3", "MAGZP": 22.5, "MJDMIN": 55356.0, "MJDMAX": 55366.5}
    for band in (1, 2, 3):
        own = cards | ({"BAND": band} if band < 3 else {})
        for kind in "mu":
            archive.write(f"unwise-1p2-w{band}-img-{kind}.fits", archive.image(**own))
            archive.write(f"unwise-1p2-w{band}-invvar-{kind}.fits.gz", archive.plane(0.25, **own))
    flags = archive.flags([1, 4, 1 << 4, 1 << 5, 1 << 6, 1 << 30], BAND=1, **cards)
    archive.write("unwise-1p2-msk.fits.gz", flags)
    first, second, third = archive.read()
    archive.expect(first, "W1", 22.5 + 2.699, [1, 0, 1, 0, 0, 0])
    archive.expect(second, "W2", 22.5 + 3.339, [0, 1, 0, 1, 0, 1])
    archive.expect(third, "W3", 22.5 + 5.174, [0] * 6)
    assert (first.info.name, first.info.mjd) == ("unwise-1p2-w1-img-m.fits", 55361.25)


def test_iracs_mosaics_and_frames(archive):
    def write(channel, name, hdu):
        cards = {"INSTRUME": "IRAC", "CHNLNUM": channel, "BUNIT": "MJy/sr", "MJD_OBS": 55000.3}
        archive.write(f"SPITZER_I{channel}_987_0000_{name}.fits", hdu, EXPTIME=86.4, **cards)

    for channel in (1, 2):
        write(channel, "1_E45_maic", archive.image())
        write(channel, "1_A46_munc", archive.plane(2.0))
        write(channel, "1_A47_mcov", archive.plane(9.0))
    for product, noise in (("bcd", 5.0), ("cbcd", 2.0)):
        write(2, f"0000_1_{product}", archive.image())
        write(2, f"0000_1_{product[:-2]}unc", archive.plane(noise))
    write(2, "0000_1_bimsk", archive.flags([1 << 14, 1 << 4]))
    mosaic, frame = archive.read()
    zeropoint = 31.4 - 2.5 * np.log10(1e15 * 0.04 / 4.2545e10)
    archive.expect(mosaic, "IRAC1", zeropoint)
    archive.expect(frame, "IRAC2", zeropoint, [1, 0])
    assert frame.info.mjd == pytest.approx(55000.3005, abs=1e-8)


def test_euclids_grid_of_stamps_is_no_psf(archive):
    tile, cards = "EUC_MER_{}_TILE1-A_00.00.fits".format, {"FILTER": "VIS", "MAGZERO": 24.6}
    image = archive.write(tile("BGSUB-MOSAIC-VIS"), archive.image(**cards))
    grid = archive.write(tile("GRID-PSF-VIS"), fits.ImageHDU(np.tile(archive.psf, (3, 3))), **cards)
    assert "mosaic of PSF stamps" in archive.draft(psf=False)
    assert "GRID" not in (archive.folder / "exposures.csv").read_text()
    row = {"image": str(image), "sigma": 2.0, "psf": str(grid)}
    with pytest.raises(InputError, match="mosaic of PSF stamps"):
        Tables(exposures=[row], sources=SOURCES).read()


@pytest.mark.parametrize(("band", "zeropoint"), [("u", 22.46), ("r", 22.5), ("z", 22.52)])
def test_sdss_is_not_quite_ab(archive, band, zeropoint):
    archive.write("f.fits", archive.image(RUN=94, CAMCOL=2, FILTER=band, BUNIT="nanomaggy"))
    archive.write("f_rms.fits", archive.plane(2.0))
    archive.expect(archive.read()[0], band, zeropoint)


@pytest.mark.parametrize("cards", [{}, {"TIMESYS": "TAI"}])
def test_panstarrs_keeps_tai(archive, cards):
    """TAI was 35 s ahead of UTC in 2013, and the middle is 15 s after the start."""
    cards = cards | {"FPA.ZP": 25.0, "FILTER": "g", "EXPTIME": 30.0, "MJD-OBS": 56400.31234567}
    archive.write("a.wrp.g.fits", archive.image(**cards))
    archive.write("a.wrp.g.wt.fits", archive.plane(4.0))
    assert (archive.read()[0].info.mjd - 56400.31234567) * 86400 == pytest.approx(-20, abs=0.01)


def test_wfpc2s_chips_and_their_flags(archive):
    cards = {"TELESCOP": "HST", "INSTRUME": "WFPC2", "FILTNAM1": "F814W", "MAGZERO": 28.0}
    chips = [archive.image("SCI", EXTVER=n, DETECTOR=n) for n in (1, 2)]
    archive.write("u2ab0101t_c0m.fits", *chips, **cards)
    flags = [archive.flags([0, 8][:n], "SCI", EXTVER=n) for n in (1, 2)]
    archive.write("u2ab0101t_c1m.fits", *flags, **cards)
    archive.write("u2ab0101t_c0m_rms.fits", archive.plane(2.0), archive.plane(2.0))
    first, second = archive.read()
    archive.expect(first, "F814W", 28, [0, 0])
    archive.expect(second, "F814W", 28, [0, 1])


@pytest.mark.parametrize("photons", [0.05, 0.3, 1.0, 3.0])
def test_pixels_that_counted_no_photon_are_data(archive, photons):
    """As in GALEX's intensity maps, which are counts over a response that varies."""
    rng = np.random.default_rng(4)
    response = rng.uniform(90, 110, (200, 200))
    image = rng.poisson(photons, response.shape) / response
    row = {"image": image, "sigma": photons**0.5 / 100, "psf": archive.psf, "band": "FUV"}
    row |= {"zeropoint": 18.82, "wcs": archive.image().header}
    (exposure,) = Tables(exposures=[row], sources=SOURCES).read().exposures
    [(values, weights)] = exposure.cut(np.arange(1), np.array([[0, 0, 200, 200]]))
    assert (weights > 0).all()
    # The sky that is estimated is the mean, within four of its errors.
    assert abs(values.mean()) < 4 * values.std() / 200
