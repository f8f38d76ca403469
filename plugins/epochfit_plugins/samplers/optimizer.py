"""The best fit, with Laplace's errors and evidence."""

from collections.abc import Sequence

import numpy as np
from pydantic import Field

from epochfit.plugin import Flag, Peak, Sampled, Sampler, Target, normalized


class Optimizer(Sampler):
    """The best fit. It is stored as draws from the normal that matches the posterior's peak,
    with exactly its mean and covariance, so that every operator runs on it."""

    name = "optimizer"
    best_fit_only = True

    draws: int = Field(200, ge=20)
    """How many draws stand for that normal."""

    def sample(
        self,
        target: Target,
        peaks: Sequence[Peak],
        rng: np.random.Generator,
        guide: Sampled | None = None,
    ) -> Sampled:
        peak = peaks[0]
        n = len(peak.point)
        half = max((self.draws + 1) // 2, n)
        deviates = np.linalg.qr(rng.standard_normal((half, n)))[0] * np.sqrt(half)
        steps = deviates @ np.linalg.cholesky(peak.covariance).T
        draws = target.evaluate(peak.point + np.vstack([steps, -steps]), rng)
        # The same draws are an importance sample, which shows how far Laplace can be trusted.
        normal = peak.log_posterior - 0.5 * np.tile(np.square(deviates).sum(axis=1), 2)
        ratios, total = normalized(draws.log_posterior - normal)
        error = np.hypot(total - np.log(len(draws)), np.std(ratios) * np.sqrt(len(draws)))
        possible = draws[np.isfinite(draws.log_posterior)]
        flags = frozenset(() if peak.converged else [Flag.NOT_CONVERGED])
        weights = np.full(len(possible), 1 / len(possible))
        return Sampled(possible, weights, peak.log_evidence, float(error), flags=flags)
