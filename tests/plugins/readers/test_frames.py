"""What the tables say reaches a preparation whole, and so do the doubts about them."""

import pytest

import epochfit
from epochfit.calibrate.exposure_table import write_csv
from epochfit_plugins.readers.tables import Tables


def test_ids_that_start_with_a_hash_survive_the_table_that_is_prepared(scene):
    ids, path = ["a", "#2", "# 3"], scene.folder / "s.csv"
    write_csv({"id": ids, "ra": scene.positions[:, 0], "dec": scene.positions[:, 1]}, path)
    assert scene.read(sources=path).sources.ids.to_pylist() == ids


def test_rows_that_all_start_with_a_hash_are_no_comments(scene):
    path = scene.folder / "s.csv"
    path.write_text("id,ra,dec\n# two stars\n#1,150.0,2.0\n#2,150.001,2.0\n")
    assert scene.read(sources=path).sources.ids.to_pylist() == ["#1", "#2"]


def test_a_preparation_tells_of_a_row_that_it_skips(scene):
    path = scene.folder / "s.csv"
    path.write_text("id,ra,dec\n1,150.0,2.0\n#2,150.001,2.0\n")
    config = {"exposures": [scene.row()], "sources": path, "prepare": {"detect": "none"}}
    assert "line 3: skipped, as it starts with #. If that is" in epochfit.check(config)
    with pytest.warns(UserWarning, match="line 3: skipped"):
        epochfit.prepare(config, out=scene.folder / "out", workers=1)


def test_frames_of_no_known_band_are_not_tied_in_silence(scene):
    rows = [scene.row(image=scene.expose(), band=None) for _ in range(2)]
    (warning,) = Tables(exposures=rows).frames().warnings
    assert "2 frames name no band" in warning
    assert not Tables(exposures=rows[:1]).frames().warnings
