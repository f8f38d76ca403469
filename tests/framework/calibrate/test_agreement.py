"""A frame must agree with those that it overlaps, and a bad one hurts only itself."""

import warnings

import galsim
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table

import epochfit
from bare_frames import Shot, expose, read_csv, stars_at
from epochfit.config import load_config
from epochfit.pipeline.preparing import read_record
from galsim_survey import to_sky
from ordinary_sky import CENTRE, SKY

HALF = 60


def field(seed, count=8):
    """Stars that are well apart, of which two are much the brightest."""
    rng, places = np.random.default_rng(seed), []
    while len(places) < count:
        place = rng.uniform(-9.5, 9.5, 2)
        places += [place] * all(np.hypot(*(place - other)) > 3.2 for other in places)
    return stars_at(places, [17.8, 18.0, *rng.uniform(19.8, 20.5, count - 2)])


STARS = field(0)


class Outcome:
    """Of preparing frames, each given as a `Shot`'s settings and perhaps a `sky` and a `row`."""

    def __init__(self, folder, *frames, **settings):
        rng, rows, self.shots = np.random.default_rng(0), [], []
        folder.mkdir(exist_ok=True)
        for i, frame in enumerate(map(dict, frames)):
            sky, row = frame.pop("sky", STARS), frame.pop("row", {})
            shot, path = Shot(growth=0.0, **frame), folder / f"{i}.fits"
            fits.writeto(path, expose(sky, shot, HALF, rng), shot.header(HALF, 60000.0 + i))
            rows.append({"image": str(path), **row})
            self.shots.append(shot)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            config = {"exposures": rows, "prepare": settings}
            self.config = epochfit.prepare(config, folder / "out", progress=False)
        self.warnings = "\n".join(str(warning.message) for warning in caught)
        self.summary = "\n".join(read_record(folder / "out")["notes"])
        self.table = read_csv(folder / "out/exposures.csv")
        self.sources = len(read_csv(folder / "out/sources.csv"))
        self.kept = [int(name[-6]) for name in self.table["image"]]
        self.errors = np.array(self.table["zeropoint_err"])
        self.offsets = np.array(
            self.table["zeropoint"] - [self.shots[i].zeropoint for i in self.kept]
        )

    def names(self, number):
        return f"{number}.fits" in self.warnings and f"{number}.fits" in self.summary

    def misplacement(self):
        """The largest, in pixels."""
        exposures, sky = (
            load_config(self.config).reader.read().exposures,
            to_sky(STARS.offsets, CENTRE),
        )
        found = [exposure.locate(np.zeros(len(sky), int), sky)[0] for exposure in exposures]
        return np.abs(
            np.subtract(found, [self.shots[i].pixels(STARS.offsets, HALF) for i in self.kept])
        ).max()


def cloud(clear):
    return {"throughput": clear, "zeropoint_error": -2.5 * np.log10(clear)}


def with_psf(**frame):
    psf = galsim.Convolve(Shot(growth=0.0, **frame).psf(np.zeros(2), 1), galsim.Pixel(1.0))
    return frame | {"row": {"psf": psf.drawImage(nx=41, ny=41, scale=1.0, method="no_pixel").array}}


def reference(folder, **columns):
    ra, dec = to_sky(STARS.offsets, CENTRE).T
    Table({"id": np.arange(len(ra)), "ra": ra, "dec": dec, **columns}).write(folder / "stars.csv")
    return str(folder / "stars.csv")


@pytest.mark.parametrize(
    "spoilt",
    [cloud(0.02), with_psf(**cloud(1e-4)), {"sky": field(1, 12)}, {"sky": field(2), "band": "g"}],
    ids=["two stars", "no stars", "a richer field", "another field in another band"],
)
def test_a_frame_that_the_others_contradict_is_left_out(tmp_path, spoilt):
    found = Outcome(tmp_path, spoilt, {}, {})
    assert found.kept == [1, 2] and found.sources == 8 and found.names(0)
    assert np.abs(found.offsets).max() < 0.01 and found.misplacement() < 0.05


def test_a_few_coincidences_do_not_vouch_for_another_field(tmp_path):
    ours, other = field(4, 14), field(5, 11)
    other = stars_at([*other.offsets, *ours.offsets[2:5]], [*other.magnitude, *ours.magnitude[2:5]])
    found = Outcome(tmp_path, *({"fwhm": 0.4, "sky": sky} for sky in (ours, ours, other)))
    assert found.kept == [0, 1] and found.sources == 14


def test_two_stars_in_thin_cloud_widen_the_error_of_that_frame_alone(tmp_path):
    pair = {"sky": stars_at(STARS.offsets[:2], [18, 18.5])}
    found = Outcome(tmp_path, pair, pair | cloud(0.8), pair)
    assert found.names(1) and (np.abs(found.offsets) < 1.2 * found.errors).all()
    assert found.errors[[0, 2]].max() < 0.02


def test_uneven_cloud_widens_the_error_of_that_frame_alone(tmp_path):
    dimmed = stars_at(STARS.offsets, STARS.magnitude + 0.5 + 0.04 * STARS.offsets[:, 0])
    found = Outcome(tmp_path, {}, {"sky": dimmed}, {}, {"trail": 3.0, "band": "g"})
    assert found.errors[[0, 2]].max() < 0.012 and found.errors[1] > 0.1
    assert np.abs(found.offsets[[0, 2]]).max() < 0.01


def test_of_two_zero_points_that_disagree_the_clearer_frames_is_taken(tmp_path):
    found = Outcome(tmp_path, cloud(0.4), {})
    assert np.abs(found.offsets).max() < 0.02 and "no clear majority" in found.warnings


@pytest.mark.parametrize("wrong", [{"wcs_error": (300.0, -900.0)}, {"wcs_turn": 0.5}], ids=str)
def test_a_wrong_wcs_is_outvoted_even_on_the_richest_frame(tmp_path, wrong):
    richer = stars_at([*STARS.offsets, [11, 0]], [*STARS.magnitude, 20])
    found = Outcome(tmp_path, wrong | {"sky": richer}, {}, {})
    assert found.names(0) and found.sources == 9 and found.misplacement() < 0.1


def test_frames_with_no_wcs_outvote_a_richer_one_of_another_field(tmp_path):
    bare = {"wcs_error": None}
    assert Outcome(tmp_path, bare, bare, bare | {"sky": field(1, 12)}).kept == [0, 1]


def test_other_pointings_and_a_band_in_which_nothing_shows_are_kept(tmp_path):
    apart = {"sky": field(1), "wcs_error": (100.0, 0.0)}
    empty = with_psf(band="g") | {"sky": stars_at(STARS.offsets, STARS.magnitude + 10)}
    found = Outcome(tmp_path, {}, apart, empty)
    assert found.kept == [0, 1, 2] and found.sources == 16 and not found.warnings
    assert "Too few stars" in found.summary and "1.fits" not in found.summary


def test_a_coarse_frame_with_its_own_calibration_is_kept(tmp_path):
    """As in the ultraviolet, its brightest sources are not those of the other frames."""
    grid = np.stack(np.meshgrid(*[[-9, -3, 3, 9]] * 2), -1).reshape(-1, 2)
    coarse = with_psf(band="g", fwhm=2.2, scale=0.6) | {"sky": stars_at(grid, [18.5] * 16)}
    sharp = {"fwhm": 0.5, "sky": field(3, 18)}
    found = Outcome(tmp_path, sharp, sharp, coarse)
    assert found.kept == [0, 1, 2] and "2.fits" in found.summary
    assert not found.warnings and found.misplacement() < 0.05


@pytest.mark.parametrize("stated", [0.02, None])
def test_the_common_error_of_reference_stars_is_no_frames_own(tmp_path, stated):
    rough = STARS.magnitude + 0.1 * np.resize([1, -1], 8)
    frames = [{"zeropoint_error": stated and sign * stated} for sign in (1, -1)]
    found = Outcome(tmp_path, *frames, reference=reference(tmp_path, mag_r=rough))
    alone = Outcome(tmp_path / "alone", *frames)
    assert found.errors == pytest.approx(alone.errors, rel=0.05) and np.ptp(found.offsets) < 0.01


@pytest.mark.parametrize("mark", [99.99, -999.0])
def test_marks_for_unknown_reference_magnitudes_are_ignored(tmp_path, mark):
    stars = reference(tmp_path, mag_r=np.where(np.arange(8) < 3, STARS.magnitude, mark))
    assert abs(Outcome(tmp_path, {"zeropoint_error": 0.5}, reference=stars).offsets[0]) < 0.03


def test_reference_columns_that_cannot_be_used_are_warned_of(tmp_path):
    stars = reference(tmp_path, rmag=STARS.magnitude, pmRA=[20.0] * 8, pmDE=[5.0] * 8)
    found = Outcome(tmp_path, {}, reference=stars)
    assert "mag_r" in found.warnings and "no epoch" in found.warnings


def test_a_given_sky_gives_the_gain_that_a_measured_one_does(tmp_path):
    faint = {"gain": 2.0, "sky": stars_at(STARS.offsets, STARS.magnitude.clip(20.5))}
    found = Outcome(tmp_path, faint, faint | {"row": {"sky": SKY / 2}})
    assert list(found.table["gain"]) == pytest.approx([2, 2], rel=0.04)


def test_the_sky_among_many_stars_is_not_that_of_the_lowest_pixels(tmp_path):
    rng, (y, x) = np.random.default_rng(0), np.indices((256, 256))
    stars = rng.uniform([0, 0, 500], [256, 256, 5000], (260, 3))
    light = sum(f / 8 / np.pi * np.exp(-((x - a) ** 2 + (y - b) ** 2) / 8) for a, b, f in stars)
    rows = [{"image": rng.poisson(light + 100).astype(float)}]
    epochfit.prepare({"exposures": rows}, tmp_path, progress=False)
    (row,) = read_csv(tmp_path / "exposures.csv")
    assert row["sky"] == pytest.approx(100, abs=0.3) and row["sky_err"] < 0.3
