import numpy as np
import pytest

from epochfit.plugin import InputError
from epochfit_plugins.operators.odds import Odds
from epochfit_plugins.operators.star_galaxy import StarGalaxy
from stored_runs import describe, source, write_run


def model(label, evidences):
    draws = np.ones((2, 1, 1, 1))
    return [
        source(describe(label), i, None if z is None else draws, log_evidence=z)
        for i, z in enumerate(evidences)
    ]


def test_probabilities_follow_bayes_and_each_comparison_keeps_its_column(tmp_path):
    models = model("star", [np.log(3), 1e6, 0, None]), model("galaxy", [0, 0, 1e6, 0])
    operators = [StarGalaxy(prior_odds=2), Odds(model="galaxy", against="star")]
    run = write_run(tmp_path, *models, operators=operators)
    run.remeasure([Odds(model="galaxy", against="star", column="sure", prior_odds=3)])
    run.remeasure(["star_galaxy"])
    assert run.catalog.select(["star_probability", "galaxy_probability", "sure"]).to_pydict() == {
        "star_probability": [pytest.approx(6 / 7), 1, 0, None],
        "galaxy_probability": [pytest.approx(1 / 4), 0, 1, None],
        "sure": [pytest.approx(1 / 2), 0, 1, None],
    }
    assert run.measure("odds").column_names == ["id", "galaxy_probability"]


def test_default_labels_may_be_absent_but_a_misspelt_one_is_refused(tmp_path):
    run = write_run(tmp_path, model("psf", [1.0]), operators=[StarGalaxy()])
    assert run.catalog["star_probability"].to_pylist() == [None]
    with pytest.raises(InputError, match="Did you mean 'psf'"):
        run.measure(StarGalaxy(star="pfs"))
