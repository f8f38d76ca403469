"""Plugins that epochfit has never heard of, on images that GalSim drew."""

import sys
import tomllib

import numpy as np
import pytest

from framework.strangers.rings import EXAMPLE, ring
from galsim_survey import observe, random_visits


@pytest.fixture(scope="module", autouse=True)
def installed(tmp_path_factory):
    """The tutorial's package, as pip would leave it: on the path, beside its metadata."""
    folder = tmp_path_factory.mktemp("site")
    project = tomllib.loads((EXAMPLE / "pyproject.toml").read_text())["project"]
    (metadata := folder / f"epochfit_ring-{project['version']}.dist-info").mkdir()
    (metadata / "METADATA").write_text("Name: {name}\nVersion: {version}\n".format_map(project))
    points = [f"{name} = {target}" for name, target in project["entry-points"]["epochfit"].items()]
    (metadata / "entry_points.txt").write_text("\n".join(["[epochfit]", *points]))
    (folder / "epochfit_ring.py").write_text((EXAMPLE / "epochfit_ring.py").read_text())
    with pytest.MonkeyPatch.context() as patch:
        patch.syspath_prepend(folder)
        yield
    sys.modules.pop("epochfit_ring", None)


@pytest.fixture(scope="module")
def field():
    """Two rings that are far apart."""
    rng, offsets = np.random.default_rng(1), np.array([[0.0, 0.0], [14.0, 0.0]])
    return observe([ring(0.6, 500), ring(0.9, 700)], offsets, random_visits(rng, 2), rng), offsets
