"""A noise or a sky that states its unit is converted to the image's."""

import pytest
from astropy import units as u
from astropy.nddata import CCDData

from epochfit.plugin import InputError


def in_microjanskys(scene, **cells):
    image = scene.image * scene.scale / 1000 * u.uJy
    cells = {"image": image, "sigma": None, "zeropoint": None, "sky": 1e4 * u.nJy} | cells
    return scene.exposure(**cells)


@pytest.mark.parametrize("is_map", [False, True])
@pytest.mark.parametrize(("kind", "power"), [("sigma", 1), ("variance", 2), ("weight", -2)])
def test_quantities(scene, kind, power, is_map):
    noise = (scene.image * 0 + 40 if is_map else 40) * u.nJy
    scene.assert_clean(in_microjanskys(scene, **{kind: noise**power}))


def test_a_ccddata_with_a_zero_point(scene):
    image = CCDData(scene.image * scene.scale / 1000, unit="uJy")
    scene.assert_clean(in_microjanskys(scene, image=image, sigma=40 * u.nJy, zeropoint=23.9))


def test_files_and_headings(scene):
    image = scene.write("a.fits", scene.image * scene.scale / 1000, BUNIT="uJy")
    sigma = scene.write("s.fits", scene.image * 0 + 40, BUNIT="nJy")
    scene.assert_clean(in_microjanskys(scene, image=image, sigma=sigma))
    scene.assert_clean(in_microjanskys(scene, image=image, **{"var [nJy2]": 1600.0}))
    # A map often keeps its image's header.
    variance = scene.write("v.fits", scene.image * 0 + 0.04**2, BUNIT="uJy")
    scene.assert_clean(in_microjanskys(scene, image=image, variance=variance))


def test_a_unit_that_does_not_convert(scene):
    with pytest.raises(InputError, match=r"sigma is in 'adu', .* the image's unit, 'uJy'"):
        in_microjanskys(scene, sigma=4 * u.adu)
