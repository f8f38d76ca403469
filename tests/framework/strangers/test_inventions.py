"""Other people's models, calibrations, priors and samplers give the right answers."""

import galsim
import numpy as np
import pytest

from epochfit.testing import check
from framework.strangers.inventions import Dot, Known, PlainSquare, Square, Stripes, Widened
from framework.strangers.rings import BEST, HOME, LIMIT, assert_fits, fit, ring
from galsim_survey import Visit, observe, random_visits


@pytest.mark.filterwarnings("ignore:exposures, row")
@pytest.mark.parametrize(
    ("model", "profile"),
    [
        (Dot, galsim.DeltaFunction()),
        (Square, galsim.Box(1.4, 0.5)),
        (PlainSquare, galsim.Box(1.4, 0.5)),
    ],
)
def test_each_way_to_draw_matches_galsim(tmp_path, model, profile):
    """No noise, at S/N of about 1000: χ² is what the two drawings differ by."""
    check(model)
    visits = [Visit(angle=0.7, psf_shear=(0.05, 0.02)), Visit(angle=2.0, mirrored=True, scale=0.26)]
    exposures = observe([profile * 8000], [[0.13, -0.21]], visits, None)
    best = {"plugin": model.name, "sampler": BEST}
    (row,) = fit(
        tmp_path, exposures, HOME, best, plugins=[model], calibrations=[]
    ).catalog.to_pylist()
    assert row["m_chi2"] < 2
    assert row["m_flux_r"] == pytest.approx(8000, rel=2e-3)
    assert (row["m_dec"] - 2) * 3600 == pytest.approx(-0.21, abs=1e-3)


def test_a_strangers_calibration_prior_and_sampler(tmp_path):
    plugins = [Stripes, Known, Widened]
    for plugin in plugins:
        check(plugin)
    rng = np.random.default_rng(5)
    exposures = observe([ring(0.7, 500)], HOME, random_visits(rng, 2), rng)
    for row, height in zip(exposures, (3.0, -6.0), strict=True):
        row["image"] += height * (-1.0) ** np.arange(row["image"].shape[1])
    flat = {"plugin": "fast_ring", "prior": {"plugin": "flat", "flux_max": 1e3}}
    own = {"plugin": "fast_ring", "prior": "known", "sampler": "widened"}
    options = {"calibrations": ["stripes"], "plugins": plugins, "fit": {"stamp_radius": 3.0}}
    run = fit(tmp_path, exposures, HOME, own, models={"flat": flat}, **options)
    (row,) = run.catalog.to_pylist()
    assert_fits(row)
    # The prior multiplies the nearly normal posterior that the flat one gives.
    mean, variance = row["flat_flux_r"], row["flat_flux_r_err"] ** 2
    assert abs(mean - 500) < LIMIT * np.sqrt(variance)
    assert row["m_flux_r"] == pytest.approx((100 * mean + 520 * variance) / (100 + variance), abs=2)
    overlap = -0.5 * ((mean - 520) ** 2 / (100 + variance) + np.log(2 * np.pi * (100 + variance)))
    ratio = row["m_log_evidence"] - row["flat_log_evidence"]
    assert ratio == pytest.approx(overlap + np.log(1e3), abs=0.4)
