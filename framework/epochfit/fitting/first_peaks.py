"""From the models' guesses to a first peak, and any rivals, with no fiducial model yet."""

import numpy as np
from scipy.linalg import block_diag

from epochfit.arrays import Array
from epochfit.fitting.scene import Scene
from epochfit.inference.peaks import FIRST_WIDTH, climb, rival_peaks
from epochfit.inference.posterior import Posterior
from epochfit.inference.unknowns import Slot, Unknowns
from epochfit.interfaces.sampler import Peak

# The first climb ignores the calibrations, so it stops within this share of the source's ln L.
FIRST_SLACK, ROUGH_ITERATIONS = 1e-4, 20


def first_peaks(scene: Scene, posterior: Posterior, starts: list[Peak | None]) -> list[Peak]:
    """Try each member's guesses in turn, the others held, unless it has a start; then climb."""
    unknowns, objective = posterior.unknowns, posterior.objective
    point, blocks = np.zeros(unknowns.dimension), []
    for slot, start in zip(unknowns.slots, starts, strict=True):
        point[slot.dimensions] = start.point if start else 0.0
        blocks.append(start.covariance if start else FIRST_WIDTH**2 * np.eye(len(slot.parameters)))
    tried = [(point[None], objective(point[None]))] if all(starts) else []
    for slot in (slot for slot, start in zip(unknowns.slots, starts, strict=True) if not start):
        has_own = len(slot.parameters) > len(slot.layout.parameters)
        for guess in [_own_guesses, _model_guesses, _own_guesses] if has_own else [_model_guesses]:
            guesses = guess(scene, posterior, slot, point)
            tried.append((guesses, objective(guesses)))
            point = guesses[tried[-1][1].argmax()]
    floor = scene.empty.log_likelihood
    slack = 1 + FIRST_SLACK * abs(tried[-1][1].max() - floor)
    peak = climb(
        objective,
        point,
        block_diag(*blocks) if any(starts) else None,
        slack=slack,
        iterations=ROUGH_ITERATIONS,
    )
    if len(starts) > 1 or any(starts):
        return [peak]
    if has_own:
        # At the climbed position, or the slope up to it would hide the valley before a rival.
        guesses = _own_guesses(scene, posterior, unknowns.slots[0], peak.point)
        tried[-1] = guesses, objective(guesses)
    guesses, heights = (np.concatenate(arrays) for arrays in zip(*tried[-2:], strict=True))
    return rival_peaks(objective, peak, guesses, heights, floor)


def _model_guesses(scene: Scene, posterior: Posterior, slot: Slot, point: Array) -> Array:
    guesses = slot.member.model.start(slot.member.placement.view(scene.stack))
    return _replaced(posterior.unknowns, point, slot.dimensions.start, np.asarray(guesses, float))


def _replaced(unknowns: Unknowns, point: Array, first: int, values: Array) -> Array:
    """Copies of `point` whose parameters from `first` on are each row of `values`."""
    copies = np.tile(unknowns.space.to_values(point), (len(values), 1))
    copies[:, first : first + values.shape[1]] = values
    return unknowns.space.to_points(copies)


def _own_guesses(scene: Scene, posterior: Posterior, slot: Slot, point: Array) -> Array:
    """Guesses at the prior's own parameters, from the fluxes that the pixels alone suggest."""
    unknowns = posterior.unknowns
    values = unknowns.model_values(unknowns.values(point[None]))
    quadratic = posterior.likelihood.quadratic(values)
    information = quadratic.information[0, :, slot.columns]
    precision = quadratic.precision[0, :, slot.columns, slot.columns]
    shape = slot.layout.flux / np.square(slot.layout.flux).sum()
    signal, weight = information @ shape, precision @ shape @ shape
    if not slot.layout.per_exposure:
        band = unknowns.band if unknowns.own_columns else np.arange(len(signal))
        signal, weight = (np.bincount(band, sums)[slot.bands] for sums in (signal, weight))
    flux = signal / np.maximum(weight, 1e-3 * np.median(weight) + 1e-200)
    first = slot.dimensions.start + len(slot.layout.parameters)
    return _replaced(unknowns, point, first, slot.prior.start(slot.layout, flux))
