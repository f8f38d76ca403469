"""A stored run knows its input by what was given, whatever is estimated from it."""

import json
from dataclasses import replace

import pytest

import epochfit
from epochfit.pipeline.revisit import RunImages
from epochfit.plugin import InputError
from epochfit_plugins.estimators.sky import SkyMesh


@pytest.fixture
def stored(scene):
    """A run on a WCS cell and an estimated sky, and its configuration."""
    sources = {"id": [1], "ra": scene.positions[:1, 0], "dec": scene.positions[:1, 1]}
    config = {"exposures": [scene.row(sky=None)], "sources": sources, "models": {"star": "point"}}
    return epochfit.run(config, out=scene.folder / "run", workers=1, progress=False), config


def as_released(run, fingerprint):
    path = run.folder / "run.json"
    manifest = json.loads(path.read_text("utf-8"))
    del manifest["fingerprint_omits_estimates"]
    path.write_text(json.dumps(manifest | {"fingerprint": fingerprint}), "utf-8")
    return epochfit.open_run(run.folder)


def edited(config, **cells):
    return config | {"exposures": [config["exposures"][0] | cells]}


@pytest.mark.filterwarnings("error::UserWarning")
def test_another_estimate_is_the_same_input(scene, stored, monkeypatch):
    (run, config), estimate = stored, SkyMesh.estimate
    before = scene.read(sky=None)
    monkeypatch.setattr(SkyMesh, "estimate", lambda *given: replace(estimate(*given), error=0.5))
    after = scene.read(sky=None)
    assert before.exposures[0].info.notes != after.exposures[0].info.notes
    assert before.fingerprint == after.fingerprint
    RunImages(run, config=config).source(1)
    with pytest.raises(InputError, match="have changed"):
        RunImages(run, config=edited(config, zeropoint=25.0))


def test_a_fingerprint_that_held_an_earlier_estimate_gives_way_to_the_pixels(scene, stored):
    run, config = as_released(stored[0], "0" * 64), stored[1]
    with pytest.warns(UserWarning, match="earlier release's estimate"):
        RunImages(run, config=config).source(1)
    with pytest.raises(InputError, match="have changed"):
        RunImages(run, config=edited(config, image=scene.expose()))
