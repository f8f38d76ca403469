"""From stored values to nJy: zero points, magnitude systems, scalings and pixel areas."""

import astropy.units as u
import numpy as np
import pytest
from astropy.io import fits
from astropy.wcs import WCS

from epochfit.plugin import InputError

SIP = {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "A_ORDER": 2, "B_ORDER": 2}
SIP |= {"A_2_0": 4e-4, "CRPIX1": 20.0}
HST = {"PHOTFLAM": 7e-20, "PHOTPLAM": 8045.0, "EXPTIME": 100}
HST_JANSKYS = (7e-20 * u.erg / u.s / u.cm**2 / u.AA).to_value(u.Jy, u.spectral_density(8045 * u.AA))
ONE_SECOND = (25.0, "[mag] zero point for 1 s")


def read(scene, cards, **cells):
    """The AB zero point that is used, and the warnings."""
    image = scene.write("a.fits", scene.image, **cards)
    survey = scene.read(image=image, **{"zeropoint": None, **cells})
    return (survey.exposures[0].info.flux_scale * u.nJy).to_value(u.ABmag), survey.warnings


def ab(janskys):
    return (janskys * u.Jy).to_value(u.ABmag)


@pytest.mark.parametrize(
    ("cards", "vega"),
    [
        ({"MAGZP": (20.0, "[mag] Vega zero point"), "TELESCOP": "WISE", "BAND": 1}, ab(306.7)),
        ({"MAGZP": (20.0, "relative zero point"), "TELESCOP": "WISE", "BAND": 2}, ab(170.7)),
        ({"MAGZP": 20.0, "ORIGIN": "2MASS", "FILTER": "k"}, ab(666.7)),
        ({"MAGZERO": 20.0, "PHOTSYS": "VEGA", "TELESCOP": "ESO-VISTA", "FILTER": "H"}, ab(1030)),
        ({"MAGZP": (20.0, "AB, from Vega"), "TELESCOP": "WISE", "BAND": 1}, 0),
        ({"MAGZP": (20.0, "converted from Vega to AB"), "FILTER": "H"}, 0),
        ({"MAGZP": 20.0, "TELESCOP": "Wise Observatory", "FILTER": "r"}, 0),
    ],
)
@pytest.mark.parametrize("band", [None, "mine"])
def test_vega_zero_points(scene, cards, vega, band):
    # The survey's offsets and its fluxes of Vega differ by 2%, through the spectrum assumed.
    assert read(scene, cards, band=band) == (pytest.approx(20 + vega, abs=0.025), ())


def test_an_st_zero_point(scene):
    expected = (26 * u.STmag).to_value(u.ABmag, u.spectral_density(8045 * u.AA))
    cards = {"ZEROPT": (26.0, "STMAG"), "PHOTPLAM": 8045.0}
    assert read(scene, cards) == (pytest.approx(expected, abs=1e-3), ())


def test_vega_in_a_standard_filter_on_any_telescope(scene):
    for cells in ({}, {"zeropoint": 24.0, "magsys": "Vega"}):
        cards = {} if cells else {"MAGZP": (24.0, "vegamag")}
        zeropoint, (warning,) = read(scene, cards, band="J", **cells)
        assert zeropoint == pytest.approx(24 + ab(1594), abs=0.05)
        assert "as for a standard J filter" in warning


def test_vega_in_an_unknown_filter(scene):
    cards = {"MAGZP": (24.0, "Vega"), "FILTER": "NB2090"}
    with pytest.raises(InputError, match=r"Vega system.*NB2090. Add a zeropoint column"):
        read(scene, cards)
    assert "is on the Vega system" in read(scene, cards, zeropoint=24.0)[1][0]
    assert read(scene, cards, zeropoint=25.8) == (pytest.approx(25.8), ())


def test_an_infrared_zero_point_on_no_stated_system(scene):
    cards = {"MAGZP": 24.0, "INSTRUME": "HAWKI"}
    assert "often on Vega's system" in read(scene, cards, band="Ks")[1][0]
    assert not read(scene, cards, band="Ks", magnitude_system="AB")[1]


@pytest.mark.parametrize(
    ("cards", "cells"),
    [
        ({"MAGZERO": ONE_SECOND, "BUNIT": "adu", "EXPTIME": 100}, {}),
        ({"MAGZP": (25.0, "mag of 1 e-/s"), "BUNIT": "ELECTRONS", "XPOSURE": 100}, {}),
        ({"MAGZERO": ONE_SECOND, "EXPTIME": 10}, {"exposure_time": 100}),
        ({"MAGZERO": ONE_SECOND}, {"exposure_time [min]": 100 / 60}),
        ({"MAGZERO": 25.0, "MAGZERO_NOBJ": 64, "EXPTIME": 100}, {}),
        ({"MAGZERO": 25.0, "MAGZERO_NOBJ": 64, "EXPTIME": 100, "FLUXMAG0": 1e12}, {}),
        ({"MAGZERO": 30.0, "MAGZPT": ONE_SECOND, "EXPTIME": 100}, {}),
        ({"MAGZERO": 25.0, "MAGZPT": ONE_SECOND, "EXPTIME": 100, "BUNIT": "DN"}, {}),
        ({"MAGZPT": (25.0, "zero point per sec"), "EXPTIME": 100, "BUNIT": "count"}, {}),
        ({"MAGZERO": (30.0, "for 1 s, incl. exposure time"), "EXPTIME": 100}, {}),
        ({"MAGZERO": (30.0, "for 31 s"), "EXPTIME": 31}, {"exposure_time": 31}),
        ({"MAGZERO": (30.0, "for 1 s"), "BUNIT": "ELECTRONS/S", "EXPTIME": 100}, {}),
    ],
)
@pytest.mark.filterwarnings("ignore:Keyword name")
def test_zero_points_for_one_second(scene, cards, cells):
    assert read(scene, cards, **cells) == (pytest.approx(30), ())


@pytest.mark.parametrize(("unit", "seconds"), [("ELECTRONS", 100), ("ELECTRONS/S", 1)])
def test_hsts_inverse_sensitivity(scene, unit, seconds):
    scene.image, scene.sky = scene.image - scene.sky, 0.0  # No sky gives 1,000 electrons a second.
    assert read(scene, HST | {"BUNIT": unit}) == (pytest.approx(ab(HST_JANSKYS / seconds)), ())


def test_one_second_with_too_little_said(scene):
    zeropoint, (warning,) = read(scene, {"MAGZERO": ONE_SECOND, "EXPTIME": 100})
    assert zeropoint == pytest.approx(30)
    assert "taken as counts in 100 s" in warning
    with pytest.raises(InputError, match="Add an exposure_time column"):
        read(scene, {"MAGZERO": ONE_SECOND})


@pytest.mark.parametrize(
    ("cards", "copied", "right"),
    [
        ({"MAGZPT": ONE_SECOND, "EXPTIME": 100}, 25.0, "30.0000"),
        ({"MAGZP": 20.5, "TELESCOP": "WISE", "BAND": 1}, 20.5, "23.1990"),
        ({**HST, "BUNIT": "ELECTRONS"}, 25.94, f"{ab(HST_JANSKYS / 100):.4f}"),
        ({"BUNIT": "nJy/arcsec2"}, 31.4, f"{ab(0.04e-9):.4f}"),
    ],
)
def test_a_table_that_copies_the_header_too_plainly(scene, cards, copied, right):
    zeropoint, (warning, *_) = read(scene, cards, zeropoint=copied)
    assert zeropoint == pytest.approx(copied)
    assert f"the AB magnitude of one image unit is {right}" in warning


def test_real_hsc_zero_point_agrees_with_its_photocalib(scene, shared_data):
    path = shared_data / "hsc-calexp" / "calexp.fits"
    exposure = scene.exposure(image=f"{path}[IMAGE]", zeropoint=None, sky=0)
    expected = fits.getdata(path, "PhotoCalib")["calibrationMean"][0]
    assert exposure.info.flux_scale == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("zeropoint", [0, 45])
def test_an_unbelievable_depth(scene, zeropoint):
    (warning,) = scene.read(zeropoint=zeropoint).warnings
    assert "not believable" in warning


def test_a_sky_that_only_the_exposure_time_makes_believable(scene):
    # 1,000 counts in 0.04 square arcsec are 19 mag at a zero point of 30.
    assert not read(scene, {"MAGZP": 30.0, "EXPTIME": 100})[1]
    (warning,) = read(scene, {"MAGZP": 25.0, "EXPTIME": 100})[1]
    assert "sky 14.0 mag" in warning
    assert "would be 19.0" in warning


def test_one_exposure_far_shallower_than_the_rest(scene):
    def warnings(seconds):
        rows = [scene.row(sky=0, image=scene.expose() - scene.sky) for _ in range(3)]
        rows[1]["zeropoint"] -= 2.5 * np.log10(30)
        times = (30, seconds, 30)
        return scene.read(
            exposures=[row | {"exposure_time": t} for row, t in zip(rows, times, strict=True)]
        ).warnings

    (warning,) = warnings(30)
    assert "row 2: its depth in r is 3.7 mag less" in warning
    assert not warnings(1)


@pytest.mark.parametrize(
    "unit", ["Jy pixel-1", "Jy.pix**-1", "JY PIXEL^-1", "Jy/px", "Jy per pixel"]
)
def test_spellings_of_janskys_in_a_pixel(scene, unit):
    assert read(scene, {"BUNIT": unit})[0] == pytest.approx(ab(1))


@pytest.mark.parametrize("unit", ["MJy sr-1", "MJY SR-1", "MJy/steradian"])
def test_spellings_of_a_surface_brightness(scene, unit):
    expected = (1 * u.MJy / u.sr * (0.2 * u.arcsec) ** 2).to_value(u.Jy)
    assert read(scene, {"BUNIT": unit})[0] == pytest.approx(ab(expected))


def test_a_logarithmic_unit(scene):
    assert "is logarithmic" in read(scene, {"BUNIT": "mag/arcsec2"}, zeropoint=28)[1][0]


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_asinh_scaled_image_and_variance(scene, kind):
    def scaled(name, linear, soften, offset):
        values = 2.5 * np.log10(np.e) * np.arcsinh((linear - offset) / (2 * soften))
        header = scene.tangent(BSOFTEN=soften, BOFFSET=offset)
        packing = {"compression_type": "GZIP_1", "quantize_level": 0}
        hdu = kind(values, header, **(packing if kind is fits.CompImageHDU else {}))
        return scene.save(name, fits.PrimaryHDU(), hdu)

    variance = scaled("v.fits", np.full(scene.image.shape, 16.0), 3.0, 10.0)
    image = scaled("a.fits", scene.image, 20.0, 990.0)
    scene.assert_clean(scene.exposure(image=image, sigma=None, variance=variance))


@pytest.mark.parametrize(("kind", "power"), [("sigma", 1), ("weight", -2)])
def test_one_number_for_the_noise_of_an_asinh_image_on_either_scale(scene, kind, power):
    stored = 2.5 * np.log10(np.e) * np.arcsinh((scene.image - scene.sky) / 40)
    image = scene.write("a.fits", stored, BSOFTEN=20.0, BOFFSET=scene.sky)
    for sigma in (scene.sigma, stored[:50, 60:].std()):
        exposure = scene.exposure(**{"image": image, "sigma": None, kind: sigma**power})
        [(_, weights)] = exposure.cut(np.arange(1), scene.boxes[:1])
        np.testing.assert_allclose(weights**-0.5, scene.sigma * scene.scale, rtol=0.05)


def test_an_array_whose_header_tells_of_an_asinh_scale(scene):
    assert "taken as linear" in scene.read(wcs=scene.tangent(BSOFTEN=20.0)).warnings[0]


def true_areas(header, pixels):
    """Square arcsec, from the sides of each pixel on the sky."""
    wcs = WCS(header)
    sides = [
        wcs.pixel_to_world(*(pixels - step).T).spherical_offsets_to(
            wcs.pixel_to_world(*(pixels + step).T)
        )
        for step in np.eye(2) / 2
    ]
    (a, b), (c, d) = sides
    return np.abs(a * d - b * c).to_value(u.arcsec**2)


@pytest.mark.parametrize(
    ("cards", "cells", "nominal"),
    [
        ({"PHOTFLAM": 7e-20}, {}, 0.04),
        ({"FLATCORR": "COMPLETE", "IDCSCALE": 0.21}, {}, 0.21**2),
        ({}, {"flat_fielded": "yes"}, 0.04),
        ({"MAGZP": 28.9}, {"flat_fielded": True, "zeropoint": None}, 0.04),
        ({"BUNIT": "MJy/sr", "PIXAR_A2": 0.041}, {}, 0.041),
        ({"PHOTFLAM": 7e-20}, {"flat_fielded": False}, None),
    ],
)
def test_pixel_areas(scene, cards, cells, nominal):
    survey = scene.read(image=scene.write("a.fits", scene.image, **SIP, **cards), **cells)
    pixels = np.array([[30, 26], [91, 70]])
    stamps = survey.exposures[0].cut(np.arange(2), np.c_[pixels, np.ones((2, 2), int)])
    counts = (scene.image - scene.sky)[pixels[:, 1], pixels[:, 0]]
    areas = true_areas(scene.tangent(**SIP), pixels) / nominal if nominal else 1
    found = [values.item() for values, _ in stamps]
    np.testing.assert_allclose(found, counts * scene.scale * areas, rtol=1e-4)
    assert not [warning for warning in survey.warnings if "area" in warning]


def test_distorted_counts_of_unknown_kind(scene):
    warnings = scene.read(image=scene.write("a.fits", scene.image, **SIP)).warnings
    assert any("areas differ by 9." in w and "flat_fielded column" in w for w in warnings)
