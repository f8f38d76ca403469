"""What a variable's fit says of its whole curve: of its scale, and of its zero level."""

import numpy as np

from epochfit.arrays import Array
from epochfit.inference.best_fit import Fit
from epochfit.inference.problem import Problem
from epochfit.interfaces.composite import CompositeModel
from epochfit.interfaces.model import PointModel
from epochfit.interfaces.wrappers import Hypothesis
from epochfit.likelihood.nuisance import GEOMETRY


def scale_weights(fit: Fit, index: int) -> Array:
    """(exposure,): weights that measure, in a draw's departures from the mean curve, the error of
    scale that comes from the calibrations which a band's exposures share.

    A draw's scale has a variance N from the exposures' own errors, and S from the shared ones.
    Shrinking it by √(N / (N + S)) leaves N, however few the draws. Subtracting S would not.
    """
    linearization, band = fit.linearization, fit.unknowns.band
    member, weights = linearization.members[index], np.zeros(len(band))
    if member.parts:
        return weights
    slopes = linearization.derivatives[index][:, :6].astype(float)
    local, shared = (
        linearization.nuisance.local[..., GEOMETRY],
        linearization.nuisance.shared[..., GEOMETRY],
    )
    gram = (slopes * linearization.weights[:, None]) @ slopes.mT
    # What each exposure tells of the source's geometry, the first of which is ln flux.
    precision = np.linalg.solve(np.eye(6) + gram @ local.mT @ local, gram)
    of_flux = precision[:, 0, 0].clip(1e-100)
    pulls = np.vecdot(shared, precision[:, None, 0])
    known = (shared @ precision @ shared.mT).sum(axis=0) - pulls.T @ (pulls / of_flux[:, None])
    covariance = np.linalg.inv(np.eye(len(known)) + known)
    flux = linearization.poses[index].coefficients @ member.model.flux
    for own in band == np.unique(band)[:, None]:
        total = of_flux[own].sum()
        response = pulls[own].sum(axis=0) / total
        removed = 1 - (1 + total * response @ covariance @ response) ** -0.5
        np.divide(removed * of_flux / total, flux, out=weights, where=own & (flux != 0))
    return weights


def rests_on_host(problem: Problem, hypothesis: Hypothesis, member: int) -> bool:
    """Whether a variable lies on a host, in a band that has no exposure of the host alone."""
    cutout, recipes = problem.cutout, problem.setup.config.recipes
    recipe, group = recipes[str(hypothesis[member])], cutout.group
    if not recipe.sharing.per_exposure:
        return False
    alone = cutout.absent[:, member] & cutout.has_core[:, member]
    if set(problem.band[cutout.epochs[:, member]]) <= set(problem.band[alone]):
        return False
    if isinstance(recipe.model, CompositeModel):
        return len({part.sharing.per_exposure for part in recipe.model.parts}) > 1
    hosts = [
        (cutout.placements[other], group.footprints[other, 0])
        for other, label in enumerate(hypothesis)
        if other != member and label and not isinstance(recipes[label].model, PointModel)
    ]
    hosts += zip(cutout.neighbours, group.neighbour_reach, strict=True)
    here = cutout.placements[member].offset
    return any(np.linalg.norm(host.offset - here) < reach for host, reach in hosts)
