"""The best fit of one hypothesis, with the calibrations linearised about it."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.linalg import block_diag

from epochfit.arrays import Array
from epochfit.fitting.scene import Scene
from epochfit.inference.peaks import Objective, climb, rival_peaks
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
        """Each member's part of the peak, from which another hypothesis can climb."""
        peak, parts = self.peaks[0], {}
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
    scene: Scene, hypothesis: Hypothesis, starts: Mapping[tuple[int, str], Peak]
) -> BestFit:
    """Climb on the raw pixels, then linearise and climb again until the two agree."""
    unknowns = scene.unknowns(hypothesis)
    members = unknowns.members
    posterior = Posterior(unknowns, scene.likelihood(members, (), scene.empty, coadd=True))
    present = [(member, label) for member, label in enumerate(hypothesis) if label is not None]
    peak, *rivals = _first_peaks(scene, posterior, [starts.get(key) for key in present])
    coefficients = posterior.smooth(peak.point[None]).coefficients
    poses = unknowns.poses(peak.point, coefficients[0, 0])
    about, coadd = settle(scene.stack, scene.nuisance, members, poses), True
    for attempt in range(MAX_ROUNDS):
        likelihood = scene.likelihood(members, poses, about, coadd and attempt < COADD_ROUNDS)
        posterior, start = Posterior(unknowns, likelihood), peak
        peak = climb(objective_of(posterior), peak.point, peak.covariance)
        coefficients = posterior.smooth(peak.point[None]).coefficients
        gain = float(posterior.log_likelihood(peak.point[None], coefficients)[0, 0])
        gain -= about.log_likelihood
        settled = bool(abs(gain) < TOLERANCE + 0.005 * about.misfit)
        if settled or attempt == MAX_ROUNDS - 1:
            break
        moved = unknowns.poses(peak.point, coefficients[0, 0])
        there = settle(scene.stack, scene.nuisance, members, moved, about.next_expansion)
        promised = about.log_likelihood + gain
        if likelihood.name == "coadd" and abs(there.log_likelihood - promised) > 1 + 0.5 * abs(
            gain
        ):
            coadd = False
        if (
            likelihood.name == "coadd"
            and there.log_likelihood < min(promised, about.log_likelihood) - 5
        ):
            peak = start
        else:
            poses, about = moved, there
    peaks = [peak, *(climb(objective_of(posterior), r.point, r.covariance) for r in rivals)]
    chi2 = float(about.chi2.sum()) - 2 * gain
    return BestFit(hypothesis, posterior, peaks, coefficients[0, 0], poses, about, chi2, settled)


def _first_peaks(scene: Scene, posterior: Posterior, starts: list[Peak | None]) -> list[Peak]:
    """Try each member's guesses in turn, the others held, unless it has a start; then climb."""
    unknowns, objective = posterior.unknowns, objective_of(posterior)
    point, guesses = np.zeros(unknowns.dimension), np.zeros((0, unknowns.dimension))
    for slot, start in zip(unknowns.slots, starts, strict=True):
        if start is not None:
            point[slot.dimensions] = start.point
    fresh = [slot for slot, start in zip(unknowns.slots, starts, strict=True) if start is None]
    for slot in fresh:
        first, count = slot.dimensions.start, len(slot.layout.parameters)
        if len(slot.parameters) > count:
            point = _best(objective, _prior_guesses(posterior, slot, point))
        model_guesses = slot.member.model.start(slot.member.placement.view(scene.stack))
        guesses = _replaced(unknowns, point, first, np.asarray(model_guesses, dtype=float))
        point = _best(objective, guesses)
        if len(slot.parameters) > count:
            point = _best(objective, _prior_guesses(posterior, slot, point))
            guesses[:, first + count : slot.dimensions.stop] = point[
                first + count : slot.dimensions.stop
            ]
    covariance = None
    if len(fresh) < len(starts):
        sizes = [len(slot.parameters) for slot in unknowns.slots]
        blocks = [
            s.covariance if s else 0.05**2 * np.eye(n) for s, n in zip(starts, sizes, strict=True)
        ]
        covariance = block_diag(*blocks)
    peak = climb(objective, point, covariance)
    if len(unknowns.slots) > 1 or not fresh:
        return [peak]
    if len(fresh[0].parameters) > len(fresh[0].layout.parameters):
        guesses = np.vstack([guesses, _prior_guesses(posterior, fresh[0], peak.point)])
    return rival_peaks(objective, peak, guesses, scene.empty.log_likelihood)


def _best(objective: Objective, guesses: Array) -> Array:
    return guesses[objective(guesses).argmax()]


def _replaced(unknowns: Unknowns, point: Array, first: int, values: Array) -> Array:
    """Copies of `point` whose parameters from `first` on are each row of `values`."""
    copies = np.tile(unknowns.space.to_values(point), (len(values), 1))
    copies[:, first : first + values.shape[1]] = values
    return unknowns.space.to_points(copies)


def _prior_guesses(posterior: Posterior, slot: Slot, point: Array) -> Array:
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
