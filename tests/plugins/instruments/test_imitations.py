"""Each camera, on files that are laid out as its observatory's documentation says."""

import numpy as np
import pytest
from astropy.io import fits

from epochfit.plugin import InputError

pytestmark = pytest.mark.filterwarnings("ignore:Keyword name")
JWST = {"TELESCOP": "JWST", "FILTER": "F444W"}
HST = {"TELESCOP": "HST", "FILTER": "F814W", "EXPTIME": 100.0}
SENSITIVITY = {"PHOTFLAM": 7e-20, "PHOTPLAM": 8045.0}
HST_ZEROPOINT = -2.5 * np.log10(7e-20) - 5 * np.log10(8045) - 2.408


def test_jwst_takes_the_whole_error_and_one_product_of_an_exposure(archive):
    for product in ("cal", "i2d"):
        archive.write(
            f"jw01227002001_02105_00001_nrcalong_{product}.fits",
            archive.image("SCI", BUNIT="MJy/sr"),
            archive.plane(1.0, "VAR_POISSON"),
            archive.plane(2.0, "ERR"),
            archive.flags([1, 4, 2, 512], "DQ"),
            archive.plane(1.0, "AREA"),
            **JWST,
        )
    (exposure,) = archive.read()
    archive.expect(exposure, "F444W", 31.4 - 2.5 * np.log10(1e15 * 0.04 / 4.2545e10), [1, 0, 0, 1])


def test_hst_has_an_exposure_for_each_chip_and_none_for_a_distortion_table(archive):
    chips = []
    for _ in range(2):
        chips += [archive.image("SCI", BUNIT="ELECTRONS", **SENSITIVITY), archive.plane(2.0, "ERR")]
        chips.append(archive.flags([4096, 64, 256], "DQ"))
    table = fits.ImageHDU(np.zeros((32, 64)), name="D2IMARR")
    for product in ("flc", "flt"):
        archive.write(f"j8pu0y01q_{product}.fits", *chips, table, **HST)
    exposures = archive.read()
    assert [each.info.name for each in exposures] == [f"j8pu0y01q_flc.fits[{n}]" for n in (1, 4)]
    archive.expect(exposures[1], "F814W", HST_ZEROPOINT + 5, [1, 0, 1])


def test_drizzled_weights_that_are_exposure_times_are_scaled_to_the_sky(archive):
    image = archive.image("SCI", BUNIT="ELECTRONS/S", **SENSITIVITY)
    planes = archive.plane(2000.0, "WHT"), archive.plane(np.int32(3), "CTX")
    archive.write("a_drc.fits", image, *planes, NDRIZIM=4, **HST)
    (exposure,) = archive.read()
    archive.expect(exposure, "F814W", HST_ZEROPOINT)
    assert exposure.info.gain == 100


@pytest.mark.parametrize("key", ["EXTNAME", "EXTTYPE"])
def test_lsst_masks_by_the_names_of_its_planes(archive, key):
    planes = {"MP_BAD": 0, "MP_DETECTED": 1, "MP_CR": 2, "MP_EDGE": 3}
    archive.write(
        "calexp.fits",
        archive.image(**{key: "IMAGE"}),
        archive.flags([1, 2, 4, 8], **{key: "MASK"}, **planes),
        archive.plane(4.0, **{key: "VARIANCE"}),
        FILTER="r",
        MAGZERO=25.0,
        EXPTIME=100.0,
    )
    archive.expect(archive.read()[0], "r", 30, [1, 0, 1, 0])


def test_euclids_mosaics_and_frames(archive):
    tile = "EUC_MER_{}_TILE102018211-{}_00.00.fits".format
    archive.write(tile("BGSUB-MOSAIC-NIR-Y", "ACBD03"), archive.image(FILTER="NIR_Y", MAGZERO=29.8))
    archive.write(tile("MOSAIC-NIR-Y-RMS", "F1E2D3"), archive.plane(2.0))
    archive.write(tile("MOSAIC-NIR-Y-FLAG", "A0"), archive.flags([1, 64]))
    archive.write(tile("BGMOD-NIR-Y", "B7"), archive.plane(9.0))
    quadrant = [archive.image("1-1.E.SCI", MAGZEROP=24.6), archive.plane(2.0, "1-1.E.RMS")]
    quadrant.append(archive.flags([17, 64], "1-1.E.FLG"))
    archive.write("EUC_VIS_SWL-DET-002704.fits", *quadrant, TELESCOP="Euclid", EXPTIME=100.0)
    mosaic, frame = archive.read()
    archive.expect(mosaic, "NIR_Y", 29.8, [1, 0])
    archive.expect(frame, "VIS", 29.6, [1, 0])


def test_ztf_keeps_the_pixels_of_detected_sources(archive):
    stem = "ztf_20200204197199_000812_zr_c04_o_q3_"
    cards = {"INSTRUME": "ZTF/MOSAIC", "FILTER": "ZTF_r", "MAGZP": 26.2, "GAIN": 6.2}
    archive.write(f"{stem}sciimg.fits", archive.image(**cards))
    archive.write(f"{stem}mskimg.fits", archive.flags([2, 2048, 256, 1], **cards))
    archive.write(f"{stem}sciimgdaopsfcent.fits", fits.ImageHDU(archive.psf))
    archive.write(f"{stem}sciimg_rms.fits", archive.plane(2.0))
    (exposure,) = archive.read(psf=False)
    archive.expect(exposure, "ZTF_r", 26.2, [0, 0, 1, 1])


def test_panstarrs_weights_are_variances(archive):
    cards = {"FPA.ZP": 25.0, "FPA.FILTER": "g.00000", "EXPTIME": 100.0}
    stem = "rings.v3.skycell.1234.056.stk.g.unconv"
    archive.write(f"{stem}.fits", archive.image(**cards))
    archive.write(f"{stem}.wt.fits.gz", archive.plane(4.0, **cards))
    archive.write(f"{stem}.mask.fits", archive.flags([0x20, 0x80], **cards))
    archive.write(f"{stem}.num.fits", archive.plane(9.0, **cards))
    (exposure,) = archive.read()
    archive.expect(exposure, "g", 30, [1, 0])


def test_wise_and_2mass_are_on_vegas_system(archive):
    cards = {"TELESCOP": "WISE", "BAND": 1, "MAGZP": 20.5}
    archive.write("01234a123-w1-int-1b.fits", archive.image(**cards))
    archive.write("01234a123-w1-unc-1b.fits.gz", archive.plane(2.0, **cards))
    archive.write("01234a123-w1-msk-1b.fits.gz", archive.flags([1 << 10, 1 << 8], **cards))
    cards = {"ORIGIN": "2MASS", "FILTER": "j", "MAGZP": 20.9, "UT_DATE": "981008"}
    archive.write("ji0080044.fits", archive.image(**cards, UT="06:00:00.00"))
    archive.write("ji0080044_rms.fits", archive.plane(2.0))
    wise, two_mass = archive.read()
    archive.expect(wise, "1", 20.5 + 2.699, [1, 0])
    archive.expect(two_mass, "j", 20.9 + 0.894)
    assert (wise.info.columns["wavelength"], two_mass.info.mjd) == (3353, 51094.25)


@pytest.mark.parametrize("camera", ["DECam", "Mosaic3", "90prime"])
def test_the_legacy_surveys_cameras(archive, camera):
    cards = {"INSTRUME": camera, "FILTER": "z", "MAGZERO": 29.0}
    archive.write("k_ooi_z.fits", archive.image("CCD1"), archive.image("CCD2"), **cards)
    weights = archive.plane(9.0, "CCD1"), archive.plane(0.25, "CCD2")
    archive.write("k_oow_z.fits", *weights, PRODTYPE="wtmap", **cards)
    archive.write("k_ood_z.fits", archive.flags([], "CCD1"), archive.flags([4], "CCD2"), **cards)
    archive.write("k_e.fits", archive.plane(90.0), PRODTYPE="expmap", **cards)
    _, second = archive.read(zeropoint=None if camera == "DECam" else 29)
    archive.expect(second, "z", 29, [1])


def test_bands_in_the_names_of_hdus_and_psfs_by_filter(archive):
    hdus = [archive.plane(9.0, "WHT_F200W"), archive.image("SCI_F444W", MAGZERO=28.0)]
    hdus += [archive.image("SCI_F200W", MAGZERO=27.0), archive.plane(0.25, "WHT_F444W")]
    psfs = (
        fits.ImageHDU(archive.psf, name="PSF_F200W"),
        fits.ImageHDU(archive.psf[2:-2], name="PSF_F444W"),
    )
    archive.write("cutout.fits", *hdus, *psfs)
    archive.write("sci_other.fits.bz2", archive.image(FILTER="F090W", MAGZERO=26.0))
    archive.write("ivm_other.fits.bz2", archive.plane(0.25))
    archive.write("psf_F090W.fits", fits.ImageHDU(archive.psf[1:-1]))
    archive.write("psf_F115W.fits", fits.ImageHDU(archive.psf))
    red, _, blue = archive.read(psf=False)
    archive.expect(red, "F444W", 28)
    archive.expect(blue, "F090W", 26)
    assert [len(each.psf.image.samples) for each in (red, blue)] == [21, 23]


@pytest.mark.parametrize(
    ("cards", "advice"),
    [
        (JWST | {"BUNIT": "DN/s"}, "count rate .* _cal.fits"),
        (JWST | {"EXP_TYPE": "NRS_MSASPEC"}, "JWST spectra"),
        (HST | {"FLATCORR": "PERFORM"}, "raw HST exposure. Use its _flc"),
        ({"INSTRUME": "DECam", "PROCTYPE": "RAW"}, "InstCal"),
        ({"RUN": 94, "CAMCOL": 2, "FILTER": "r", "SOFTBIAS": 1000}, "fpC"),
        ({"IMAGETYP": "Dark Frame"}, "calibration frame"),
        ({"BAYERPAT": "RGGB"}, "colour camera"),
    ],
)
def test_what_cannot_be_fitted_is_named_with_what_to_do(archive, cards, advice):
    archive.write("a.fits", archive.image("SCI"), **cards)
    with pytest.raises(InputError, match=advice):
        archive.draft()
