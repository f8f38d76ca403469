"""What is stored of the errors that a source's exposures share, for `combine` and `force`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import eigh

from epochfit.arrays import Array
from epochfit.core.elimination import NEGLIGIBLE
from epochfit.core.linearization import Linearization
from epochfit.core.nuisance import LIGHT
from epochfit.core.tangent import Tangent
from epochfit.core.unknowns import Slot
from epochfit.fitting.group import Fitted
from epochfit.fitting.sampling import Outcome
from epochfit.fitting.search import slot_of
from epochfit.interfaces.format import Description
from epochfit.interfaces.sampler import Draws
from epochfit.interfaces.shared_errors import MISFIT_COLUMNS, SharedErrors
from epochfit.interfaces.wrappers import Hypothesis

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
    outcome, scene = result.outcomes[own], result.parts.of(member).search.scene
    about = outcome.fit.about
    names = about.nuisance.shared_names(about.stack.bands, ids)
    count = len(names)
    if not count or _covariance(about, count).diagonal().min() > 1 - UNCONSTRAINED:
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
        absent = _covariance(scene.empty, count), scene.empty.offsets.shared[:count, None]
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


def _points(outcome: Outcome, draws: Draws, slot: Slot, description: Description) -> Array:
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


def _covariance(about: Linearization, count: int) -> Array:
    """That of the calibrations' shared modes, which come first, given the fiducial model."""
    root = about.elimination.shared_root[:, :count]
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
        """To first order in the model's images, so that no draw touches the pixels."""
        fit, draws = outcome.fit, outcome.sampled.draws
        about, unknowns, tangent = fit.about, fit.unknowns, fit.optimum and fit.optimum.tangent
        if not tangent or tangent.about is not about:
            tangent = Tangent(about, unknowns.band)
        coupling, blocks = (
            tangent.likelihood.images.coupling[0],
            unknowns.blocks_of(draws.coefficients),
        )
        absorbed = (blocks @ coupling[:, : blocks.shape[3]]).sum(axis=1)
        absorbed -= np.einsum("esv,ev->s", about.elimination.strong, about.gram[:, LIGHT])
        values = unknowns.model_values(unknowns.values(draws.points))
        for own, slopes, pose, drawn in zip(
            tangent.coordinates, tangent.slopes, about.poses, values, strict=True
        ):
            steps = own.at(drawn) - own.at(pose.values[None])
            absorbed += (steps @ coupling[:, slopes].sum(axis=0))[:, None]
        modes = about.elimination
        root = modes.shared_root[modes.strength > NEGLIGIBLE, :count]
        means = (about.offsets.shared[:count] - absorbed @ root).reshape(-1, count)
        weights = outcome.sampled.weights.repeat(absorbed.shape[1])
        return cls(means, _covariance(about, count), weights / weights.sum())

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
