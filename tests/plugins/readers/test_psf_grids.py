import numpy as np
import pytest
from astropy.io import fits

from epochfit.plugin import InputError


def gaussian(sigma_x, sigma_y):
    y, x = np.mgrid[-30:31, -30:31]
    image = np.exp(-0.5 * ((x / sigma_x) ** 2 + (y / sigma_y) ** 2))
    return image / image.sum()


def variances(psf):
    offsets = np.arange(-30, 31) ** 2
    return [offsets @ psf.samples.sum(axis=axis) for axis in (0, 1)]


def cube(places):
    """Each image's variances tell where it belongs."""
    return np.array([gaussian(np.sqrt(16 + x / 400), np.sqrt(16 + y / 400)) for x, y in places])


def at(exposure, *pixels):
    return exposure.psfs(np.arange(len(pixels)), np.array(pixels, float))


@pytest.mark.parametrize("form", ["({}, {})", "(np.float64({}), np.float64({}))"])
def test_stpsfs_grid_is_interpolated_and_held_beyond_its_edge(scene, form):
    places = [(x, y) for x in (0, 60, 119) for y in (0, 99)]
    cards = {f"DET_YX{i}": form.format(y, x) for i, (x, y) in enumerate(places)}
    exposure = scene.exposure(psf=scene.write("g.fits", cube(places), {}, OVERSAMP=3, **cards))
    inside, beyond = at(exposure, (80, 25), (130, -5))
    assert inside.oversampling == 3
    assert variances(inside) == pytest.approx([16.2, 16.0625], abs=1e-3)
    assert variances(beyond) == pytest.approx([16.2975, 16], abs=1e-3)


def stdpsf(scene, xs, ys):
    cards = {"NXPSFS": len(xs), "NYPSFS": len(ys)}
    cards |= {f"IPSFX{i + 1:02}": x for i, x in enumerate([*xs, 9999])}
    cards |= {f"JPSFY{i + 1:02}": y for i, y in enumerate([*ys, 9999])}
    return scene.write("s.fits", cube([(x - 1, y - 1) for y in ys for x in xs]), {}, **cards)


def test_a_stdpsf_is_drawn_as_photutils_draws_it(scene):
    psf = pytest.importorskip("photutils.psf")
    path = stdpsf(scene, [0, 507, 1014], [0, 507, 1014])
    model = psf.GriddedPSFModel.read(path, format="stdpsf")
    (ours,) = at(scene.exposure(psf=path), (90, 40))
    y, x = np.mgrid[-30:31, -30:31] / ours.oversampling
    np.testing.assert_allclose(ours.samples, model.evaluate(x + 90, y + 40, 1, 90, 40), atol=1e-8)


def test_a_stdpsf_of_two_chips_follows_hsts_chip_and_subarray(scene):
    path = stdpsf(scene, [0, 4096], [0, 2048, 2048, 4096])
    with pytest.raises(InputError, match="Pick one with a psf_chip"):
        scene.read(psf=path)
    (lower,) = at(scene.exposure(psf=path, psf_chip=1), (0, 40))
    assert variances(lower) == pytest.approx([16, 16.1], abs=1e-3)
    image = scene.write("a.fits", scene.image, TELESCOP="HST", CCDCHIP=1, LTV1=-400.0)
    (upper,) = at(scene.exposure(image=image, psf=path), (0, 40))
    assert variances(upper) == pytest.approx([17, 16 + 2088 / 400], abs=1e-3)


def test_a_grid_that_is_not_one_is_refused(scene):
    cards = {"DET_YX0": "(0, 0)", "DET_YX1": "(5, 9)"}
    path = scene.save("g.fits", fits.PrimaryHDU(cube([(0, 0), (9, 5)]), fits.Header(cards)))
    with pytest.raises(InputError, match="not a rectangular grid"):
        scene.read(psf=path)


@pytest.mark.parametrize(
    ("chip", "corner"), [(1, (800, 800)), (2, (0, 800)), (3, (0, 0)), (4, (800, 0))]
)
def test_wfpc2s_grid_is_split_at_800(scene, chip, corner):
    nodes = [50, 425, 800, 850, 1225, 1600]
    image = scene.write("a.fits", scene.image, TELESCOP="HST", INSTRUME="WFPC2", DETECTOR=chip)
    (psf,) = at(scene.exposure(image=image, psf=stdpsf(scene, nodes, nodes)), (100, 70))
    assert variances(psf) == pytest.approx(16 + np.add(corner, (100, 70)) / 400, abs=1e-3)
