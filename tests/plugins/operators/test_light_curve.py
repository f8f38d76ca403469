import numpy as np
import pyarrow.parquet as pq
import pytest

from epochfit.plugin import InputError
from epochfit_plugins.operators.flux import Flux
from epochfit_plugins.operators.light_curve import LightCurve
from stored_runs import describe, source, write_run


def test_curves_of_unequal_length_with_a_hosts_covariance(tmp_path):
    variable, random = describe("sn", bands=("g", "r"), per_exposure=True), np.random.default_rng(0)
    covariance = np.eye(3) + 2
    long = random.multivariate_normal([10, 50, 30], covariance, (4000, 2))[..., None]
    sources = [
        source(variable, 0, long, exposures=[0, 2, 5], bands=["g", "r", "g"], mjd=[1, 2, 3]),
        source(variable, 1),
        source(variable, 2, np.full((5, 1, 1, 1), 7), exposures=[2], bands=["r"], mjd=[np.nan]),
    ]
    stars = [source(describe(bands=("g", "r")), i, np.ones((2, 1, 2, 1))) for i in range(3)]
    run = write_run(tmp_path, sources, stars, operators=[Flux(), LightCurve()])
    curves = pq.read_table(tmp_path / "light_curves.parquet").to_pydict()
    assert curves == {
        "id": [0, 0, 0, 2],
        "model": ["sn"] * 4,
        "exposure": [0, 2, 5, 2],
        "band": ["g", "r", "g", "r"],
        "mjd": [1, 2, 3, None],
        "flux": pytest.approx([10, 50, 30, 7], abs=0.08),
        "flux_err": pytest.approx([3**0.5] * 3 + [0], abs=0.06),
    }
    assert run.select("sn").light_curve(0).covariance == pytest.approx(covariance, abs=0.2)
    first, _, last = run.catalog.to_pylist()
    assert [first["sn_flux_g"], first["sn_flux_g_err"]] == pytest.approx([20, 2.5**0.5], abs=0.08)
    assert first["sn_variability"] == pytest.approx(200 / 3, rel=0.05)
    assert last["sn_flux_g"] is None and last["sn_variability"] is None
    with pytest.raises(InputError, match="no light curves"):
        run.select("star").light_curve(0)
