import json

import numpy as np
import pytest
from scipy.stats import multivariate_normal, norm

from epochfit.plugin import InputError, Layout
from epochfit.shapelets import Basis, Population, TrainedBasis, galaxy_basis
from epochfit_plugins.models.shapelet import Shapelet
from epochfit_plugins.priors.broad import Broad
from epochfit_plugins.priors.colors import Colors
from epochfit_plugins.priors.constrained import Constrained
from epochfit_plugins.priors.mixture import Mixture
from epochfit_registry import validate

SMALL = galaxy_basis(Basis.from_orders([0.3, 1.0, 3.0], [0, 0, 0]))
FIXED = Broad(detail_sigma=1)
MEANS, COVARIANCES = [[0.8, 0.0], [-0.4, 0.1]], [[[0.4, 0.1], [0.1, 0.5]], [[0.9, 0.0], [0.0, 1.3]]]


def layout_of(basis, bands="g", **more):
    model = Shapelet(basis=basis)
    return Layout(model.parameters, model.flux, tuple(bands), basis=model.compound, **more)


def against_broad(prior, layout, count=40_000):
    """Draws of unit strength from the broad prior, at a flux of 100, and `prior`'s weights."""
    rng, (blocks, size) = np.random.default_rng(5), layout.shape
    shared = 0.0 if layout.per_exposure else 0.9
    draws = np.sqrt(shared) * rng.normal(size=(count, 1, size))
    draws = 100 * (draws + np.sqrt(1 - shared) * rng.normal(size=(count, blocks, size)))
    draws[..., 0] = 100
    arguments = layout, np.ones((count, 7)), draws
    return draws, np.exp(prior.log_density(*arguments) - FIXED.log_density(*arguments))


@pytest.fixture
def file(tmp_path):
    population = Population(
        weights=[0.3, 0.7],
        means=MEANS,
        covariances=COVARIANCES,
        eta_sigma=0.3,
        log_radius_mean=0.2,
        log_radius_sigma=0.4,
        basis_digest=Population.digest(SMALL),
    )
    TrainedBasis(basis=SMALL, population=population, galaxies=9).write(tmp_path / "small.json")
    return tmp_path / "small.json"


@pytest.mark.parametrize("bands", ["g", "gr"])
def test_even_and_odd_details_each_have_a_strength(bands):
    layout, prior = layout_of({"scales": [1.0], "orders": [3]}, bands), Broad()
    names = [p.name for p in prior.parameters(layout)[5:]]
    assert names == ["even_strength", "odd_strength"]
    assert len(FIXED.parameters(layout)) == len(prior.parameters(layout_of("bulge_disc"))) == 5

    here, opposite = (layout.basis.evaluate(s * np.array(0.3), s * np.array(0.7)) for s in (1, -1))
    sigma = 100 * np.where(here * opposite < 0, 0.1, 1.5)[1:]
    assert (sigma == 10).sum() == 6
    covariance = np.kron(0.9 + 0.1 * np.eye(len(bands)), np.diag(sigma**2))
    details = multivariate_normal(cov=covariance)
    draws = np.full((5, *layout.shape), 100.0)
    draws[..., 1:] = details.rvs(5, random_state=0).reshape(5, len(bands), -1)
    values = np.tile([0, 0, 0, 0, 0, np.sqrt(1.5), np.sqrt(0.1)], (5, 1))
    flux = prior.log_flux_density(layout, values, draws[..., 0])
    expected = flux + details.logpdf(draws[..., 1:].reshape(5, -1))
    np.testing.assert_allclose(prior.log_density(layout, values, draws), expected)

    stand_in = prior.stand_in(layout, values, draws[..., 0])
    precision = np.diag(stand_in.sigma[0].ravel() ** -2.0)
    precision += 0 if stand_in.precision is None else stand_in.precision[0]
    kept = np.tile(layout.flux == 0, len(bands))
    np.testing.assert_allclose(
        precision[np.ix_(kept, kept)] @ covariance, np.eye(kept.sum()), atol=1e-9
    )


def test_colours_keep_their_parameters_apart_from_the_strengths():
    settings = {"bands": ["g", "r"], "mean": [0.7], "sigma": [0.2]}
    layout, flux = layout_of("4_4_4", "gr"), np.array([100.0, 200.0])
    draws = flux[None, :, None] * np.append(1, np.full(44, 0.3))
    free, fixed = (
        prior.log_density(layout, np.pad(prior.start(layout, flux)[:1], [(0, 0), (5, 0)]), draws)
        for prior in (Colors(**settings), Colors(**settings, detail_sigma=1))
    )
    assert np.isfinite(free).all()
    assert free == pytest.approx(fixed)


def test_in_one_band_the_mixture_is_the_mixture(file):
    draws, weights = against_broad(Mixture(file=file), layout_of(file), 20)
    ratios = draws[:, 0, 1:] / 100
    parts = [multivariate_normal(m, c).pdf(ratios) for m, c in zip(MEANS, COVARIANCES, strict=True)]
    np.testing.assert_allclose(weights * norm.pdf(ratios).prod(axis=1), np.dot([0.3, 0.7], parts))


@pytest.mark.parametrize(
    "blocks", [{"bands": "g"}, {"bands": "grz"}, {"bands": "gg", "mjd": np.ones(2)}]
)
def test_both_priors_are_normalised(file, blocks):
    for prior, basis in [(Mixture(file=file), file), (Constrained(), "4_4_4")]:
        _, weights = against_broad(prior, layout_of(basis, **blocks))
        assert weights.std() > 0.2
        assert weights.mean() == pytest.approx(1, abs=0.04)


def test_the_mixtures_stand_in_has_its_second_moments(file):
    prior, layout = Mixture(file=file), layout_of(file, "gr")
    draws, weights = against_broad(prior, layout)
    details = draws[..., 1:].reshape(len(draws), -1)
    precision = prior.stand_in(layout, np.ones((1, 6)), np.full((1, 2), 100.0)).precision[0]
    covariance = np.linalg.inv(precision[np.ix_([1, 2, 4, 5], [1, 2, 4, 5])])
    np.testing.assert_allclose(details.T * weights @ details / len(draws), covariance, atol=500)


def test_a_trained_file_brings_its_prior_which_then_needs_no_file(file):
    model = validate(Shapelet, {"basis": file.name}, "model", file.parent)
    assert model.default_prior() == {"plugin": "mixture", "file": str(file)}
    layout, prior = layout_of(file), validate(Mixture, {"file": file.name}, "prior", file.parent)
    file.unlink()
    settings = json.loads(json.dumps(prior.selection()))
    settings.pop("plugin")
    assert Mixture(**settings).population == prior.population
    assert [p.sigma for p in prior.parameters(layout)[2:5]] == [0.3, 0.3, 1.0]
    sized = Mixture(**settings | {"size": True, "ellipticity": False}).parameters(layout)
    assert [(p.mean, p.sigma) for p in sized[3:5]] == [(0.0, 0.6), (0.2, 0.4)]


def test_a_mixture_refuses_another_basis_or_none(file):
    with pytest.raises(InputError, match="belongs to another basis"):
        Mixture(file=file).parameters(layout_of({"scales": [0.3, 1, 2], "orders": [0, 0, 0]}))
    with pytest.raises(InputError, match="needs a `file`"):
        validate(Mixture, {}, "prior")


def test_sheer_walls_leave_only_positive_falling_light():
    layout = layout_of("4_4_4")
    draws, weights = against_broad(Constrained(tolerance=0), layout, 600)
    points = np.outer(np.linspace(0.25, 8, 40), np.exp(2j * np.pi * np.arange(30) / 30))
    light = np.tensordot(
        draws[:, 0], layout.basis.smoothed(0.5).evaluate(points.real, points.imag), 1
    )
    darkest = light.min(axis=(1, 2)) / light.max(axis=(1, 2))
    assert darkest[weights > 0].min() > -3e-3  # between the places that are tested
    assert darkest.min() < -0.02
    assert np.diff(light[weights > 0].mean(axis=2)).max() < 1e-5 * light.max()


def test_an_inequality_of_the_users_has_its_exact_normalisation():
    prior, layout = Constrained(inequalities=[[-3, 1]], tolerance=0), layout_of("bulge_disc")
    arguments = layout, np.zeros((2, 5)), np.array([[[2.0, 8.0]], [[3.0, 7.0]]])
    ratios = np.exp(prior.log_density(*arguments) - Broad().log_density(*arguments))
    np.testing.assert_allclose(ratios, [4, 0], rtol=0.03)


@pytest.mark.parametrize(
    ("rows", "message"), [([[1]], "needs 2 numbers"), ([[-1, -1]], "leave only")]
)
def test_impossible_inequalities_are_refused(rows, message):
    with pytest.raises(InputError, match=message):
        Constrained(inequalities=rows).parameters(layout_of("bulge_disc"))
