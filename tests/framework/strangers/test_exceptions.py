"""A plugin that raises costs one source its result from that plugin, and no more."""

import numpy as np
import pytest

from epochfit.plugin import (
    Column,
    Operator,
)
from framework.strangers.inventions import Dot, Known, Stripes, Widened
from framework.strangers.rings import BEST, LIMIT, assert_recovers, fit
from galsim_survey import column, pulls


def refuse_the_west(stack):
    if stack.position[0] < 149.999:
        raise RuntimeError("too far west")


class Brittle(Dot):
    name = "brittle"

    def matrix(self, stamp, values):
        refuse_the_west(stamp.stack)
        return super().matrix(stamp, values)


class BrittleStripes(Stripes):
    def modes(self, stack):
        refuse_the_west(stack)
        return super().modes(stack)


class BrittlePrior(Known):
    def stand_in(self, layout, values, flux):
        if np.median(flux) > 620:
            raise RuntimeError("too bright")
        return super().stand_in(layout, values, flux)


class BrittleSampler(Widened):
    def sample(self, target, peaks, rng, guide=None):
        if peaks[0].point[2] > -0.68:  # where the ring's radius is 0.75
            raise RuntimeError("too wide")
        return super().sample(target, peaks, rng, guide)


class Fussy(Operator):
    name = "fussy"

    def measure(self, samples):
        if 0 in samples.sources["id"].to_pylist():
            raise RuntimeError("not that one")
        yield Column("one", np.ones(len(samples)))


def test_an_exception_costs_one_plugin_one_source(tmp_path, field, caplog):
    options = {"models": {"brittle": {"plugin": "brittle", "sampler": BEST}}}
    options |= {"measure": {"operators": ["flux", "fussy"]}, "plugins": [Brittle, Fussy]}
    with pytest.warns(UserWarning, match="tracebacks of 1 faults"):
        catalog = fit(tmp_path, *field, {"plugin": "fast_ring"}, **options).catalog
    assert catalog["brittle_flag_failed"].to_pylist() == [False, True]
    assert np.isnan(column(catalog, "brittle_flux_r")).tolist() == [False, True]
    assert catalog["m_flag_operator_failed"].to_pylist() == [True, False]
    assert catalog["m_one"].to_pylist() == [None, 1.0]
    assert np.abs(pulls(catalog, "m_flux_r", [500, 700])).max() < LIMIT
    log = (tmp_path / "run.log").read_text()
    assert "source 1, model brittle" in log
    assert 'raise RuntimeError("too far west")' in log
    assert 'raise RuntimeError("not that one")' in caplog.text


@pytest.mark.parametrize(
    ("plugin", "message"),
    [(BrittlePrior, "too bright"), (BrittleSampler, "too wide"), (BrittleStripes, "too far west")],
)
def test_other_plugins_exceptions_cost_one_source(tmp_path, field, plugin, message):
    model, options = {"plugin": "fast_ring"}, {"models": {"star": "point"}, "plugins": [plugin]}
    shared = plugin.kind == "calibration"
    if shared:
        options["calibrations"] = [plugin.name]
    else:
        model[plugin.kind] = plugin.name
    with pytest.warns(UserWarning, match="tracebacks of 1 faults"):
        catalog = fit(tmp_path, *field, model, **options).catalog
    assert catalog["m_flag_failed"].to_pylist() == [False, True]
    assert catalog["star_flag_failed"].to_pylist() == [False, shared]
    assert_recovers(catalog[:1], circle_radius=0.6)
    assert f'raise RuntimeError("{message}")' in (tmp_path / "run.log").read_text()
