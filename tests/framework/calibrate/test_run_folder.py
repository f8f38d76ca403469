"""`run` on bare frames."""

import numpy as np
import pyarrow.parquet as pq
import pytest
from astropy.io import fits
from astropy.table import Table
from scipy.ndimage import gaussian_filter

import epochfit
from bare_frames import Shot, expose, read_csv, stars_at
from epochfit.init_config import write_config
from epochfit.pipeline.completion import is_repeat
from galsim_survey import listed
from ordinary_sky import CENTRE


def test_a_blend_is_completed_from_the_residuals(frames, stars, tmp_path):
    """The companion is too close to make a peak of its own."""
    places = np.vstack([stars.offsets, stars.offsets[0] + [0.9, 0]])
    sky = stars_at(places, [20.5, *stars.magnitude[1:], 21.5])
    bare = {"zeropoint_error": None, "wcs_error": None}
    folder = frames(bare, bare | {"dither": (2.5, 1.0), "throughput": 0.7}, sky=sky)
    x, y = frames.shots[0].pixels(places, frames.half).T
    Table({"id": [7], "x": x[:1], "y": y[:1]}).write(folder / "sources.csv")
    run = epochfit.run(folder, tmp_path / "out", progress=False)
    catalog = run.catalog.to_pydict()
    assert (catalog["id"], catalog["found_by"]) == ([7, 8], ["listed", "residual"])
    assert catalog["star_flux_r"] == pytest.approx(sky.flux[[0, -1], 1], rel=0.05)
    assert catalog["star_x"] == pytest.approx(x[[0, -1]], abs=0.2)
    assert run.catalog.schema.field("star_flux_r").metadata[b"unit"] == b"relative"
    assert "relative" in run.summary()
    assert epochfit.run(folder, tmp_path / "out", progress=False).catalog.equals(run.catalog)


def test_a_source_that_two_tiles_find_is_added_once():
    first, again, apart = [10.0, 0, 0], [10.5, 0, 0], [12.0, 0, 0]
    assert is_repeat(np.array([first, again, apart]), np.full(3, 0.6)).tolist() == [0, 1, 0]
    assert not len(is_repeat(np.zeros((0, 3)), np.zeros(0)))


def test_a_light_curve_in_a_crowd_follows_the_star_and_not_the_seeing(tmp_path):
    """There is a faint star in each square arcsecond."""
    rng, curve = np.random.default_rng(0), 1e4 * np.array([2, 2, 3, 6, 4, 2.5, 2, 2])
    grid = np.stack(np.meshgrid(*[[-14, -5, 5, 14]] * 2), -1).reshape(-1, 2)
    places = np.vstack(
        [[0, 0], grid + rng.uniform(-1, 1, (16, 2)), rng.uniform(-20, 20, (1600, 2))]
    )
    sky = stars_at(places, np.r_[20, rng.uniform(17.5, 18.5, 16), rng.uniform(22.5, 25, 1600)])
    (tmp_path / "frames").mkdir()
    for i, (flux, fwhm) in enumerate(zip(curve, [0.7, 1.0, 0.8, 0.9] * 2, strict=True)):
        sky.flux[0], shot = flux, Shot(fwhm=fwhm, growth=0.0, dither=tuple(rng.uniform(-2, 2, 2)))
        fits.writeto(
            tmp_path / f"frames/{i}.fits", expose(sky, shot, 90, rng), shot.header(90, 6e4 + i)
        )
    config = {"exposures": tmp_path / "frames", "sources": listed(np.zeros((1, 2)), CENTRE)}
    config["models"] = {"varying": {"plugin": "point", "coefficients": "variable"}}
    run = epochfit.run(config, tmp_path / "out", progress=False)
    assert read_csv(run.folder / "prepared/exposures.csv")["confusion_err"].min() > 0
    row, found = run.catalog.to_pylist()[0], pq.read_table(run.folder / "light_curves.parquet")
    assert row["varying_chi2"] < 1.5 * row["varying_n_pixels"] and not row["varying_flag"]
    excess = found["flux"].to_numpy() - curve
    assert excess.std() < 0.02 * curve.mean() and abs(excess.mean()) < 0.1 * curve.mean()


def test_what_init_leaves_empty_is_measured_and_check_says_so(frames, stars, tmp_path):
    folder = frames({})
    with pytest.warns(UserWarning, match="Give a|List the"):
        config = write_config(folder, folder)
    for source in (config, folder):
        assert "lacks noise, psf" in epochfit.check(source)
    catalog = epochfit.run(config, tmp_path / "out", progress=False).catalog
    assert catalog["best_model"].to_pylist() == ["star"] * len(stars.flux)


@pytest.mark.parametrize("nebula", [0, 60])
def test_bright_stars_wings_are_no_crowd_and_a_nebula_is_named(nebula, tmp_path, recwarn):
    rng, shot = np.random.default_rng(0), Shot(fwhm=1.4, growth=0.0)
    grid = np.stack(np.meshgrid(*[np.linspace(-15, 15, 5)] * 2), -1).reshape(-1, 2)
    sky = stars_at(grid + rng.uniform(-2, 2, (25, 2)), rng.uniform(17, 19, 25))
    clouds = gaussian_filter(rng.normal(size=(181, 181)), 7)
    (tmp_path / "frames").mkdir()
    for i in range(2):
        pixels = expose(sky, shot, 90, rng) + nebula * clouds / clouds.std()
        fits.writeto(tmp_path / f"frames/{i}.fits", pixels, shot.header(90, 6e4 + i))
    epochfit.prepare(tmp_path / "frames", tmp_path / "out", progress=False)
    assert ("confusion_err" in (tmp_path / "out/exposures.csv").read_text()) == bool(nebula)
    assert any("nebulosity" in str(warning.message) for warning in recwarn) == bool(nebula)
