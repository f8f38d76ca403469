"""`combine` for a galaxy that its model misfits, against one run on all the exposures."""

import galsim
import numpy as np
import pyarrow.parquet as pq
import pytest

import epochfit
from galaxy_fields import Field
from galsim_survey import column, random_visits

pytestmark = pytest.mark.filterwarnings("ignore:.*times as wide as the PSF")


def knotted(rng):
    places = rng.normal(0, 0.7, (6, 2))
    knots = [galsim.Gaussian(sigma=0.2, flux=0.05).shift(*place) for place in places]
    return galsim.Add([galsim.Exponential(half_light_radius=0.8, flux=0.7).shear(g1=0.2), *knots])


def fitter(folder, bands, seed):
    """Fits some of the exposures of two knotted galaxies and a smooth one."""
    rng = np.random.default_rng(seed)
    profiles = [knotted(rng), knotted(rng), galsim.Exponential(half_light_radius=0.8)]
    survey, _ = Field(profiles, rng, random_visits(rng, len(bands), bands)).observe(800, rng)

    def fit(*rows):
        config = survey | {"exposures": [survey["exposures"][row] for row in rows]}
        out = folder / "".join(map(str, rows))
        return epochfit.run(config | {"models": {"m": "sersic"}}, out, progress=False)

    return fit


def errors(posteriors, *names):
    table = posteriors.summarize(names)
    return np.array([column(table, f"{name}_err") for name in names])


def assert_alike(found, expected):
    """A run's own estimate of a misfit scatters by a third, so those are compared on average."""
    ratios = found / expected
    assert np.exp(np.log(ratios[:, :2]).mean()) == pytest.approx(1, abs=0.2)
    assert ratios[:, 2] == pytest.approx(1, abs=0.25)


@pytest.fixture(scope="module")
def runs(tmp_path_factory):
    fit = fitter(tmp_path_factory.mktemp("thirds"), "rrr", 0)
    return fit(0, 1, 2), fit(0), fit(1), fit(2)


def test_the_misfit_is_not_averaged_down_and_the_noise_is(runs):
    whole, *thirds = (run.select("m") for run in runs)
    assert column(runs[0].catalog, "m_flag_misfit").tolist() == [1, 1, 0]
    combined, names = thirds[0].combine(thirds[1]).combine(thirds[2]), ("flux_r", "log_radius")
    assert_alike(errors(combined, *names), errors(whole, *names))


def test_the_runs_may_have_different_bands(tmp_path):
    fit = fitter(tmp_path, "grri", 1)
    whole, first, second = (fit(*rows).select("m") for rows in ((0, 1, 2, 3), (0, 1), (2, 3)))
    names = "flux_g", "flux_r", "flux_i"
    combined = second.combine(first)
    assert_alike(errors(combined, *names), errors(whole, *names))
    # Much of the misfit cancels in a colour, even between bands that no run has together.
    assert_alike(errors(combined, "g-r", "g-i"), errors(whole, "g-r", "g-i"))


def test_without_a_stored_misfit_all_of_a_flagged_galaxys_error_is_kept(runs, tmp_path):
    halves = []
    for index, run in enumerate(runs[1:3]):
        folder = run.select("m").save(tmp_path / str(index)).folder
        for path in (folder / "fits" / "m").iterdir():
            table = pq.read_table(path)
            pq.write_table(table.drop_columns(["misfit_parameters", "misfit_coefficients"]), path)
        halves.append(epochfit.open_run(folder).select("m"))
    each = np.array([errors(half, "flux_r")[0] for half in halves])
    both = errors(halves[0].combine(halves[1]), "flux_r")[0]
    assert (both[:2] > 0.9 * each.min(axis=0)[:2]).all()
    assert both[2] == pytest.approx(np.sum(each[:, 2] ** -2) ** -0.5, rel=0.2)
