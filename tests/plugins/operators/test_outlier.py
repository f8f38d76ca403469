import numpy as np

from epochfit_plugins.operators.flux import Flux
from epochfit_plugins.operators.outlier import Outlier
from stored_runs import describe, source, write_run

STAR = describe(bands=("g", "r"))


def test_oddities_are_judged_against_sources_of_like_brightness(tmp_path):
    random, sources = np.random.default_rng(0), []
    for id, snr in enumerate(np.geomspace(5, 2000, 200)):
        flux = snr * np.exp(random.normal(0, 0.15, 2)) * [1, 0.03 if id == 150 else 1]
        power = np.sum(flux**2)
        # The brightest stars all fit badly, and far worse than the faint one that is odd.
        chi2 = random.chisquare(2000) + 1e-3 * power * random.random() + 600 * (id == 20)
        cells = {"chi2": chi2, "n_pixels": 2000, "flag_spoilt_stamp": id == 60}
        cells["flag_flux_varies"] = id == 90
        evidence = power / 2 * (0.01 if id == 120 else 1)
        draws = random.normal(flux[:, None], 1, (20, 1, 2, 1))
        sources.append(source(STAR, id, draws, log_evidence=evidence, **cells))
    sources.append(source(STAR, 200))
    catalog = write_run(tmp_path, sources, operators=[Flux(), Outlier()]).catalog
    odd = catalog.filter(catalog["outlier"]).to_pydict()
    expected = {20: "fit", 60: "spoilt_stamp", 90: "flux_varies", 120: "evidence", 150: "color"}
    assert dict(zip(odd["id"], odd["outlier_reason"], strict=True)) == expected
    assert catalog["outlier"][200].as_py() is None


def test_one_source_with_no_other_operator(tmp_path):
    run = write_run(tmp_path, [source(STAR, 0, np.ones((2, 1, 2, 1)))], operators=[Outlier()])
    assert run.catalog["outlier"].to_pylist() == [False]
