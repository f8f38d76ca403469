"""`prepare`, on frames that GalSim drew."""

import tomllib
from types import SimpleNamespace

import galsim
import numpy as np
import pytest
from astropy.io import fits
from astropy.table import Table
from scipy.spatial import KDTree

import epochfit
from bare_frames import read_csv, stars_at
from epochfit.calibrate import steps
from epochfit.calibrate.source_list import tracks
from epochfit.config import load_config
from epochfit.plugin import Detector, to_plane
from galsim_survey import to_sky
from ordinary_sky import CENTRE, SKY

BARE = {"zeropoint_error": None, "wcs_error": None}


def prepared(source, out, **options):
    """The two tables, and the exposures as the fit will read them."""
    config = epochfit.prepare(source, out, progress=False, **options)
    survey = load_config(config).reader.read()
    return read_csv(out / "exposures.csv"), read_csv(out / "sources.csv"), survey.exposures


def offsets_of(sources):
    return to_plane(np.array(CENTRE), np.c_[sources["ra"], sources["dec"]])


def located(exposure, positions):
    return exposure.locate(np.zeros(len(positions), int), positions)[0]


def test_wrong_headers_are_corrected(frames, stars, tmp_path):
    folder = frames(
        {"zeropoint_error": 0.1, "wcs_error": (0.3, 0.0), "gain": 2.5},
        {"zeropoint_error": -0.1, "wcs_error": (-0.3, 0.2), "angle": 1.0, "fwhm": 1.1},
        {"wcs_error": (0.0, -0.2), "wcs_turn": 0.01, "mirrored": True, "throughput": 0.5},
    )
    table, sources, exposures = prepared(folder, tmp_path / "out")
    assert list(table["zeropoint"]) == pytest.approx([s.zeropoint for s in frames.shots], abs=0.01)
    assert list(table["gain"]) == pytest.approx([2.5, 1, 1], rel=0.1)
    assert list(table["sigma"] * [2.5, 1, 1]) == pytest.approx([SKY**0.5] * 3, rel=0.03)
    assert list(table["sky"] * [2.5, 1, 1]) == pytest.approx([SKY] * 3, abs=1)
    for shot, exposure in zip(frames.shots, exposures, strict=True):
        pixels = located(exposure, to_sky(stars.offsets, CENTRE))
        assert np.abs(pixels - shot.pixels(stars.offsets, frames.half)).max() < 0.05
    for name in ("sky", "zeropoint", "astrom", "psf_size", "psf_shape"):
        assert (table[f"{name}_err"] > 0).all()
    assert len(sources) == 12 and set(sources["found_by"]) == {"coadd"}
    assert KDTree(offsets_of(sources)).query(stars.offsets)[0].max() < 0.05
    written = tomllib.loads((tmp_path / "out/config.toml").read_text())
    assert list(written["models"]) == ["star", "galaxy"] and "confusion" in written["calibrations"]


@pytest.mark.parametrize(
    "shot", [{"fwhm": 0.3}, {"trail": 1.5}, {"growth": 0.2, "shear": (0.1, -0.05)}], ids=str
)
def test_the_psf_is_galsims(frames, tmp_path, shot):
    rng = np.random.default_rng(1)
    places = np.stack(np.meshgrid(*[np.linspace(-15, 15, 6)] * 2), -1).reshape(-1, 2)
    sky = stars_at(places + rng.uniform(-0.5, 0.5, (36, 2)), rng.uniform(18.5, 19.5, 36))
    (exposure,) = prepared(frames(shot, sky=sky), tmp_path / "out")[2]
    pixels = np.array([[90.0, 90.0], [30.0, 140.0]])
    for pixel, psf in zip(pixels, exposure.psfs(np.zeros(2, int), pixels), strict=True):
        true = galsim.Convolve(frames.shots[0].psf(pixel, frames.half), galsim.Pixel(1.0))
        side, step = len(psf.samples), 1 / psf.oversampling
        true = true.drawImage(nx=side, ny=side, scale=step, method="no_pixel").array
        assert np.abs(psf.samples - true).max() < 0.03 * true.max()


def test_a_star_on_a_giant_galaxy_does_not_spoil_the_psf(frames, stars, tmp_path):
    brightest = stars.offsets[stars.magnitude.argmin()]
    sky = stars_at([*stars.offsets, np.add(brightest, [0, 4])], [*stars.magnitude, 15.5])
    sky.profiles[-1] = galsim.Exponential(half_light_radius=3.0)
    (exposure,) = prepared(frames({}, sky=sky), tmp_path / "out")[2]
    pixel = np.full((1, 2), 90.0)
    (psf,) = exposure.psfs(np.zeros(1, int), pixel)
    true = galsim.Convolve(frames.shots[0].psf(pixel[0], frames.half), galsim.Pixel(1.0))
    side, step = len(psf.samples), 1 / psf.oversampling
    true = true.drawImage(nx=side, ny=side, scale=step, method="no_pixel").array
    assert np.abs(psf.samples - true).max() < 0.02 * true.max()


def test_frames_with_no_wcs_are_registered_to_the_first(frames, stars, tmp_path):
    folder = frames(
        BARE | {"dither": (3.3, -2.1), "throughput": 0.6},
        BARE | {"dither": (-9.0, 7.5)},
        BARE | {"angle": np.pi + 0.02, "dither": (1.0, 4.0)},
        BARE | {"angle": 0.7, "mirrored": True},
    )
    table, sources, exposures = prepared(folder, tmp_path / "out")
    first = frames.shots[0].pixels(stars.offsets, frames.half)
    assert KDTree(np.c_[sources["x"], sources["y"]]).query(first)[0].max() < 0.25
    for shot, exposure in zip(frames.shots, exposures, strict=True):
        assert (
            np.abs(located(exposure, first) - shot.pixels(stars.offsets, frames.half)).max() < 0.08
        )
    deeper = table["zeropoint"][1:] - table["zeropoint"][0]
    assert list(deeper) == pytest.approx([-2.5 * np.log10(0.6)] * 3, abs=0.01)
    assert "relative" in (tmp_path / "out/preparation.txt").read_text()


def test_artefacts_are_masked_and_a_transient_is_not(frames, stars, tmp_path):
    folder = frames({}, {"angle": 0.3}, {"angle": 2.0})
    with fits.open(folder / "00.fits", "update") as hdus:
        image, (y, x) = hdus[0].data, np.indices(hdus[0].data.shape)
        image[8, 170] += 500
        image[170, 10:16] += 900
        image += 120 * np.exp(-0.5 * ((y - 0.3 * x - 100) / 1.9) ** 2)
        image += 300 * (1 + ((x - 160) ** 2 + (y - 25) ** 2) / 15.4) ** -3
    table = prepared(folder, tmp_path / "out")[0]
    mask = fits.getdata(tmp_path / "out" / table["mask"][0]) > 0
    along = np.arange(5, 175)
    assert mask[8, 170] and mask[170, 10:16].all()
    assert mask[np.rint(100 + 0.3 * along).astype(int), along].all()
    assert not mask[20:31, 155:166].any() and mask.mean() < 0.12
    assert table["mask"].mask[1:].all()


def test_sky_structure_saturation_and_borders(frames, stars, tmp_path):
    folder = frames({})
    with fits.open(folder / "00.fits", "update") as hdus:
        y, x = np.indices(hdus[0].data.shape)
        structure = 30 * np.sin(x / 45) + 0.2 * y
        # A flat field leaves saturated pixels unequal.
        full = 4000 * np.random.default_rng(0).normal(1, 0.005, x.shape)
        hdus[0].data = np.minimum(hdus[0].data + structure, full) * (x > 7)
    table, sources, _ = prepared(folder, tmp_path / "out")
    error = (fits.getdata(tmp_path / "out" / table["sky"][0]) - SKY - structure)[:, 8:]
    assert np.sqrt(np.mean(error**2)) < min(3, 2 * table["sky_err"][0])
    assert 3000 < table["saturation"][0] <= 4000 and len(sources) == 12


def test_a_clouded_frame_is_left_out_and_the_rest_go_on(frames, tmp_path):
    with pytest.warns(UserWarning, match="01.fits: left out, as it has no stars"):
        table = prepared(frames({}, {"throughput": 1e-4}), tmp_path / "out")[0]
    assert [name[-7:] for name in table["image"]] == ["00.fits"]


def test_with_no_usable_frame_the_column_is_named(frames, tmp_path):
    with pytest.raises(epochfit.InputError, match="Supply the column psf"):
        epochfit.prepare(frames({"throughput": 1e-4}), tmp_path / "out", progress=False)


def test_galaxies_are_not_taken_for_a_psf(frames, stars, tmp_path):
    rng = np.random.default_rng(2)
    sky = stars_at(stars.offsets, stars.magnitude)
    sky.profiles = [
        galsim.Exponential(half_light_radius=rng.uniform(0.3, 1)).shear(
            q=rng.uniform(0.3, 1), beta=rng.uniform(0, 3) * galsim.radians
        )
        for _ in sky.profiles
    ]
    with pytest.raises(epochfit.InputError, match="Supply the column psf"):
        epochfit.prepare(frames({}, sky=sky), tmp_path / "out", progress=False)


def test_given_values_are_kept_and_neighbours_join_the_list(frames, stars, tmp_path):
    places = np.vstack([stars.offsets, stars.offsets[0] + [0, -2.2]])
    folder = frames({}, {"zeropoint_error": 0.2}, sky=stars_at(places, [*stars.magnitude, 19]))
    ra, dec = to_sky(stars.offsets[:1], CENTRE).T
    config = {
        "exposures": [
            {"image": str(folder / "00.fits"), "zeropoint": 31.0, "sky": 401.0, "astrom_err": 0.5},
            {"image": fits.getdata(folder / "01.fits"), "wcs": fits.getheader(folder / "01.fits")},
        ],
        "sources": {"id": ["added-1"], "ra": ra, "dec": dec},
        "models": {"star": {"plugin": "point", "coefficients": "variable"}},
    }
    table, sources, _ = prepared(config, tmp_path / "out")
    assert (table["zeropoint"][0], table["sky"][0], table["astrom_err"][0]) == (31.0, 401.0, 0.5)
    assert table["zeropoint"][1] == pytest.approx(31.0, abs=0.01)
    assert list(sources["id"][:2]) == ["added-1", "added-2"] and len(sources) < 5
    assert list(sources["found_by"][:2]) == ["listed", "coadd"]
    assert list(sources["model"][:2]) == ["star", "neighbour_star|galaxy"]
    assert KDTree(offsets_of(sources)).query(places[-1])[0] < 0.1


def test_reference_stars_set_the_scale_and_the_origin(frames, stars, tmp_path):
    folder = frames(*[{"zeropoint_error": 0.4, "wcs_error": (1.5, -0.8)}] * 2)
    ra, dec = to_sky(stars.offsets, CENTRE).T
    Table({"ra": ra, "dec": dec, "mag_r": stars.magnitude})[:7].write(tmp_path / "stars.csv")
    config = {"exposures": str(folder), "prepare": {"reference": str(tmp_path / "stars.csv")}}
    table, sources, _ = prepared(config, tmp_path / "out")
    assert list(table["zeropoint"]) == pytest.approx([31.4] * 2, abs=0.015)
    assert KDTree(offsets_of(sources)).query(stars.offsets)[0].max() < 0.05


def test_it_resumes_and_refuses_other_input(frames, tmp_path, monkeypatch):
    folder = frames({})
    out = folder / "inside"

    def stop(*_):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(steps, "detect", stop)
        epochfit.prepare(folder, out, progress=False)
    monkeypatch.setattr(steps, "extract", stop)
    monkeypatch.setattr(steps, "measure", stop)
    assert len(prepared(folder, out)[1]) == 12
    (out / "sources.csv").write_text("id,ra,dec\n5,150,2\n")
    assert len(prepared(folder, out)[1]) == 1
    with pytest.raises(epochfit.InputError, match="other inputs or settings"):
        epochfit.prepare({"exposures": str(folder), "prepare": {"refine": True}}, out)


def test_two_workers_write_what_one_does(frames, tmp_path):
    folder = frames({}, {"angle": 1.0, "wcs_error": (0.2, 0.0)}, {"fwhm": 1.1})
    for workers in (1, 2):
        epochfit.prepare(folder, tmp_path / str(workers), workers=workers, progress=False)
    for name in ("exposures.csv", "sources.csv", "frames/001-psf.fits"):
        assert (tmp_path / "1" / name).read_bytes() == (tmp_path / "2" / name).read_bytes()


def test_a_listed_asteroid_is_known_at_each_of_its_places():
    speed, times = 3.6525e5 * 240, 60003.0 + np.arange(3) / 24  # 10″ an hour
    motions, epochs = np.array([[0.0, speed], [0.0, 0.0]]), np.full(2, times[0])
    listed = SimpleNamespace(motions=motions, epochs=epochs)
    places = to_plane(np.array(CENTRE), tracks(listed, np.array([CENTRE] * 2), [*times]))
    assert places[:, 1] == pytest.approx([0, 0, 10, 20], abs=0.05)


def test_a_detector_is_a_plugin(frames, stars, tmp_path):
    class Brightest(Detector):
        name = "brightest"

        def detect(self, image):
            return [np.unravel_index(image.flux[0].argmax(), image.flux[0].shape)[::-1]]

    config = {"exposures": str(frames({})), "prepare": {"detector": "brightest"}}
    sources = prepared(config, tmp_path / "out", plugins=[Brightest])[1]
    assert offsets_of(sources) == pytest.approx(stars.offsets[[stars.magnitude.argmin()]], abs=0.15)


@pytest.mark.parametrize("others", [0, 5])
def test_a_variable_star_does_not_set_the_zero_points(frames, stars, tmp_path, others):
    sky = stars_at(stars.offsets[: 1 + others], [18.0, *[19.5] * others])
    sky.flux[0] *= [0.8, 1.0, 1.3]
    folder = frames({"band": "g"}, {"band": "r"}, {"band": "i"}, sky=sky)
    psf = galsim.Convolve(frames.shots[0].psf(np.zeros(2), 1), galsim.Pixel(1.0))
    psf = psf.drawImage(nx=41, ny=41, scale=1.0, method="no_pixel").array
    rows = [{"image": str(path), "psf": psf, "band": "r"} for path in sorted(folder.iterdir())]
    table = prepared({"exposures": rows}, tmp_path / "out")[0]
    assert list(table["zeropoint"]) == pytest.approx([31.4] * 3, abs=0.01)


def test_the_estimators_take_their_settings(frames, tmp_path):
    psf = {"plugin": "moffat_shapelets", "stars": 5, "order": 0}
    config = {"exposures": str(frames({}, {})), "prepare": {"psf": psf}}
    epochfit.prepare(config, tmp_path / "out", progress=False)
    assert (tmp_path / "out/preparation.txt").read_text("utf-8").count("5 stars, constant") == 2
    config["prepare"]["sky"] = {"plugin": "sky_mesh", "size": 40}
    with pytest.raises(epochfit.InputError, match="other inputs or settings"):
        epochfit.prepare(config, tmp_path / "out", progress=False)


def test_piff_can_measure_the_psf(frames, tmp_path):
    pytest.importorskip("piff")
    config = {"exposures": str(frames({})), "prepare": {"psf": "piff"}}
    table, _, (exposure,) = prepared(config, tmp_path / "out")
    (psf,) = exposure.psfs(np.zeros(1, int), np.array([[90.0, 90.0]]))
    _, _, (usual,) = prepared(config | {"prepare": {}}, tmp_path / "usual")
    (other,) = usual.psfs(np.zeros(1, int), np.array([[90.0, 90.0]]))
    widths = [
        galsim.Image(np.array(p.samples, float)).FindAdaptiveMom().moments_sigma / p.oversampling
        for p in (psf, other)
    ]
    assert psf.samples.shape != other.samples.shape
    assert widths[0] == pytest.approx(widths[1], rel=0.01)
    assert 0 < table["psf_size_err"][0] < 0.02
