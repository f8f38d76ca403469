import shutil

import numpy as np
import pytest

import epochfit
from epochfit import InputError
from epochfit.plots import RunImages
from epochfit.simulate import simulate_survey


def cut(field, found, id, frames):
    """The same pixels from whole `frames`, located by astropy."""
    place, sources = field.ids.index(id), field.config["sources"]
    ny, nx = found.data.shape[1:]
    for exposure, origin in zip(found.exposures, found.origin, strict=True):
        wcs = field.config["exposures"][exposure]["wcs"]
        corner = wcs.all_world2pix([[sources["ra"][place], sources["dec"][place]]], 0)[0] - origin
        assert corner == pytest.approx(np.rint(corner), abs=1e-3)
        x, y = np.rint(corner).astype(int)
        yield frames[exposure][y : y + ny, x : x + nx]


def assert_agrees_with_the_fit(run, found, id, label):
    (row,) = (row for row in run.catalog.to_pylist() if row["id"] == id)
    residual = found.residual[found.used]
    assert np.isfinite(residual).sum() == row[f"{label}_n_pixels"]
    # The stored χ² also counts the offsets' distance from 0: at most about one for each of the
    # seven calibrations and of a neighbour's six terms, on each exposure.
    assert -2 < row[f"{label}_chi2"] - np.nansum(residual**2) < 13 * len(residual)


@pytest.mark.parametrize(
    ("id", "label"),
    [("galaxy", "galaxy"), ("companion", "star"), ("mover", "mover"), ("variable", "variable")],
)
def test_the_data_are_the_input_and_the_model_is_galsims(field, images, id, label):
    found = images.source(id)
    fitted = np.isfinite(found.data)
    frames = [row["image"] for row in field.config["exposures"]]
    assert found.data[fitted] == pytest.approx(np.array([*cut(field, found, id, frames)])[fitted])
    truth = np.array([*cut(field, found, id, field.truth)])
    # The error of a fitted model has a χ² of about its number of free parameters: under 14 here.
    assert np.nansum((found.model - truth) ** 2) < 14 * len(truth)
    assert np.nansum(truth**2) > 10_000
    assert_agrees_with_the_fit(field.run, found, id, label)


def test_a_blends_members_see_each_other(images):
    for id, sign in (("galaxy", 1), ("companion", -1)):
        distances = np.hypot(*(images.source(id).others - sign * np.array([1.5, 0.6])).T)
        assert distances.min() < 1e-3


def test_a_stamp_that_was_set_aside_is_shown(field, images):
    found = images.source(field.ids[2])
    assert found.exposures[~found.used].tolist() == [field.ray_exposure]
    assert np.nanmax(found.residual[~found.used]) > 100
    assert_agrees_with_the_fit(field.run, found, field.ids[2], "star")


def test_neighbours_and_photon_noise_are_as_the_fit_had_them(field, tmp_path):
    config = {
        "exposures": [row | {"gain": 2.0} for row in field.config["exposures"]],
        "sources": {name: cells[:2] for name, cells in field.config["sources"].items()},
        "models": field.config["models"],
        "blend": False,
    }
    run = epochfit.run(config, tmp_path, progress=False)
    found = RunImages(run, config=config).source("companion")
    frames = [row["image"] for row in config["exposures"]]
    fitted = np.isfinite(found.data)
    data = np.array([*cut(field, found, "companion", frames)])
    assert found.data[fitted] == pytest.approx(data[fitted], abs=1e-4)
    truth = np.array([*cut(field, found, "companion", field.truth)])
    assert found.sigma[fitted] == pytest.approx(np.sqrt(1 + truth[fitted] / 2), rel=0.15)
    assert_agrees_with_the_fit(run, found, "companion", "star")


def test_what_was_not_fitted_is_refused(field, images):
    with pytest.raises(InputError, match="nowhere was not fitted"):
        images.source("nowhere")
    with pytest.raises(InputError, match="not fitted as 'star'"):
        images.source("galaxy", label="star")
    with pytest.raises(InputError, match="no source with the id 'nobody'"):
        images.source("nobody")
    with pytest.raises(InputError, match="configured in Python"):
        RunImages(field.run)


def test_input_that_has_changed_moved_or_gone(tmp_path):
    folder = tmp_path / "survey"
    simulate_survey(folder, n_stars=1, n_galaxies=0, n_exposures=2)
    config, original = folder / "config.toml", (folder / "config.toml").read_text()
    run = epochfit.run(config, tmp_path / "out", seed=3, progress=False)
    assert_agrees_with_the_fit(run, RunImages(run).source(1, label="galaxy"), 1, "galaxy")
    moved = shutil.copytree(folder, tmp_path / "moved")

    config.write_text(original + 'calibrations = ["sky"]\n')
    with pytest.raises(InputError, match=r"configuration has changed .* calibrations"):
        RunImages(run)
    config.write_text(original + '[models]\nstar = "uninstalled"\n')
    with pytest.raises(InputError, match="uninstalled"):
        RunImages(run)
    config.write_text(original)
    shutil.copy(folder / "exposure-000.fits", folder / "exposure-001.fits")
    with pytest.raises(InputError, match="images or tables have changed"):
        RunImages(run)
    (folder / "exposure-001.fits").unlink()
    with pytest.raises(InputError, match=r"exposure-001\.fits"):
        RunImages(run)
    assert RunImages(run, config=moved / "config.toml").source(1).used.all()
    with pytest.raises(InputError, match="derived from stored samples"):
        RunImages(run.select("star").thin(10).save(tmp_path / "thin"))
