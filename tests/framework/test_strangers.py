"""Plugins that epochfit has never heard of, on images that GalSim drew.

The ring is the tutorial's package, found as pip would leave it: on the path, beside its metadata.
"""

import re
import runpy
import sys
import tomllib
from dataclasses import replace
from pathlib import Path

import galsim
import numpy as np
import pyarrow.parquet as pq
import pytest
from astropy.io import fits

import epochfit
from epochfit.plugin import (
    Calibration,
    Column,
    FourierModel,
    Mode,
    Model,
    Operator,
    Prior,
    Sampled,
    Sampler,
    StandIn,
    normalized,
)
from epochfit.testing import check
from galsim_survey import ERRORS, Visit, column, listed, observe, pulls, random_visits

DOCS = Path(__file__).parents[2] / "docs"
EXAMPLE = DOCS / "examples" / "epochfit-ring"
QUICK = {"plugin": "importance", "ess": 40}
BEST = {"plugin": "optimizer", "draws": 40}
HOME = np.zeros((1, 2))
LIMIT = 4.0  # deviations; of the 60 or so that are tested, one passes it in 250 sets of seeds

both_forms = pytest.mark.parametrize("form", ["ring", "fast_ring"])


@pytest.fixture(scope="module", autouse=True)
def installed(tmp_path_factory):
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


def ring(radius, flux):
    """Gaussians round a circle, closer together than their σ."""
    places = radius * np.exp(2j * np.pi * np.arange(36) / 36)
    blob = galsim.Gaussian(sigma=0.2, flux=flux / len(places))
    return galsim.Add([blob.shift(place.real, place.imag) for place in places])


def fit(folder, exposures, offsets, model, *, sources=(), workers=1, plugins=(), **config):
    """A run with one model, labelled `m`, and any others in `config`."""
    config["models"] = {"m": {"sampler": QUICK, **model}, **config.get("models", {})}
    config.setdefault("measure", {"operators": ["flux", "moments", "ring_glow", "light_curve"]})
    config |= {"exposures": exposures, "sources": listed(offsets, **dict(sources))}
    return epochfit.run(config, folder, workers=workers, plugins=plugins, progress=False)


def run_examples(text):
    names = {"__name__": "__main__"}
    for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(code, names)
    return names


def assert_recovers(catalog, **truth):
    assert not any(catalog["m_flag"].to_pylist())
    for name, value in truth.items():
        assert np.abs(pulls(catalog, f"m_{name}", value)).max() < LIMIT, name


def assert_fits(row, label="m"):
    count = row[f"{label}_n_pixels"]
    assert row[f"{label}_chi2"] < count + LIMIT * np.sqrt(2 * count)


@pytest.fixture(scope="module")
def two_bands():
    rng = np.random.default_rng(0)
    visits = random_visits(rng, 4, "gr")
    return observe([lambda i: ring(0.9, [500, 900][i % 2])], [[0.15, -0.1]], visits, rng)


@pytest.fixture(scope="module")
def field():
    """Two rings that are far apart."""
    rng, offsets = np.random.default_rng(1), np.array([[0.0, 0.0], [14.0, 0.0]])
    return observe([ring(0.6, 500), ring(0.9, 700)], offsets, random_visits(rng, 2), rng), offsets


def test_the_tutorial_shows_the_package_as_it_is():
    tutorial = (DOCS / "plugins.md").read_text()
    for piece in (EXAMPLE / "epochfit_ring.py").read_text().split("\n\n\n"):
        assert piece.strip() in tutorial
    assert (EXAMPLE / "pyproject.toml").read_text() in tutorial


def test_the_tutorial_runs_as_in_a_notebook(tmp_path, monkeypatch):
    tutorial = (DOCS / "plugins.md").read_text().partition("## Reference")[0]
    # The notebook's ring needs a name of its own here, where the package is installed too.
    tutorial = re.sub(r'(name =|"plugin":) "ring"', r'\1 "my_ring"', tutorial)
    monkeypatch.chdir(tmp_path)
    names = run_examples(tutorial)
    assert names["run"].measure(names["RingGlow"]())["ring_glow_r"][0].as_py() > 0


def test_the_packages_own_tests_pass(tmp_path):
    tests = runpy.run_path(str(EXAMPLE / "tests" / "test_ring.py"))
    tests["test_the_contracts"]()
    tests["test_the_installed_plugins_measure_a_galaxy"](tmp_path)


def test_the_tutorials_other_plugins_keep_their_contracts():
    reference = (DOCS / "plugins.md").read_text().partition("## Reference")[2]
    plugins = run_examples(reference)["register_plugins"]()
    assert {plugin.kind for plugin in plugins} == {"prior", "calibration"}
    for plugin in plugins:
        check(plugin)


def test_several_bands_and_the_two_forms_agree(tmp_path, two_bands):
    fast = {"fast": {"plugin": "fast_ring", "sampler": QUICK}, "star": "point"}
    run = fit(tmp_path, two_bands, HOME, {"plugin": "ring"}, models=fast)
    catalog, place = run.catalog, listed(np.array([[0.15, -0.1]]))
    truth = {"flux_g": 500, "flux_r": 900, "circle_radius": 0.9, "glow_r": 900 / (1.8 * np.pi)}
    assert_recovers(catalog, **truth, ra=place["ra"], dec=place["dec"])
    (row,) = catalog.to_pylist()
    assert_fits(row)
    assert row["m_flux_r_err"] < 20
    assert (row["m_likelihood"], row["fast_likelihood"]) == ("exposures", "coadd")
    for name in truth:
        assert abs(pulls(catalog, f"fast_{name}", row[f"m_{name}"])) < 0.6
    assert row["fast_log_evidence"] == pytest.approx(row["m_log_evidence"], abs=0.4)
    assert "star_glow_r" not in row
    assert run.description("m").versions["epochfit-ring"] == "1.0"


@both_forms
def test_as_a_variable(tmp_path, form):
    rng, flux = np.random.default_rng(2), np.array([300.0, 900.0, 0.0, 600.0])
    exposures = observe([lambda i: ring(0.7, flux[i] + 1e-6)], HOME, random_visits(rng, 4), rng)
    run = fit(tmp_path, exposures, HOME, {"plugin": form, "coefficients": "variable"})
    assert_recovers(run.catalog, circle_radius=0.7)
    curve = pq.read_table(tmp_path / "light_curves.parquet")
    assert np.abs(pulls(curve, "flux", flux)).max() < LIMIT
    assert column(curve, "flux_err").max() < 25


@both_forms
@pytest.mark.parametrize("blend", [True, False])
def test_overlapping_a_star(tmp_path, form, blend):
    rng, offsets = np.random.default_rng(3), np.array([[0.0, 0.0], [1.2, 0.9]])
    profiles = [ring(0.9, 900), galsim.DeltaFunction(flux=400)]
    exposures = observe(profiles, offsets, random_visits(rng, 2), rng)
    star = {"star": {"plugin": "point", "sampler": QUICK}}
    options = {"models": star, "sources": {"model": ["m", "star"]}, "blend": blend}
    catalog = fit(tmp_path, exposures, offsets, {"plugin": form}, **options).catalog
    assert len(set(catalog["group"].to_pylist())) == (1 if blend else 2)
    assert_recovers(catalog[:1], flux_r=900, circle_radius=0.9)
    assert abs(pulls(catalog[1:], "star_flux_r", 400)) < LIMIT


@both_forms
def test_a_neighbours_light_from_outside_the_stamp_is_subtracted(tmp_path, form):
    rng, offsets = np.random.default_rng(6), np.array([[0.0, 0.0], [3.6, 0.0]])
    profiles = [ring(0.9, 30_000), galsim.DeltaFunction(flux=200)]
    exposures = observe(profiles, offsets, [Visit()], rng, stamp=64)
    options = {"models": {"star": "point"}, "sources": {"model": ["m", "star"]}, "blend": False}
    catalog = fit(
        tmp_path, exposures, offsets, {"plugin": form, "sampler": BEST}, **options
    ).catalog
    assert abs(pulls(catalog[1:], "star_flux_r", 200)) < LIMIT
    assert_fits(catalog.to_pylist()[1], "star")


@pytest.mark.filterwarnings("ignore:exposures, row")
@both_forms
def test_on_undersampled_pixels(tmp_path, form):
    """No noise, at S/N 2600: χ² is what the two drawings differ by."""
    visit = Visit(fwhm=0.6, scale=0.4, angle=0.3, dither=(0.3, 0.2))
    (row,) = observe([ring(0.9, 20_000)], HOME, [visit], None)
    row |= {"psf": replace(visit, scale=0.4 / 3).draw(visit.psf, 75), "psf_oversampling": 3}
    catalog = fit(tmp_path, [row], HOME, {"plugin": form, "sampler": BEST}, calibrations=[]).catalog
    assert catalog["m_chi2"][0].as_py() < 1
    assert_recovers(catalog, flux_r=20_000, circle_radius=0.9)


@both_forms
def test_with_every_calibration(tmp_path, form):
    """Each exposure is miscalibrated by far more than its noise would hide."""
    rng = np.random.default_rng(4)
    errors = dict(zip(ERRORS, (0.5, 0.05, 0.06, 0.03, 0.02), strict=True))
    visits = random_visits(rng, 3, **errors)
    exposures = observe([ring(0.8, 20_000)], HOME, visits, rng, miscalibrate=True)
    fits.writeto(tmp_path / "basis.fits", 1e-3 * np.array([[[0, 1, 0], [1, -4, 1], [0, 1, 0.0]]]))
    every = [{"plugin": "sky", "order": 1}, "zeropoint", "astrometry"]
    every.append({"plugin": "psf", "basis": tmp_path / "basis.fits"})
    catalog = fit(tmp_path / "a", exposures, HOME, {"plugin": form}, calibrations=every).catalog
    assert_recovers(catalog, flux_r=20_000, circle_radius=0.8, ra=150.0, dec=2.0)
    (row,) = catalog.to_pylist()
    assert_fits(row)
    # The errors are those of a mean of three zero points, and of three shifts.
    assert row["m_mag_r_err"] == pytest.approx(0.05 / np.sqrt(3), rel=0.3)
    assert row["m_dec_err"] * 3600 == pytest.approx(0.06 / np.sqrt(3), rel=0.3)
    best = {"plugin": form, "sampler": BEST}
    fixed = fit(tmp_path / "b", exposures, HOME, best, calibrations=[]).catalog
    assert fixed["m_chi2"][0].as_py() > 2 * row["m_chi2"]


def test_two_workers_give_what_one_does(tmp_path, field):
    from epochfit_ring import FastRing

    class Local(FastRing):
        """No worker can import this, as none can a notebook's classes."""

        name = "local"

    models = {"local": {"plugin": "local", "sampler": QUICK}}
    one, two = (
        fit(
            tmp_path / str(n), *field, {"plugin": "ring"}, models=models, plugins=[Local], workers=n
        )
        for n in (1, 2)
    )
    assert_recovers(two.catalog, flux_r=[500, 700], circle_radius=[0.6, 0.9])
    assert two.catalog.equals(one.catalog)


class Dot(Model):
    name = "dot"

    def matrix(self, stamp, values):
        return stamp.draw_points(values)[:, None]


class Square(FourierModel):
    """Has edges that no pixel grid could sample."""

    name = "square"

    def fourier(self, values, kx, ky):
        phase = np.exp(-1j * values @ np.array([kx, ky]))
        return (np.sinc(1.4 * kx / (2 * np.pi)) * np.sinc(0.5 * ky / (2 * np.pi)) * phase)[:, None]


class PlainSquare(Model):
    name = "plain_square"

    def matrix(self, stamp, values):
        return stamp.draw_fourier(lambda *k: Square().fourier(values, *k)[:, 0])[:, None]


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


class Stripes(Calibration):
    name = "stripes"

    def modes(self, stack):
        yield Mode("stripes", 5.0, pixels=(-1.0) ** np.arange(stack.shape[1]))


class Known(Prior):
    """The flux is known beforehand, about as well as the pixels give it."""

    name = "known"

    def log_density(self, layout, values, coefficients):
        return -0.5 * (((coefficients - 520) / 10) ** 2 + np.log(200 * np.pi)).sum(axis=(1, 2))

    def stand_in(self, layout, values, flux):
        return StandIn(520.0, 10.0)


class Widened(Sampler):
    """Importance sampling from each peak's normal, widened."""

    name = "widened"

    def sample(self, target, peaks, rng, guide=None):
        which, size = rng.integers(len(peaks), size=600), len(peaks[0].point)
        means = np.array([peak.point for peak in peaks])
        roots = 1.6 * np.linalg.cholesky([peak.covariance for peak in peaks])
        points = means[which] + (roots[which] @ rng.standard_normal((600, size, 1)))[..., 0]
        square = np.square(np.linalg.solve(roots, (points - means[:, None]).mT)).sum(axis=1)
        each = -0.5 * (square + size * np.log(2 * np.pi)) - np.linalg.slogdet(roots)[1][:, None]
        draws = target.evaluate(points, rng)
        weights, total = normalized(draws.log_posterior - np.logaddexp.reduce(each))
        return Sampled(draws, weights, total + np.log(len(peaks) / 600), np.std(weights) * 600**0.5)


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
