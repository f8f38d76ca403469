import json

import galsim
import numpy as np
import pytest
from scipy.integrate import trapezoid
from scipy.special import logsumexp
from scipy.stats import norm

from epochfit.plugin import POSITION, InputError, Layout, Prior
from epochfit_plugins.priors.broad import Broad
from epochfit_plugins.priors.colors import Colors
from epochfit_plugins.priors.variability import Variability
from epochfit_registry import Registry
from galsim_survey import listed, observe, random_visits
from studies import epochs, transients
from studies.epochs import POINT_NOISE, fit, pulls, values, variable


def layout_of(bands, mjd=None, flux=(1.0,)):
    return Layout(POSITION, np.array(flux), tuple(bands), mjd)


def build(selection, folder=None):
    return Registry.installed().build(Prior, selection, "prior", *([folder] if folder else []))


def from_text(folder, text, **settings):
    (folder / "t.csv").write_text(text)
    return build({"plugin": "sed_template", "file": "t.csv", **settings}, folder)


def test_brightness_has_the_flux_prior_of_broad():
    prior, flux = Variability(), np.geomspace(1, 1e12, 7)
    slope = (prior.to_brightness(flux * 1.0001) - prior.to_brightness(flux)) / (1e-4 * flux)
    density = np.exp(prior.brightness("b", "").log_prior(prior.to_brightness(flux))) * slope
    broad = Broad().log_density(layout_of("r"), np.zeros((7, 2)), flux[:, None, None])
    np.testing.assert_allclose(density, np.exp(broad), rtol=1e-3)


@pytest.mark.parametrize("selection", [transients.COLORS, transients.sed_template()])
def test_the_density_is_normalised_and_a_missing_band_is_its_marginal(selection):
    prior = build(selection | {"scatter": 0.8, "flux_max": 3e3})
    own = [0.7, 0.3, -0.2][: len(prior.parameters(layout_of("gi"))) - 2]
    flux = np.linspace(0, 3e3, 401)

    def density(bands, fluxes):
        point = np.tile([0, 0, *own], (len(fluxes), 1))
        return np.exp(prior.log_density(layout_of(bands), point, fluxes[..., None]))

    pairs = np.stack(np.meshgrid(flux, flux), axis=-1).reshape(-1, 2)
    marginal = trapezoid(density("gi", pairs).reshape(401, 401), flux)
    np.testing.assert_allclose(marginal, density("i", flux[:, None]), rtol=1e-3)
    assert trapezoid(marginal, flux) == pytest.approx(1, abs=1e-3)


def test_a_colour_is_the_bluer_magnitude_less_the_redder():
    prior = Colors(bands=[*"gri"], mean=[0, 0], sigma=[1, 1], reference="r")
    mean, _ = prior.predict(layout_of("irg"), np.array([[np.log(2), 2.5, -5.0]]))
    np.testing.assert_allclose(mean, [[10, 1000, 100]])


def test_a_template_is_read_in_any_order_and_outlives_its_file(tmp_path):
    prior = from_text(tmp_path, "Redshift,type,G,HSC-R\n1,1,4,0\n0,0,1,1\n1,0,1,3\n0,1,6,2\n")
    (tmp_path / "t.csv").unlink()
    prior = build(json.loads(json.dumps(prior.selection())))
    layout = layout_of(["HSC-R", "G"])
    assert [p.name for p in prior.parameters(layout)[2:]] == ["brightness", "redshift", "type"]
    mean, _ = prior.predict(layout, np.array([[np.log(2), 1, 0], [np.log(2), 0, 0.5]]))
    np.testing.assert_allclose(mean, [[1500, 500], [750, 1250]])
    guesses = prior.start(layout, np.array([100.0, 1900.0]))
    assert ((guesses[:, 1] > 0.7) & (guesses[:, 2] > 0.8)).any()


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("z,g\n0,1\n1,2\n", "no column 'redshift'"),
        ("redshift,g\n0,1\n0,2\n1,3\n", "exactly one row"),
        ("redshift,g\n0,1\n1,-2\n", "negative"),
        ("redshift,g\n0,1\n1,0\n", "no flux in any band"),
        ("redshift,g [mag]\n0,21\n1,22\n", "magnitudes"),
        ("redshift,g,r\n0,1,1\n1,,2\n", "column g: row 2"),
        ("redshift,g,note\n0,1,a\n1,2,b\n", "column note"),
    ],
)
def test_a_bad_table_is_refused(tmp_path, text, words):
    with pytest.raises(InputError, match=words):
        from_text(tmp_path, text)


@pytest.mark.parametrize(
    ("selection", "layout", "words"),
    [
        (transients.COLORS, layout_of("gy"), "lacks the band 'y'"),
        (transients.COLORS | {"mean": [1.0]}, layout_of("g"), "need 2 values"),
        (transients.COLORS, layout_of("g", np.ones(1)), "multiband"),
        (transients.sed_template(), layout_of("gy"), "no column for the band 'y'"),
        (transients.light_curve_template(), layout_of("g", np.full(1, np.nan)), "mjd"),
        ("variability", layout_of("g"), "variable"),
        ("variability", layout_of("g", np.ones(1), (1.0, 1.0)), "one function"),
    ],
)
def test_a_prior_that_does_not_suit_is_refused(selection, layout, words):
    with pytest.raises(InputError, match=words):
        build(selection).parameters(layout)


def test_the_odds_of_varying_match_quadrature_from_unseen_to_bright(tmp_path):
    random = np.random.default_rng(3)
    snr, rms = np.array([[0, 1, 10, 10, 10, 60], [0, 0, 0, 0.1, 0.5, 0.04]])[..., None]
    flux = POINT_NOISE * snr * (1 + rms * random.normal(size=(6, 10)))
    survey = epochs.Telescope(random).stars(flux, 6e4 + np.arange(10), "r" * 10, scatter=0)
    held = {"position_sigma": 1e-3}
    models = {
        "star": {"plugin": "point", "prior": {"plugin": "broad", **held}},
        "varying": variable({"plugin": "variability", **held}),
    }
    survey |= {"calibrations": [], "fit": {"stamp_radius": 3.0}}
    catalog = fit(survey, models, tmp_path).catalog
    odds = values(catalog, "varying_log_evidence") - values(catalog, "star_log_evidence")

    seen, error = np.empty((2, *flux.shape))
    for e, exposure in enumerate(survey["exposures"]):
        seen[:, e], error[:, e] = epochs.psf_fluxes(exposure, survey["sources"])
    amplitude = np.exp(np.linspace(np.log(0.02), np.log(2), 161)[1::2])[:, None, None]
    for found, f, e in zip(odds, seen, error, strict=True):
        mean = np.linspace(0, 3 * np.abs(f).max(), 1500)[:, None]
        log_prior = -np.log(mean[:, 0] + 1e3)
        still = logsumexp(norm.logpdf(f, mean, e).sum(axis=1) + log_prior)
        each = norm.logpdf(f, mean, np.hypot(e, amplitude * mean)).sum(axis=2) + log_prior
        expected = logsumexp(each) - np.log(len(amplitude)) - still
        assert found == pytest.approx(expected, abs=0.3, rel=0.03)


def test_both_peaks_of_an_ambiguous_redshift_get_their_weight(tmp_path):
    # The colour is met at 0.5 and at 1.25, where it changes twice as fast.
    (tmp_path / "t.csv").write_text("redshift,g,r\n0,1,3\n1,3,1\n1.5,1,3\n")
    flux = np.full((1, 2), 200 * POINT_NOISE)
    survey = epochs.Telescope(np.random.default_rng(4)).stars(flux, [6e4] * 2, "gr")
    prior = {"plugin": "sed_template", "file": tmp_path / "t.csv", "scatter": 0.02}
    model = {"plugin": "point", "prior": prior, "sampler": {"plugin": "importance", "ess": 1000}}
    samples = fit(survey, {"m": model}, tmp_path / "out").samples("m")
    redshift, weight = values(samples, "redshift"), values(samples, "weight")
    assert weight @ (np.abs(redshift - 0.5) < 0.1) == pytest.approx(2 / 3, abs=0.06)
    assert weight @ (np.abs(redshift - 1.25) < 0.05) == pytest.approx(1 / 3, abs=0.06)


def test_a_blend_keeps_both_peaks_of_each_members_redshift(tmp_path):
    (tmp_path / "t.csv").write_text("redshift,g,r\n0,1,3\n1,3,1\n1.5,1,3\n")
    rng, places = np.random.default_rng(4), np.array([[0.0, 0.0], [1.6, 0.0]])
    stars = [galsim.DeltaFunction(flux=1500)] * 2
    exposures = observe(stars, places, random_visits(rng, 2, "gr"), rng)
    prior = {"plugin": "sed_template", "file": tmp_path / "t.csv", "scatter": 0.02}
    model = {"plugin": "point", "prior": prior, "sampler": {"plugin": "importance", "ess": 1000}}
    run = fit({"exposures": exposures, "sources": listed(places)}, {"m": model}, tmp_path / "out")
    assert len(set(run.catalog["group"].to_pylist())) == 1
    first, second = run.joint(dict.fromkeys(run.catalog["id"].to_pylist(), "m")).values()
    far = [values(samples.table, "redshift") > 1 for samples in (first, second)]
    weight = values(first.table, "weight")
    found = [weight @ far[0], weight @ far[1], weight @ (far[0] & far[1])]
    assert found == pytest.approx([1 / 3, 1 / 3, 1 / 9], abs=0.06)


def test_redshifts_with_a_distant_rival_match_quadrature(tmp_path):
    # Beyond the reddest band, the break looks as it does before the bluest.
    survey, _ = transients.redshifted(16, np.random.default_rng(8), (30, 80), (1.7, 2))
    (mean, _), (exact, error) = transients.redshifts_two_ways(survey, tmp_path)
    assert (error > 0.4).sum() > 3
    assert (np.abs(mean - exact) < 0.4 * error).all()


@pytest.mark.parametrize(
    ("simulate", "model"),
    [
        (transients.colored, {"plugin": "point", "prior": transients.COLORS}),
        (transients.colored, {"plugin": "shapelet", "prior": transients.COLORS}),
        (transients.outbursts, variable(transients.light_curve_template())),
    ],
)
def test_a_priors_own_parameters_are_recovered(tmp_path, simulate, model):
    survey, truth = simulate(4, np.random.default_rng(5), snr=(60, 160))
    catalog = fit(survey, {"m": model}, tmp_path).catalog
    assert not values(catalog, "m_flag").any()
    for name, true in truth.items():
        assert np.abs(pulls(catalog, f"m_{name}", true)).max() < 4
        assert np.median(values(catalog, f"m_{name}_err")) < (3 if name == "peak_time" else 0.12)


def test_a_source_that_lacks_a_band_is_fitted_in_the_others(tmp_path):
    flux = np.full((1, 6), 20 * POINT_NOISE)
    survey = epochs.Telescope(np.random.default_rng(6)).stars(flux, 6e4 + np.arange(6), "gri" * 2)
    for exposure in survey["exposures"][::3]:
        exposure["image"][15:-15, 15:-15] = np.nan
    models = {"c": {"plugin": "point", "prior": transients.COLORS}, "v": variable("variability")}
    row = fit(survey, models, tmp_path).catalog.to_pylist()[0]
    assert row["c_flux_g"] is row["v_brightness_g"] is None
    assert row["c_color_g_r_err"] == pytest.approx(0.5, rel=0.2)
    assert 1e3 * np.expm1(row["v_brightness_r"]) == pytest.approx(flux[0, 0], rel=0.2)


def test_a_supernova_on_its_host_has_an_unbiased_light_curve(tmp_path):
    survey, flux = transients.supernovae(1, np.random.default_rng(7), exposures=16)
    run, curves = transients.light_curves(survey, tmp_path)
    assert not run.catalog["point_flag"][1].as_py()
    assert np.abs(pulls(curves, "flux", flux.ravel())).max() < 4
    assert values(curves, "flux_err").max() < 3 * POINT_NOISE
