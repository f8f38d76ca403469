"""What is stored of the errors that a source's exposures share, for `combine` and `force`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import eigh

from epochfit.arrays import Array
from epochfit.inference.group import Fitted
from epochfit.inference.sampling import Outcome
from epochfit.inference.search import slot_of
from epochfit.interfaces.format import Description
from epochfit.interfaces.sampler import Draws
from epochfit.interfaces.shared_errors import MISFIT_COLUMNS, SharedErrors
from epochfit.interfaces.wrappers import Hypothesis
from epochfit.likelihood.coadd import CoaddLikelihood
from epochfit.likelihood.linearization import Linearization
from epochfit.likelihood.nuisance import LIGHT
from epochfit.likelihood.schur_complement import NEGLIGIBLE
from epochfit.likelihood.unknowns import ParameterBlock

# Where the data take less than this share of each error's variance, counting it twice changes
# no error bar by as much as 1%.
UNCONSTRAINED = 0.03
# The most by which Monte Carlo noise raises a variance: 3σ, for 200 effective draws.
WIDEST = 1.3


def shared_cells(
    result: Fitted,
    own: Hypothesis,
    without: Hypothesis,
    member: int,
    description: Description,
    ids: Sequence[str],
) -> dict[str, Any]:
    """One member's cells of `fits/LABEL`, under its part's likeliest hypotheses with it (`own`)
    and `without` it."""
    outcome, problem = result.outcomes[own], result.parts.of(member).search.problem
    linearization = outcome.fit.linearization
    names = linearization.nuisance.shared_names(linearization.stack.bands, ids)
    count = len(names)
    if not count or _covariance(linearization, count).diagonal().min() > 1 - UNCONSTRAINED:
        return {}
    slot = slot_of(outcome.fit.unknowns, own, member)
    points = _points(outcome, outcome.sampled.draws, slot, description)
    columns = np.flatnonzero(np.append(True, present := ~np.isnan(points[0])))
    points, size = points[:, present], 1 + len(present)
    covariance, found = _Drawn.of(outcome, count).given(points)
    terms = np.zeros((count, size))
    terms[:, columns] = found
    if any(without):
        drawn = _Drawn.of(result.outcomes[without], count)
        absent = drawn.given(np.zeros((len(drawn.means), 0)))
    else:
        absent = _covariance(problem.empty, count), problem.empty.offsets.shared[:count, None]
    return {
        "shared_errors": list(names),
        "shared_if_present": SharedErrors(names, covariance, terms).flat,
        "shared_if_absent": SharedErrors(names, *absent).flat,
    }


def misfit_cells(
    outcome: Outcome, own: Hypothesis, member: int, description: Description
) -> dict[str, Any]:
    """The error that a galaxy's misfit added to one member's draws. More exposures share it."""
    if outcome.unwidened is None or description.per_exposure:
        return {}
    slot = slot_of(outcome.fit.unknowns, own, member)
    after, before = (
        _points(outcome, draws, slot, description)
        for draws in (outcome.sampled.draws, outcome.unwidened)
    )
    weights = outcome.sampled.weights.repeat(outcome.unwidened.coefficients.shape[1])
    steps = np.nan_to_num(after - before) * np.sqrt(weights / weights.sum())[:, None]
    modes = np.split(np.linalg.qr(steps, mode="r"), [description.n_model_parameters], axis=1)
    return {name: part.ravel().tolist() for name, part in zip(MISFIT_COLUMNS, modes, strict=True)}


def _points(
    outcome: Outcome, draws: Draws, slot: ParameterBlock, description: Description
) -> Array:
    """(draw × inner, x): the model's parameters and, unless it is variable, its coefficients in the
    run's bands; NaN for a missing band."""
    values = outcome.fit.unknowns.space.to_values(draws.points)[:, slot.dimensions]
    points = values[:, : description.n_model_parameters].repeat(draws.coefficients.shape[1], axis=0)
    if description.per_exposure:
        return points
    blocks = np.full((len(points), len(description.bands), len(description.flux)), np.nan)
    places = [description.bands.index(band) for band in slot.layout.bands]
    blocks[:, places] = draws.coefficients[..., slot.coefficients].reshape(-1, *slot.layout.shape)
    return np.hstack([points, blocks.reshape(len(points), -1)])


def _covariance(linearization: Linearization, count: int) -> Array:
    """That of the calibrations' shared modes, which come first, given the fiducial model."""
    root = linearization.schur_complement.shared_root[:, :count]
    return root.T @ root


@dataclass(frozen=True, eq=False)
class _Drawn:
    """The errors' posterior on each draw of a hypothesis."""

    means: Array
    """(draw, error)."""
    covariance: Array
    weights: Array

    @classmethod
    def of(cls, outcome: Outcome, count: int) -> "_Drawn":
        fit, weights = outcome.fit, outcome.sampled.weights
        linearization, likelihood, unknowns = (
            fit.linearization,
            fit.posterior.likelihood,
            fit.unknowns,
        )
        draws = outcome.sampled.draws
        values, blocks = (
            unknowns.model_values(unknowns.values(draws.points)),
            unknowns.blocks_of(draws.coefficients),
        )
        if isinstance(likelihood, CoaddLikelihood):
            linearization = likelihood.coadd.linearization
            absorbed = likelihood.quadratic(values).absorbed(blocks)
        else:
            linearized = fit.linear_model()[0]
            linearization, absorbed = linearized.linearization, linearized.absorbed(values, blocks)
        absorbed -= np.einsum(
            "esv,ev->s", linearization.schur_complement.strong, linearization.gram[:, LIGHT]
        )
        modes = linearization.schur_complement
        root = modes.shared_root[modes.strength > NEGLIGIBLE, :count]
        means = (linearization.offsets.shared[:count] - absorbed @ root).reshape(-1, count)
        weights = weights.repeat(absorbed.shape[1])
        return cls(means, _covariance(linearization, count), weights / weights.sum())

    def given(self, points: Array) -> tuple[Array, Array]:
        """The covariance and terms of `SharedErrors`, by regression on `points` (draw, x).

        What that leaves, such as the other members' effect, counts as uncertainty.
        """
        centre, mean = self.weights @ points, self.weights @ self.means
        root = np.sqrt(self.weights)[:, None]
        design, targets = root * (points - centre), root * (self.means - mean)
        scales = np.linalg.norm(design, axis=0) + 1e-100
        slopes = np.linalg.lstsq(design / scales, targets, rcond=1e-6)[0] / scales[:, None]
        explained = design @ slopes
        covariance = self.covariance + (targets - explained).T @ (targets - explained)
        # The data cannot widen a prior, but first order can seem to, far from the best fit.
        variances, axes = np.linalg.eigh(covariance)
        variances = np.minimum(variances, 1.0)
        room = axes * (1 + 1e-6 - variances) @ axes.T
        shares, directions = eigh(explained.T @ explained, room)
        kept = np.maximum(shares / WIDEST, 1.0) ** -0.5
        slopes = slopes @ (directions * kept) @ directions.T @ room
        return axes * variances @ axes.T, np.vstack([mean - centre @ slopes, slopes]).T
