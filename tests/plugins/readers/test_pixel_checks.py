"""The PSF and the source list against the pixels, and frames against each other."""

import re

import galsim
import numpy as np
import pytest
from astropy.wcs import WCS

from epochfit_plugins.readers.images.pixels import Pixels

STAR = galsim.Moffat(beta=3, fwhm=3.5)
COMA = galsim.Add(STAR * 0.8, STAR.shift(2.4, 1.2) * 0.2).shift(-0.35, -0.18)


def drawn(profile):
    return profile.drawImage(nx=41, ny=41, scale=1).array


class Field:
    """Bright stars and galaxies at random places, with unit noise."""

    def __init__(self, scene, stars=6, galaxies=8, side=240, psf=STAR, seed=0):
        self.scene, self.side, self.rng = scene, side, np.random.default_rng(seed)
        self.places = self.rng.uniform(20, side - 20, (stars + galaxies, 2))
        shapes = [
            galsim.Exponential(half_light_radius=self.rng.uniform(1, 4)).shear(
                q=self.rng.uniform(0.3, 1), beta=self.rng.uniform(0, np.pi) * galsim.radians
            )
            for _ in range(galaxies)
        ]
        profiles = [psf] * stars + [galsim.Convolve(shape, psf) for shape in shapes]
        self.profiles = [profile * 10 ** self.rng.uniform(3, 4) for profile in profiles]

    def row(self, shift=(0, 0), **cells):
        canvas = galsim.ImageD(self.side, self.side, scale=1, xmin=0, ymin=0)
        for profile, place in zip(self.profiles, self.places + shift, strict=True):
            stamp = profile.drawImage(nx=51, ny=51, scale=1, center=tuple(place))
            canvas[stamp.bounds & canvas.bounds] += stamp[stamp.bounds & canvas.bounds]
        image = self.rng.normal(canvas.array, 1)
        return self.scene.row(**{"image": image, "sigma": 1, "sky": 0, "psf": drawn(STAR), **cells})

    def warnings(self, rows, listed=None):
        listed = self.places if listed is None else listed
        if "pixel_scale" in rows[0]:
            columns = dict(zip("xy", listed.T, strict=True))
        else:
            sky = WCS(self.scene.header).all_pix2world(listed, 0)
            columns = dict(zip(("ra", "dec"), sky.T, strict=True))
        return self.scene.read({"id": np.arange(len(listed)), **columns}, rows).warnings


def numbers(text, after):
    return [float(n) for n in re.findall(r"[+-]?\d+\.?\d*", text.split(after)[1])]


@pytest.mark.parametrize("stars", [0, 1, 6])
@pytest.mark.parametrize("grid", [{}, {"pixel_scale": 0.2}])
def test_a_sound_field_has_no_warning(scene, stars, grid):
    for seed in range(4):
        field = Field(scene, stars, 14, seed=seed)
        listed = field.rng.normal(field.places, 0.25)
        assert not field.warnings([field.row(**grid), field.row(**grid)], listed)


@pytest.mark.parametrize("ratio", [0.5, 0.88, 1.12, 1.6])
def test_a_psf_of_the_wrong_size(scene, ratio):
    field = Field(scene)
    recorded = galsim.Convolve(STAR, galsim.Pixel(1)).dilate(1 / ratio)
    psf = recorded.drawImage(nx=121, ny=121, scale=1, method="no_pixel").array
    [warning] = field.warnings([field.row(psf=psf)])
    assert "times as wide as the PSF" in warning
    assert numbers(warning, "), are")[0] == pytest.approx(ratio, rel=0.05)


def test_a_size_error_that_the_table_admits_to(scene):
    field = Field(scene)
    assert not field.warnings([field.row(psf=drawn(STAR.dilate(1.1)), psf_size_err=0.1)])


def test_one_listed_star_shows_that_a_psf_is_too_wide(scene):
    field = Field(scene, 1, 0, 64)
    [warning] = field.warnings([field.row(psf=drawn(STAR.dilate(1.3)))])
    assert "times as wide as the PSF" in warning


def test_a_psf_of_the_wrong_shape(scene):
    field = Field(scene, psf=STAR.shear(g1=0.08, g2=-0.05))
    [warning] = field.warnings([field.row()])
    assert numbers(warning, "g1 =")[0] == pytest.approx(0.08, abs=0.015)
    assert numbers(warning, "g2 =")[0] == pytest.approx(-0.05, abs=0.015)


def test_a_psf_with_the_wrong_profile(scene):
    field = Field(scene, psf=galsim.Moffat(beta=2, fwhm=3.5))
    [warning] = field.warnings([field.row(psf=drawn(galsim.Gaussian(fwhm=3.8)))])
    assert "differ from its profile" in warning


@pytest.mark.parametrize(
    ("turn", "name"), [(np.flipud, "flipped in y"), (np.transpose, "transposed"), (np.flip, "180°")]
)
def test_a_flipped_psf(scene, turn, name):
    field = Field(scene, psf=COMA)
    assert not field.warnings([field.row(psf=drawn(COMA))])
    [warning] = field.warnings([field.row(psf=turn(drawn(COMA)))])
    assert f"{name}. A PSF image" in warning


def test_cosmic_rays_are_not_stars(scene):
    field = Field(scene, stars=0)
    row = field.row()
    for x, y in field.rng.integers(10, 230, (40, 2)):
        height, width = field.rng.integers(1, 4, 2)
        row["image"][y : y + height, x : x + width] += field.rng.uniform(50, 900, (height, width))
    assert not any("PSF" in warning for warning in field.warnings([row]))


@pytest.mark.parametrize("grid", [{}, {"pixel_scale": 0.2}])
def test_a_list_that_counts_from_one(scene, grid):
    field = Field(scene)
    [warning] = field.warnings([field.row(**grid)], field.places + 1)
    assert "counted from 1" in warning


@pytest.mark.parametrize("side", [240, 900])
@pytest.mark.parametrize("shift", [(1.5, 0), (-12, 7)])
def test_a_list_that_is_offset(scene, shift, side):
    field = Field(scene, side=side)
    [warning] = field.warnings([field.row(), field.row()], field.places - shift)
    wcs = WCS(scene.header)
    listed, light = (wcs.pixel_to_world(*place) for place in ((0, 0), shift))
    truth = [angle.arcsec for angle in listed.spherical_offsets_to(light)]
    assert warning.startswith("sources: the light lies")
    assert numbers(warning, "lies")[:2] == pytest.approx(truth, abs=0.04)


def test_the_offsets_that_are_suggested_cure_one_exposures_wcs(scene):
    field = Field(scene)
    rows = [field.row(), field.row(), field.row(shift=(3, -5))]
    [warning] = field.warnings(rows)
    assert "row 3" in warning
    rows[2]["ra_offset"], rows[2]["dec_offset"] = numbers(warning, "add")
    assert not field.warnings(rows)


def test_a_list_on_blank_sky(scene):
    field = Field(scene)
    [warning] = field.warnings([field.row(pixel_scale=0.2)], field.places[:, ::-1])
    assert "on blank sky" in warning


def test_sources_that_are_only_faint_are_not_blank_sky(scene):
    field = Field(scene, stars=24, galaxies=0)
    field.profiles[4:] = [STAR * 18] * 20  # 3 sigma
    assert not field.warnings([field.row()], field.places[4:])


@pytest.mark.parametrize("stars", [1, 6])
@pytest.mark.parametrize("shift", [(1, 0), (-9, 14)])
def test_frames_on_one_grid_that_are_shifted(scene, stars, shift):
    field = Field(scene, stars, 0)
    rows = [field.row(pixel_scale=0.2), field.row(shift, pixel_scale=0.2)]
    [warning] = field.warnings(rows, field.places[:1])
    assert "row 2" in warning
    assert numbers(warning, "sources lie")[:2] == pytest.approx(shift, abs=0.2)


def test_frames_on_one_grid_that_are_rotated(scene):
    field = Field(scene)
    rows = [field.row(pixel_scale=0.2), field.row(pixel_scale=0.2)]
    rows[1]["image"] = np.rot90(rows[1]["image"])
    [warning] = field.warnings(rows)
    assert "its sources are not those of exposures, row 1" in warning


def test_the_pixels_read_do_not_grow_with_the_image_or_the_list(scene, monkeypatch):
    rng, read, counts = np.random.default_rng(1), Pixels.read, []

    def counting(self, windows, scale=1.0):
        values, weights = read(self, windows, scale)
        counts.append(len(values))
        return values, weights

    monkeypatch.setattr(Pixels, "read", counting)
    x, y = rng.uniform(0, 2000, (2, 20000))
    image = rng.standard_normal((2000, 2000), np.float32)
    scene.read({"id": np.arange(len(x)), "x": x, "y": y}, image=image, sigma=1, pixel_scale=0.2)
    assert 0 < sum(counts) < 2 * 512**2
