"""A folder that the first release began, with a configuration that relied on its defaults."""

import json
from pathlib import Path

import galsim
import numpy as np
import pytest

import epochfit
from epochfit.pipeline.folder import changed_settings
from epochfit.pipeline.former_defaults import as_begun
from epochfit.plots import RunImages
from epochfit.scene.job import prepare
from galsim_survey import Visit, listed, observe

FORMER = {
    "calibrations": [{"plugin": "sky", "noise_fraction": 0.02}, "zeropoint", "psf", "astrometry"],
    "fit": {"max_stamp_radius": 128},
    "measure": {"operators": ["flux", "moments", "star_galaxy"]},
}


@pytest.fixture
def config():
    places, star = np.zeros((1, 2)), galsim.DeltaFunction(flux=500)
    exposures = observe([star], places, [Visit()], np.random.default_rng(0))
    return {"exposures": exposures, "sources": listed(places), "models": {"star": "point"}}


def as_first_release(config, folder):
    catalog = epochfit.run(config | FORMER, folder, progress=False).catalog
    manifest = json.loads((folder / "run.json").read_text())
    for exposure in manifest["exposures"]:
        del exposure["noise_digests"]
    (folder / "run.json").write_text(json.dumps(manifest))
    return catalog


def test_it_resumes_and_is_drawn_as_it_began(config, tmp_path):
    catalog = as_first_release(config, tmp_path)
    for path in [tmp_path / "catalog.parquet", *tmp_path.glob("stamps/*")]:
        path.unlink()
    assert epochfit.run(config, tmp_path, progress=False).catalog.equals(catalog)
    epochfit.run(config | {"measure": {"operators": ["best"]}}, tmp_path, progress=False)
    run = epochfit.run(config, tmp_path, progress=False)
    assert run.catalog.equals(catalog)
    assert RunImages(run, config=config).source(0)


def test_other_settings_are_still_refused(config, tmp_path):
    as_first_release(config, tmp_path / "old")
    other = [{"plugin": "sky", "noise_fraction": 0.05}, *FORMER["calibrations"][1:]]
    with pytest.raises(epochfit.InputError, match="other settings: calibrations"):
        epochfit.run(config | {"calibrations": other}, tmp_path / "old", progress=False)
    epochfit.run(config | FORMER, tmp_path / "new", progress=False)
    with pytest.raises(epochfit.InputError, match="other settings: calibrations"):
        epochfit.run(config, tmp_path / "new", progress=False)


def test_every_default_that_the_first_release_stored_can_be_restored(config):
    """A default that changes must join `former_defaults`."""
    stored = json.loads((Path(__file__).parents[2] / "data/format-1/run.json").read_text())
    settings = as_begun(prepare(config | {"fit": {"save_offsets": True}}), stored).settings
    kept = {key: stored["settings"][key] for key in ("calibrations", "blend", "fit")}
    assert changed_settings(kept, {key: settings[key] for key in kept}) == []


def test_a_run_of_the_second_release_resumes_as_it_began(config, tmp_path):
    calibrations = ["sky", "zeropoint", "psf", "astrometry", "shared_psf"]
    del config["models"]
    former = config | {"calibrations": calibrations, "fit": {"wing_error": False}}
    catalog = epochfit.run(former, tmp_path, progress=False).catalog
    manifest = json.loads((tmp_path / "run.json").read_text())
    del manifest["settings"]["fit"]["wing_error"]
    (tmp_path / "run.json").write_text(json.dumps(manifest))
    for path in [tmp_path / "catalog.parquet", *tmp_path.glob("stamps/*")]:
        path.unlink()
    assert epochfit.run(config, tmp_path, progress=False).catalog.equals(catalog)
