"""The samplers on targets whose evidence and moments are known."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import pytest
from scipy.stats import multivariate_normal, norm

from epochfit.likelihood.peaks import newton_peak, secondary_mode_guesses
from epochfit.plugin import Draws, Flag, Peak, effective_size
from epochfit_plugins.samplers.importance import Importance
from epochfit_plugins.samplers.optimizer import Optimizer


@dataclass
class Known:
    log_density: object

    def evaluate(self, points, rng):
        return Draws(points, self.log_density(points), np.zeros((len(points), 2, 1)))


def banana(points, bend=0.6, width=0.1):
    x, y, z = points.T
    return norm.logpdf(x, 0, 0.5) + norm.logpdf(y, bend * x**2, width) + norm.logpdf(z, 1, 0.01)


def funnel(points):
    return norm.logpdf(points[:, 0], -1, 0.5) + norm.logpdf(
        points[:, 1], 0, 0.3 * np.exp(points[:, 0] * 2)
    )


def two_modes(points):
    left, right = (multivariate_normal([x, 0.3], 0.1**2).logpdf(points) for x in (-1.2, 1.2))
    return np.logaddexp(left + np.log(0.3), right + np.log(0.7))


@pytest.mark.parametrize(
    ("density", "start", "mean"), [(banana, [0.3] * 3, 0), (funnel, [0.1] * 2, -1)]
)
def test_evidence_and_its_error_on_curved_targets(density, start, mean):
    peaks = [newton_peak(density, np.array(start))]
    runs = [Importance().sample(Known(density), peaks, np.random.default_rng(s)) for s in range(24)]
    evidence, error = np.transpose([(run.log_evidence, run.log_evidence_err) for run in runs])
    assert abs(evidence.mean()) < 0.04
    assert 0.6 < evidence.std() / error.mean() < 1.6
    assert np.mean([run.weights @ run.draws.points[:, 0] for run in runs]) == pytest.approx(
        mean, abs=0.03
    )
    assert all(effective_size(run.weights) >= 200 and not run.flags for run in runs)


def test_a_ridge_that_bends_by_25_widths_loses_little_of_its_evidence():
    """Its far ends are missed, so the stated error is too small here; the docs say so."""
    density = partial(banana, bend=2.0, width=0.08)
    peaks = [newton_peak(density, np.full(3, 0.3))]
    runs = [Importance().sample(Known(density), peaks, np.random.default_rng(s)) for s in range(12)]
    assert abs(np.mean([run.log_evidence for run in runs])) < 0.15


def test_a_mild_banana_keeps_its_evidence_and_variances_over_many_seeds():
    """A round that misses its tails looks efficient, and must not be kept for that."""

    def density(points):
        x = 10 * points
        x[:, 1] -= 0.5 * (x[:, 0] ** 2 - 1)
        return (norm.logpdf(x) + np.log(10)).sum(axis=1)

    peaks, seeds = [newton_peak(density, np.full(5, 0.03))], map(np.random.default_rng, range(150))
    runs = [Importance().sample(Known(density), peaks, rng) for rng in seeds]
    assert np.exp([run.log_evidence for run in runs]).mean() == pytest.approx(1, abs=0.01)
    variances = np.mean([run.weights @ (10 * run.draws.points) ** 2 for run in runs], axis=0)
    np.testing.assert_allclose(variances, [1, 1.5, 1, 1, 1], rtol=0.05)


def test_a_target_that_is_zero_in_places():
    def half(points):
        return np.where(points[:, 2] > 1, banana(points) + np.log(2), -np.inf)

    peaks = [newton_peak(banana, np.full(3, 0.3))]
    result = Importance().sample(Known(half), peaks, np.random.default_rng(0))
    assert not result.flags and (result.draws.points[:, 2] > 1).all()
    assert result.log_evidence == pytest.approx(0, abs=0.15)


def test_both_of_two_modes_are_found_and_weighed():
    guesses = np.reshape(np.meshgrid(*[np.linspace(-2, 2, 9)] * 2), (2, -1)).T
    first = newton_peak(two_modes, np.array([1.0, 0.5]))
    peaks = [first]
    for guess in secondary_mode_guesses(two_modes, peaks, guesses, two_modes(guesses), -50.0):
        peaks.append(newton_peak(two_modes, guess, first.covariance))
    result = Importance(ess=2000).sample(Known(two_modes), peaks, np.random.default_rng(0))
    assert len(peaks) == 2
    assert result.weights[result.draws.points[:, 0] > 0].sum() == pytest.approx(0.7, abs=0.04)


def test_tempering_recovers_from_a_wrong_peak():
    target = multivariate_normal(np.full(5, 0.4), 0.01**2)
    wrong = Peak(np.zeros(5), 0.2**2 * np.eye(5), 0.0)
    result = Importance().sample(Known(target.logpdf), [wrong], np.random.default_rng(0))
    assert not result.flags
    assert result.log_evidence == pytest.approx(0, abs=0.15)


def test_a_budget_that_is_too_small_is_flagged():
    target = multivariate_normal(np.full(5, 0.4), 0.01**2)
    wrong = Peak(np.zeros(5), np.eye(5), 0.0)
    result = Importance(max_draws=400).sample(
        Known(target.logpdf), [wrong], np.random.default_rng(0)
    )
    assert {Flag.LOW_ESS, Flag.HEAVY_TAILS} <= result.flags


def test_the_optimizer_is_exact_on_a_normal():
    target = multivariate_normal([0.3, -0.2], [[0.01, 0.012], [0.012, 0.04]])
    peak = newton_peak(target.logpdf, np.zeros(2))
    result = Optimizer().sample(Known(target.logpdf), [peak], np.random.default_rng(0))
    np.testing.assert_allclose(result.draws.points.mean(axis=0), target.mean, atol=1e-8)
    np.testing.assert_allclose(np.cov(result.draws.points.T, bias=True), target.cov, atol=1e-8)
    assert result.log_evidence == pytest.approx(0, abs=1e-6)


def test_the_climb_sees_through_an_objective_that_jitters():
    rng, width = np.random.default_rng(0), 0.01

    def jittery(points):
        return -0.5 * np.square((points - 0.3) / width).sum(axis=1) + rng.normal(
            0, 0.3, len(points)
        )

    peaks = [newton_peak(jittery, np.full(3, 0.35)) for _ in range(20)]
    assert all(peak.converged for peak in peaks)
    assert np.median([np.abs(peak.point - 0.3).max() for peak in peaks]) < 0.5 * width
    errors = [np.abs(np.log(np.linalg.eigvalsh(p.covariance) / width**2)).max() for p in peaks]
    assert np.median(errors) < 0.5
