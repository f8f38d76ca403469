"""Some folders of `studies.sweep`: the first of each kind that has under 15 sources."""

from itertools import count

import pytest

import epochfit
from small_folders import Folder


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("spoil", ["", "cloud", "trail"])
def test_isolated_sources_are_right_and_unflagged(tmp_path, spoil):
    folder = next(f for f in map(Folder.of, count()) if f.spoil == spoil and len(f.sky.flux) < 15)
    run = epochfit.run(folder.write(tmp_path / "frames"), tmp_path / "out", progress=False)
    found = folder.judge(run.catalog)
    assert not found["raised"] and not found["ghosts"]
    assert found["unflagged"] >= 0.9 * found["isolated"] and max(found["pulls"]) < 6
