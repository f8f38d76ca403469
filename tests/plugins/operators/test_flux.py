import numpy as np
import pytest
from scipy.stats import norm

from epochfit_plugins.operators.flux import Flux
from stored_runs import describe, source, write_run

NORMAL = norm.ppf((np.arange(2000) + 0.5) / 2000).reshape(-1, 2, 1, 1)


def test_fluxes_magnitudes_and_limits_of_normal_posteriors(tmp_path):
    star = describe(bands=("g", "r"))
    blocks = [[3631 + 10 * NORMAL, np.nan * NORMAL], [5 + 10 * NORMAL, 3631 + NORMAL]]
    sources = [source(star, i, np.concatenate(pair, axis=2)) for i, pair in enumerate(blocks)]
    bright, faint = write_run(tmp_path, sources, operators=[Flux(limits=True)]).catalog.to_pylist()
    assert bright["star_flux_g_err"] == pytest.approx(10, rel=1e-3)
    assert bright["star_mag_g"] == pytest.approx(22.5, abs=1e-3)  # a nanomaggy
    assert bright["star_mag_g_err"] == pytest.approx(1.0857 * 10 / 3631, rel=1e-3)
    assert bright["star_flux_r"] is None and not bright["star_flag_undefined"]
    assert faint["star_flux_g"] == pytest.approx(5, abs=1e-4)
    assert faint["star_flux_g_limit"] == pytest.approx(5 + 16.449, rel=1e-3)
    assert faint["star_mag_g_bright"] == pytest.approx(31.4 - 2.5 * np.log10(15), abs=1e-3)
    assert faint["star_mag_g_faint"] is None
    assert faint["star_flag_undefined"] and not faint["star_flag"]
