"""Every plugin that epochfit installs keeps its contract."""

from importlib.metadata import distribution

import numpy as np
import pytest

from epochfit.shapelets import Population
from epochfit.testing import check, simulate_survey
from epochfit_plugins.models.freeform import Freeform
from epochfit_plugins.models.shapelet import Shapelet
from epochfit_plugins.readers.tables import Tables
from plugins.readers.conftest import Scene
from plugins.readers.test_meds import write_meds

BUILT_IN = {p.name: p for p in distribution("epochfit").entry_points.select(group="epochfit")}
DETAILED = Shapelet(basis={"scales": [0.3, 1.0, 3.0], "orders": [0, 0, 0]})
POPULATION = Population(
    weights=[0.3, 0.7],
    means=[[1.5, 0.0], [-0.6, 0.1]],
    covariances=[[[0.1, 0.05], [0.05, 0.2]], [[0.5, 0.0], [0.0, 1.3]]],
    eta_sigma=0.3,
    log_radius_mean=0.2,
    log_radius_sigma=0.4,
    basis_digest=Population.digest(DETAILED.compound),
)
FLUXES = {"g": [1.0, 3.0, 0.5], "r": [2.0, 2.5, 1.5]}
COMPOSITE = {"parts": {"nucleus": {"plugin": "point", "prior": "flat"}, "host": "sersic"}}
SETTINGS = {
    "composite": COMPOSITE,
    "colors": {"bands": ["g", "r"], "mean": [0.5], "sigma": [0.3]},
    "light_curve_template": {
        "table": {"phase": [-20.0, 0.0, 40.0], **FLUXES},
        "peak_between": (59990, 60030),
    },
    "mixture": {"population": POPULATION},
    "odds": {"model": "variable", "against": "star"},
    "sed_template": {"table": {"redshift": [0.0, 1.0, 2.0], **FLUXES}},
}
COLUMNS = {"refraction": {"zenith_angle": 35.0, "parallactic_angle": 20.0}}
MODELS = {"mixture": DETAILED, "smooth": Freeform(order=4)}


@pytest.mark.filterwarnings("ignore:the basis of")
# A fit draws from each part's own stand-in, never from that of `parts`; see test_composite.py.
@pytest.mark.parametrize("name", sorted(BUILT_IN.keys() - {"parts"}))
def test_each_built_in_passes(name, tmp_path):
    settings = SETTINGS.get(name, {})
    if name == "piff":
        pytest.importorskip("piff")
    elif name == "tables":
        simulate_survey(tmp_path, n_stars=3, n_galaxies=0, n_exposures=3)
        settings = {table: tmp_path / f"{table}.csv" for table in ("exposures", "sources")}
    elif name == "meds":
        settings = {"files": {"r": write_meds(Scene(tmp_path), "r.fits")}}
    check(BUILT_IN[name].load()(**settings), model=MODELS.get(name), columns=COLUMNS.get(name))


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("shapelet", {"basis": "dev"}),
        ("shapelet", {"basis": {"scales": [0.5, 1.2], "orders": [4, 2]}}),
        ("sky", {"order": 2}),
        ("flat", {"flux_max": 5e3, "position_sigma": 0.2}),
        ("constrained", {"tolerance": 0}),
        ("flux", {"limits": True}),
        ("importance", {"ess": 2000}),
    ],
)
def test_other_settings_pass(name, settings):
    check(BUILT_IN[name].load()(**settings))


def test_a_prior_passes_in_many_bands():
    check(BUILT_IN["broad"].load(), model=Shapelet(), bands="griz")


def test_a_prior_passes_with_many_details():
    check(BUILT_IN["broad"].load(), model=Shapelet(basis={"scales": [1.0], "orders": [5]}))


def test_cut_outs_without_a_wcs_pass():
    psf = np.exp(-0.125 * np.square(np.mgrid[-7:8, -7:8]).sum(axis=0))
    image = np.random.default_rng(0).normal(size=(30, 40))
    row = {"image": image, "sigma": 1.0, "psf": psf, "sky": 0.0, "pixel_scale": 0.3}
    row |= {"band": "r", "zeropoint": 30.0}
    check(Tables(exposures=[row], sources={"id": [1], "x": [20.2], "y": [12.0]}))
