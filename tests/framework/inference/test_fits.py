"""Whole fits to GalSim images: small versions of the studies, and the cases that are hard."""

import galsim
import numpy as np
import pytest

from fields import catalog_of, galaxy_field, rms, scores
from galsim_survey import Visit, basis_profile, column, grid, listed, observe, pulls, random_visits
from scenes import EXP, STAR, stamps_of
from studies import coverage

ORIGIN, POINT = np.zeros((1, 2)), galsim.DeltaFunction()
DISC = basis_profile("exp").dilate(0.5).shear(g1=0.2)


@pytest.mark.parametrize("centre", [(0.001, -30.0), (123.0, 89.995)])
def test_galaxies_are_unbiased_across_ra_0_and_near_the_pole(centre):
    truth, catalog = galaxy_field(np.random.default_rng(0), 40, centre)
    found, ratios = scores(truth, catalog)
    assert 0.8 < rms(list(found.values())) < 1.2
    assert all(abs(ratio.mean() - 1) < 0.025 for ratio in ratios.values())
    assert (
        not any(catalog["galaxy_flag"].to_pylist()) and column(catalog, "galaxy_ess").min() >= 200
    )


@pytest.mark.parametrize(("kind", "exposures"), [("star", 1), ("star", 6), ("galaxy", 3)])
def test_intervals_cover_with_every_calibration_wrong(kind, exposures):
    free, fixed = coverage.study(kind, 100, exposures, fixed_count=100 * (kind == "star") or 1)
    tests = list(coverage.comparisons(free))
    assert min(row[-1] for row in tests) > coverage.FALSE_ALARM / len(tests) / 3
    # With 300 or more ranks, these bounds are 3.7 standard errors out.
    assert 0.85 < coverage.width(free) < 1.15 < coverage.width(coverage.shrunk(free, 0.7))
    assert free["flagged"].mean() <= 0.01
    assert min(row[-1] for row in coverage.comparisons(fixed)) < 1e-8


def test_pairs_of_galaxies_are_fitted_together():
    truth, catalog = galaxy_field(np.random.default_rng(1), 12, (10.0, 0.0), separation=(1.2, 2.5))
    assert len(set(catalog["group"].to_pylist())) == 6
    assert np.abs(scores(truth, catalog)[0]["flux_r"]).max() < 3.5
    assert column(catalog, "star_probability").max() < 0.01


@pytest.mark.parametrize("blend", ["blend", False, {"max_size": 1}])
def test_a_bright_neighbour_does_not_contaminate(blend):
    rng, places = np.random.default_rng(2), np.array([[0.0, 0.0], [2.0, 0.8]])
    exposures = observe([POINT * 100, DISC * 2e4], places, random_visits(rng, 3), rng, stamp=80)
    catalog = catalog_of(exposures, listed(places), models=STAR | EXP, blend=blend)
    assert (
        abs(pulls(catalog, "star_flux_r", 100)[0]) < 3
        and column(catalog, "star_flux_r_err")[0] < 15
    )
    assert abs(pulls(catalog, "galaxy_flux_r", 2e4)[1]) < 3
    assert column(catalog, "star_probability")[1] < 1e-6 and catalog["star_flag"].to_pylist() == [
        False,
        True,
    ]
    assert catalog["star_flag_group_split"][0].as_py() == isinstance(blend, dict)


def test_a_star_beside_a_poorly_fitted_neighbour_is_flagged():
    rng, places = np.random.default_rng(9), np.array([[0.0, 0.0], [1.5, 0.0]])
    exposures = observe([POINT * 300, DISC * 3000], places, random_visits(rng, 3), rng)
    catalog = catalog_of(exposures, listed(places), models=STAR)
    assert catalog["star_flag_poor_fit"].to_pylist() == [True, True]


def test_a_fit_does_not_slide_onto_an_unlisted_source_in_silence():
    rng = np.random.default_rng(10)
    exposures = observe([DISC * 3000], np.array([[3.0, 0.0]]), random_visits(rng, 2), rng, stamp=80)
    assert catalog_of(exposures, listed(ORIGIN))["galaxy_flag_prior_edge"][0].as_py()


def test_both_likelihoods_give_one_posterior_with_masks_edges_and_bright_sources():
    rng, places, fluxes = np.random.default_rng(3), grid(9, 12.0), np.geomspace(60, 2e4, 9)
    exposures = observe([DISC * flux for flux in fluxes], places, random_visits(rng, 6), rng)
    for i, exposure in enumerate(exposures):
        exposure["mask"] = rng.random(exposure["image"].shape) < 0.02
        exposure["mask"][:, 130 + 4 * i] = True
    for name in ("image", "mask"):
        exposures[0][name] = exposures[0][name][:, : len(exposures[0][name]) // 2 + 3]
    models = {"galaxy": EXP["galaxy"] | {"sampler": {"plugin": "importance", "ess": 800}}}
    auto, slow = (
        catalog_of(exposures, listed(places), models=models, fit={"likelihood": name})
        for name in ("auto", "exposures")
    )
    assert set(auto["galaxy_likelihood"].to_pylist()) >= {"coadd", "expansion"}
    assert set(slow["galaxy_likelihood"].to_pylist()) == {"exposures"}
    assert any(auto["galaxy_flag_edge"].to_pylist())
    for name in ("galaxy_flux_r", "galaxy_radius", "galaxy_g1", "galaxy_dec"):
        assert np.abs(pulls(auto, name, column(slow, name))).max() < 0.2
        np.testing.assert_allclose(column(auto, f"{name}_err"), column(slow, f"{name}_err"), 0.15)
    np.testing.assert_allclose(
        *(column(c, "galaxy_log_evidence") for c in (auto, slow)), atol=0.25, rtol=0
    )


@pytest.mark.parametrize("change", [{"sampler": "optimizer"}, {"exact": True}])
def test_the_optimizer_and_the_exact_term_agree_with_the_default(change):
    rng = np.random.default_rng(4)
    exposures = observe([DISC * 400], ORIGIN, random_visits(rng, 2), rng)
    models = {"galaxy": EXP["galaxy"] | {"sampler": change.get("sampler", "importance")}}
    fit = {"exact_calibration": "exact" in change}
    other = catalog_of(exposures, listed(ORIGIN), models=models, fit=fit)
    usual = catalog_of(exposures, listed(ORIGIN), models=EXP)
    for name in ("galaxy_flux_r", "galaxy_radius", "galaxy_g1"):
        assert abs(pulls(other, name, column(usual, name))[0]) < 0.35
        assert column(other, f"{name}_err") == pytest.approx(column(usual, f"{name}_err"), rel=0.2)
    assert column(other, "galaxy_log_evidence") == pytest.approx(
        column(usual, "galaxy_log_evidence"), abs=0.3
    )


def test_a_position_between_two_stars_has_two_modes():
    pair = POINT.shift(1.0, 0) * 70 + POINT.shift(-1.0, 0) * 70
    catalog = catalog_of(
        observe([pair], ORIGIN, [Visit(fwhm=0.6)], None), listed(ORIGIN), models=STAR
    )
    assert 3600 * column(catalog, "star_ra_err")[0] == pytest.approx(1.0, abs=0.1)


@pytest.mark.parametrize("artefact", ["cosmic ray", "trail", "flare", "unlisted neighbour"])
def test_only_artefacts_are_set_aside(artefact):
    rng = np.random.default_rng(5)
    extra = POINT.shift(2, 0.5) * 300 * (artefact == "unlisted neighbour")

    def star(index):
        return POINT * (2000 if artefact == "flare" and index == 2 else 200) + extra

    exposures = observe([star], ORIGIN, random_visits(rng, 6), rng)
    image = exposures[2]["image"]
    middle = len(image) // 2
    image[middle + 1, middle : middle + 3] += 40 * (artefact == "cosmic ray")
    image[middle + 1 : middle + 5] += 1.5 * (artefact == "trail")
    status = stamps_of(exposures, listed(ORIGIN))["status"].to_pylist()
    catalog, rejected = catalog_of(exposures, listed(ORIGIN)), artefact in ("cosmic ray", "trail")
    assert status == ["used"] * 5 + ["spoilt" if rejected else "used"]
    assert catalog["galaxy_flag_spoilt_stamp"][0].as_py() == rejected
    assert catalog["star_n_pixels"] == catalog["galaxy_n_pixels"]
    assert catalog["star_flag_flux_varies"][0].as_py() == (artefact == "flare")
    if rejected:
        assert abs(pulls(catalog, "star_flux_r", 200)[0]) < 3


def test_inferred_offsets_are_those_that_were_put_in():
    rng = np.random.default_rng(6)
    visits = random_visits(rng, 8, astrom_err=0.05, zeropoint_err=0.03)
    shifts, magnitudes = rng.normal(0, 0.05, (8, 2)), rng.normal(0, 0.03, 8)
    star = [lambda i: POINT.shift(*shifts[i]) * 2e4 * 10 ** (0.4 * magnitudes[i])]
    stamps = stamps_of(
        observe(star, ORIGIN, visits, rng), listed(ORIGIN), models=STAR, fit={"save_offsets": True}
    )
    found = [
        {entry["name"]: entry["value"] for entry in row} for row in stamps["offsets"].to_pylist()
    ]
    for name, true in zip(
        ("shift_west", "shift_north", "zeropoint"), (*shifts.T, magnitudes), strict=True
    ):
        np.testing.assert_allclose([row[name] for row in found], true - true.mean(), atol=0.005)


def test_photon_noise_from_the_model_leaves_faint_fluxes_unbiased():
    rng, places, sky = np.random.default_rng(7), grid(60, 9.0), 4.0
    exposures = observe([POINT * 300] * 60, places, random_visits(rng, 2), None)
    for exposure in exposures:
        counts = rng.poisson(exposure["image"].clip(0) + sky).astype(float)
        exposure.update(image=counts, sky=sky, sigma=np.sqrt(sky), gain=1.0)
    found = pulls(catalog_of(exposures, listed(places), models=STAR), "star_flux_r", 300)
    assert abs(found.mean()) < 0.4 and 0.75 < found.std() < 1.25


def test_sources_that_cannot_be_fitted_get_flagged_rows():
    rng, places = np.random.default_rng(8), np.array([[0, 0], [12, 0], [0, 12], [900, 0.0]])
    exposures = observe([POINT * 300] * 3, places[:3], [Visit(band=band) for band in "grr"], rng)
    middle = len(exposures[0]["image"]) // 2
    for exposure in exposures:
        exposure["image"][middle - 5 : middle + 6, middle + 55 : middle + 66] = np.nan
    exposures[0]["image"][middle + 35 :] = np.nan
    rows = catalog_of(exposures, listed(places), models=STAR).to_pylist()
    raised = [{k[10:] for k, v in row.items() if k.startswith("star_flag_") and v} for row in rows]
    assert raised == [set(), {"not_fitted", "masked"}, {"missing_band"}, {"not_fitted", "no_data"}]
    assert [row["star_flag"] for row in rows] == [False, True, False, True]
    assert [row["star_flux_g"] is None for row in rows] == [False, True, True, True]
    assert rows[2]["star_flux_r"] == pytest.approx(300, abs=25)
