"""Transients, from bare frames to light curves."""

from dataclasses import replace

import galsim
import numpy as np
import pyarrow.parquet as pq
import pytest

import epochfit
from bare_frames import Shot, stars_at
from changing_sky import Changes, distances, found_transients, write_changing_frames
from epochfit.calibrate.transients.cells import View
from epochfit.calibrate.transients.vetting import Verdict, judge
from epochfit.scene.job import prepare
from galsim_survey import column, grid, listed, observe, random_visits

POINT, ORIGIN = galsim.DeltaFunction(), np.zeros((1, 2))
HOST = galsim.Exponential(half_light_radius=0.5, flux=1000).shear(g1=0.2)
FLARE = np.array([0, 0, 0, 0, 1.0, 0.5, 0, 0])


def verdict_on(scene, spoil=lambda exposures: None):
    """That of a candidate at the middle of eight exposures, where a point's error is about 7."""
    rng = np.random.default_rng(0)
    exposures = observe([scene], ORIGIN, random_visits(rng, 8), rng, stamp=64)
    spoil(exposures)
    exposures = [row | {"mjd": 60000.0 + i} for i, row in enumerate(exposures)]
    job = prepare({"exposures": exposures, "sources": listed(ORIGIN)})
    centre = job.survey.sources.positions[0]
    return judge([View.of(job, exposure, centre, ORIGIN) for exposure in job.survey.exposures], 0.9)


def test_a_supernova_is_dated_and_its_host_is_placed():
    verdict, host, dates = verdict_on(lambda e: HOST.shift(0.6, -0.3) + POINT * 100 * FLARE[e])
    assert verdict is Verdict.TRANSIENT and host == pytest.approx([0.6, -0.3], abs=0.15)
    assert dates == pytest.approx([60001.5, np.nan], nan_ok=True)


@pytest.mark.parametrize(
    ("scene", "expected"),
    [
        (lambda e: HOST + POINT * 150 * FLARE[e], Verdict.TRANSIENT),
        (lambda e: POINT * (1e-3 + 28 * (e > 3)), Verdict.TRANSIENT),
        (lambda e: POINT * 3000 * (1 + 0.3 * FLARE[e]), Verdict.VARIABLE_STAR),
        (lambda e: POINT.shift(0.03 * FLARE[e], 0) * 1e5, Verdict.NOISE_OR_BAD_SUBTRACTION),
    ],
    ids=["in a nucleus", "too faint for one exposure", "variable star", "misplaced star"],
)
def test_what_changes_is_told_apart(scene, expected):
    assert verdict_on(scene)[0] is expected


@pytest.mark.parametrize("struck", [[4], [2, 3, 4]], ids=["cosmic ray", "hot pixel"])
def test_stray_pixels_are_no_transient(struck):
    def spoil(exposures):
        for image in (exposures[e]["image"] for e in struck):
            image[len(image) // 2, len(image) // 2 - 1 : len(image) // 2 + 1] += 30

    assert verdict_on(HOST * 0.3, spoil)[0] is Verdict.COSMIC_RAY_OR_HOT_PIXEL


def test_a_run_finds_and_fits_transients(tmp_path):
    rng, places = np.random.default_rng(1), grid(9, 9.0)
    sky = stars_at(places[1:8], [21.5, *[20.0] * 6])
    sky = replace(sky, profiles=[HOST / HOST.flux, *sky.profiles[1:]])
    curve = np.array([0, 0, 0, 5000, 3000, 1000.0])
    supernovae = Changes(np.array([places[0], places[1] + [0.5, 0.2]]), np.array([curve, curve]))
    star = Changes(places[8:], np.array([[1, 1.4, 0.8, 1, 0.7, 1.2]]) * 2e4)
    shots = [Shot(fwhm=f, angle=f * 9, growth=0) for f in (0.7, 1.0, 0.8, 0.9, 0.75, 0.85)]
    frames = write_changing_frames(tmp_path / "in", sky, [supernovae, star], shots, 90, rng, 2, 2)
    config = {"exposures": frames, "prepare": {"transients": True}}
    run = epochfit.run(config, tmp_path / "out", progress=False)
    found = found_transients(tmp_path / "out" / "prepared")
    assert len(found) == 2 and distances(found, supernovae.offsets).min(axis=0).max() < 0.1
    assert "Transients found: 2. Other candidates: 1 variable" in run.summary()
    best = run.catalog["best_model"].to_pylist()
    assert len(best) == 10 and best[-3:] == ["galaxy", "transient", "transient"]
    assert run.catalog["star_flag_flux_varies"].to_pylist().count(True) == 1
    curves = pq.read_table(tmp_path / "out" / "light_curves.parquet")
    excess = column(curves, "flux") - curve[curves["exposure"].to_numpy()]
    assert len(curves) == 8 and np.abs(excess / column(curves, "flux_err")).max() < 3.5
    assert epochfit.run(config, tmp_path / "out", progress=False).catalog.equals(run.catalog)
