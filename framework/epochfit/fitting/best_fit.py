"""The best fit of one hypothesis, with the calibrations linearised about it."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from epochfit.arrays import Array
from epochfit.fitting.scene import Scene
from epochfit.inference.peaks import FIRST_WIDTH, Objective, climb, rival_peaks
from epochfit.inference.posterior import Posterior
from epochfit.inference.unknowns import Slot, Unknowns
from epochfit.interfaces.sampler import Peak
from epochfit.interfaces.wrappers import Hypothesis
from epochfit.likelihood.linearization import Linearization, settle
from epochfit.likelihood.member import Pose

# The fiducial model is good once the best fit lies within this change in ln L: what was held
# fixed is right to a few per cent, so errs by a few per cent of that.
TOLERANCE = 2.0
MAX_ROUNDS = 10
# The first climb ignores the calibrations, so it stops within this share of the source's ln L.
FIRST_SLACK, ROUGH_ITERATIONS = 1e-4, 20
# Where the coadd's curvature is poor, as its broken promises or slow rounds show, the rest are
# on the exposures.
COADD_ROUNDS = 4


@dataclass(frozen=True, eq=False)
class BestFit:
    """A hypothesis, ready to be sampled."""

    hypothesis: Hypothesis
    posterior: Posterior
    peaks: list[Peak]
    coefficients: Array
    """Those at the highest peak."""
    poses: list[Pose]
    """The fiducial model."""
    about: Linearization
    chi2: float
    converged: bool

    @property
    def unknowns(self) -> Unknowns:
        return self.posterior.unknowns

    def slot(self, member: int) -> Slot:
        """The slot of one of the group's members, which must be present."""
        return self.unknowns.slots[sum(label is not None for label in self.hypothesis[:member])]

    def starts(self) -> dict[tuple[int, str], Peak]:
        """Each member's part of the peak, from which another hypothesis can climb.

        A lone member has none: it starts afresh, so that it finds its rival peaks.
        """
        peak, parts = self.peaks[0], {}
        if len(self.hypothesis) == 1:
            return {}
        precision = np.linalg.inv(peak.covariance)
        for member, label in enumerate(self.hypothesis):
            if label is not None:
                own = self.slot(member).dimensions
                parts[member, label] = Peak(
                    peak.point[own], np.linalg.inv(precision[own, own]), 0.0
                )
        return parts


def objective_of(posterior: Posterior) -> Objective:
    return lambda points: posterior.smooth(points).log_posterior


def find_best_fit(
    scene: Scene,
    hypothesis: Hypothesis,
    starts: Mapping[tuple[int, str], Peak],
    *,
    least_misfit: float = np.inf,
    rounds: int = MAX_ROUNDS,
) -> BestFit:
    """Climb on the raw pixels, then linearise and climb again until the two agree.

    `least_misfit` is that of the best rival. A fit that is far worse is left rough.
    """
    unknowns = scene.unknowns(hypothesis)
    members = unknowns.members
    posterior = Posterior(unknowns, scene.likelihood(members, (), scene.empty, coadd=True))
    present = [(member, label) for member, label in enumerate(hypothesis) if label is not None]
    peak, *rivals = _first_peaks(scene, posterior, [starts.get(key) for key in present])
    poses = unknowns.poses(peak.point, posterior.median(peak.point)[0])
    settled_at = partial(settle, scene.stack, scene.nuisance, members, least_misfit=least_misfit)
    about, coadd = settled_at(poses), True
    for attempt in range(rounds):
        likelihood = scene.likelihood(members, poses, about, coadd and attempt < COADD_ROUNDS)
        posterior, start, slack = Posterior(unknowns, likelihood), peak, about.slack(least_misfit)
        peak = climb(
            objective_of(posterior),
            peak.point,
            peak.covariance,
            slack=slack,
            iterations=ROUGH_ITERATIONS,
        )
        coefficients, promised = posterior.median(peak.point)
        gain = promised - about.log_likelihood
        settled = bool(abs(gain) < TOLERANCE + 5 * slack)
        if settled or attempt == rounds - 1:
            break
        moved = unknowns.poses(peak.point, coefficients)
        there = settled_at(moved, about.next_expansion)
        coadd &= abs(there.log_likelihood - promised) < 1 + 0.5 * abs(gain)
        if likelihood.name == "coadd" and not coadd and there.log_likelihood < about.log_likelihood:
            peak = start
        else:
            poses, about = moved, there
    peaks = [peak, *(climb(objective_of(posterior), r.point, r.covariance) for r in rivals)]
    chi2 = float(about.chi2.sum()) - 2 * gain
    return BestFit(hypothesis, posterior, peaks, coefficients, poses, about, chi2, settled)


def _first_peaks(scene: Scene, posterior: Posterior, starts: list[Peak | None]) -> list[Peak]:
    """Try each member's guesses in turn, the others held, unless it has a start; then climb."""
    unknowns, objective = posterior.unknowns, objective_of(posterior)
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
