"""What is stored of a group's members under each model: their fits, flags and samples."""

import math
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from epochfit.arrays import Array
from epochfit.flags import Flag
from epochfit.inference.group import Fitted, random_numbers
from epochfit.inference.guards import has_bad_chi2, pixel_guards
from epochfit.inference.joint_draws import JointDraws, joint_draws
from epochfit.inference.light_curves import rests_on_host, scale_weights
from epochfit.inference.sampling import Regime
from epochfit.inference.search import index_in, slot_of, with_label
from epochfit.inference.shared_rows import misfit_cells, shared_cells
from epochfit.inference.thresholds import THRESHOLDS
from epochfit.interfaces.format import Description
from epochfit.interfaces.prior import Layout
from epochfit.interfaces.stack import Stack
from epochfit.interfaces.weights import effective_size, normalized
from epochfit.interfaces.wrappers import Hypothesis
from epochfit.likelihood.inner import KEPT
from epochfit.likelihood.misfit import wing_error
from epochfit.likelihood.unknowns import ParameterBlock
from epochfit.scene.cutting import GOOD_CORE, Cutout
from epochfit.scene.footprints import MARGIN

Row = dict[str, Any]


@dataclass(frozen=True, eq=False)
class _Average:
    """One member's hypotheses under one label, weighed by their evidence."""

    shares: dict[Hypothesis, float]
    log_evidence: float
    variance: float


def coverage_flags(cutout: Cutout, member: int, n_bands: int) -> set[Flag]:
    """The flags that hold whatever the model."""
    reasons, shown = set(cutout.dropped.values()), cutout.covers[:, member]
    _, radius, body = cutout.group.footprints[member]
    found = {
        Flag.BAD_PSF: "bad_psf" in reasons,
        Flag.SPOILT_STAMP: "spoilt" in reasons,
        Flag.GROUP_SPLIT: cutout.group.split,
        Flag.CALIBRATIONS_FIXED: cutout.placements[member].nominal_psf,
        Flag.NO_DATA: not shown.any(),
        Flag.MASKED: not shown.any() and "masked" in reasons,
    }
    if cutout.stack is not None and shown.any():
        bands, shares = cutout.stack.bands[shown], cutout.shares[shown, member]
        seen = set(bands.tolist())
        found[Flag.MISSING_BAND] = len(seen) < n_bands
        found[Flag.MASKED] = any(shares[bands == band, 0].max() < GOOD_CORE for band in seen)
        found[Flag.EDGE] = shares[:, 2].max() > 0
        found[Flag.TRUNCATED] = radius < 0.8 * MARGIN * body
    return {flag for flag, raised in found.items() if raised}


class MemberRows:
    """Makes the rows of one fitted group."""

    def __init__(
        self,
        result: Fitted,
        descriptions: Mapping[str, Description],
        seed: int,
        ids: Sequence[str],
    ) -> None:
        self._result, self._descriptions, self._seed, self._ids = result, descriptions, seed, ids
        self._joint: dict[Hypothesis, JointDraws] = {}

    def has(self, member: int, label: str) -> bool:
        return label in self._result.labels[member]

    def of(self, member: int, label: str) -> tuple[Row, set[Flag], list[Row]]:
        """Its cells of `fits/LABEL`, its flags, and its `samples/LABEL` by hypothesis."""
        result, part = self._result, self._result.parts.of(member)
        present, absent = self._average(member, label), self._average(member, None)
        shares = {
            h: share for h, share in present.shares.items() if share > THRESHOLDS.stored_share
        }
        samples, flags, own_shares = [], set(), Counter[Hypothesis]()
        for hypothesis, share in shares.items():
            samples.append(self._samples(hypothesis, member, share / sum(shares.values())))
            own_shares[part.own(hypothesis)] += share / sum(shares.values())  # type: ignore[assignment]
        for own, share in own_shares.items():
            flags |= self._flags(own, member) if share > THRESHOLDS.flagged_share else set()
        if rests_on_host(part.search.problem, max(shares, key=shares.__getitem__), member):
            flags.add(Flag.HOST_LEVEL)
        likeliest = own_shares.most_common(1)[0][0]
        without = part.own(max(absent.shares, key=absent.shares.__getitem__))
        best, stack = result.outcomes[likeliest], part.search.problem.stack
        sizes = [
            s**2 / effective_size(result.outcomes[h].sampled.weights) for h, s in own_shares.items()
        ]
        used = stack.weights[stack.weights > 0]
        record = {
            "n_draws": sum(len(columns["weight"]) for columns in samples),
            "log_evidence": present.log_evidence - absent.log_evidence,
            "log_evidence_err": np.sqrt(present.variance + absent.variance),
            "log_evidence_absent": absent.log_evidence
            - self._elsewhere(member)
            + 0.5 * np.log(used / (2 * np.pi)).sum(),
            "ess": 1 / sum(sizes),
            "pareto_k": None if np.isnan(best.sampled.pareto_k) else best.sampled.pareto_k,
            "chi2": best.fit.chi2,
            "n_pixels": len(used),
            "n_exposures": len(stack),
            "likelihood": best.fit.posterior.likelihood.name,
            "regime": best.regime.value,
            "stamp_radius": result.cutout.group.footprints[member, 1],
            "wing_error": self._wing_error(likeliest, member),
            **self._best(likeliest, member),
            **shared_cells(
                result, likeliest, without, member, self._descriptions[label], self._ids
            ),
            **misfit_cells(best, likeliest, member, self._descriptions[label]),
            **_image_quality(stack, result.cutout, member, self._descriptions[label].bands),
        }
        return record, flags | self._guards(likeliest, member, len(used)), samples

    def _average(self, member: int, label: str | None) -> _Average:
        result, hypotheses, log_weights, errors = self._result, [], [], []
        for hypothesis, log_prior in result.classifications[member].items():
            if hypothesis[member] != label:
                continue
            hypotheses.append(hypothesis)
            log_weights.append(log_prior)
            errors.append(0.0)
            for part in result.parts.each:
                outcome = result.outcomes.get(own := part.own(hypothesis))
                log_weights[-1] += (
                    outcome.sampled.log_evidence if outcome else part.search.score(own)
                )
                if outcome and member in part.members:
                    errors[-1] = outcome.sampled.log_evidence_err
        shares, total = normalized(np.array(log_weights))
        variance = float(np.square(shares * errors).sum())
        return _Average(dict(zip(hypotheses, shares.tolist(), strict=True)), total, variance)

    def _elsewhere(self, member: int) -> float:
        """The log evidence of the pixels of the group's other parts."""
        others = [part for part in self._result.parts.each if member not in part.members]
        return sum(part.search.score(part.search.reference) for part in others)

    def _samples(self, hypothesis: Hypothesis, member: int, share: float) -> Row:
        result, own = self._result, self._result.parts.of(member).own(hypothesis)
        if hypothesis not in self._joint:
            rng = random_numbers(self._seed, self._ids, ("joint", hypothesis))
            self._joint[hypothesis] = joint_draws(result, hypothesis, rng)
        joint, unknowns = self._joint[hypothesis], result.outcomes[own].fit.unknowns
        draws, slot = joint.draws[own], slot_of(unknowns, own, member)
        description = self._descriptions[str(hypothesis[member])]
        layout, blocks = _measured_blocks(slot, result.cutout, member)
        values = unknowns.space.to_values(draws.points)[:, slot.dimensions]
        drawn = _blocks(slot, result.outcomes[own].fit.linearization.stack, draws.coefficients)[
            :, blocks
        ]
        limit = unknowns.position_limits.get(slot.dimensions.start, np.inf)
        return {
            "hypothesis": list(self._joint).index(hypothesis),
            "draw": np.arange(len(draws)),
            "weight": joint.weights * share,
            **_by_name(description, slot, values),
            "inner_weight": np.full((len(draws), KEPT), 1 / KEPT),
            "log_prior": _log_prior(slot, layout, values, drawn)
            - np.log(-np.expm1(-0.5 * limit**2)),
            "coefficients": _in_run_bands(description, slot, drawn).reshape(len(draws), -1),
        }

    def _flags(self, own: Hypothesis, member: int) -> set[Flag]:
        outcome, search = self._result.outcomes[own], self._result.parts.of(member).search
        flags = search.residuals(own).flags(index_in(own, member)) | outcome.sampled.flags
        if not outcome.fit.converged:
            flags.add(Flag.NOT_CONVERGED)
        # In a blend, the other members may hide a hopeless model's residuals.
        if outcome.regime is Regime.HOPELESS and len(own) > 1:
            flags.add(Flag.POOR_FIT)
        return flags

    def _guards(self, own: Hypothesis, member: int, pixels: int) -> set[Flag]:
        result, search = self._result, self._result.parts.of(member).search
        place = result.cutout.placements[member], result.cutout.group.footprints[member, 0]
        flags = pixel_guards(search.residuals(own).appearance(index_in(own, member), *place))

        def freedom(hypothesis: Hypothesis) -> int:
            if hypothesis[member] is None:
                return 0
            layout = slot_of(search.fits(hypothesis)[0].unknowns, hypothesis, member).layout
            return len(layout.parameters) + math.prod(layout.shape)

        rivals = [with_label(own, member, label) for label in [*result.labels[member], None]]
        simpler = [search.chi2(rival) for rival in rivals if freedom(rival) < freedom(own)]
        if has_bad_chi2(result.outcomes[own].fit.chi2, pixels, simpler):
            flags.add(Flag.BAD_CHI2)
        return flags

    def _wing_error(self, own: Hypothesis, member: int) -> float | None:
        fit, index = self._result.outcomes[own].fit, index_in(own, member)
        settings = self._result.parts.of(member).search.problem.setup.config.fit
        if not (settings.wing_error and fit.unknowns.members[index].model.assumes_wings):
            return None
        pose = fit.unknowns.poses(fit.peak.point, fit.coefficients)[index]
        seeing = float(np.median(fit.linearization.stack.seeing))
        return wing_error(fit.unknowns.members[index], pose, seeing)

    def _best(self, own: Hypothesis, member: int) -> Row:
        fit, description = self._result.outcomes[own].fit, self._descriptions[str(own[member])]
        slot, stack = slot_of(fit.unknowns, own, member), fit.linearization.stack
        values = fit.unknowns.space.to_values(fit.peak.point[None])[:, slot.dimensions]
        blocks = _measured_blocks(slot, self._result.cutout, member)[1]
        coefficients = _blocks(slot, stack, fit.coefficients)[:, blocks]
        best = {
            "best_parameters": np.concatenate(list(_by_name(description, slot, values).values())),
            "best_coefficients": _in_run_bands(description, slot, coefficients).ravel(),
        }
        if slot.layout.per_exposure:
            best |= {name: getattr(stack, name)[blocks] for name in ("exposures", "bands", "mjd")}
            best["scale_weights"] = scale_weights(fit, index_in(own, member))[blocks]
        limit = fit.unknowns.position_limits.get(slot.dimensions.start)
        return {name: column.tolist() for name, column in best.items()} | {"position_limit": limit}


def _blocks(slot: ParameterBlock, stack: Stack, coefficients: Array) -> Array:
    """(draw, block, coefficient): a member's part of `coefficients`, with 0 where it is absent."""
    blocks = coefficients[..., slot.coefficients].reshape(-1, *slot.layout.shape)
    return blocks * slot.member.is_active(stack) if slot.layout.per_exposure else blocks


def _measured_blocks(
    slot: ParameterBlock, cutout: Cutout, member: int
) -> tuple[Layout, Array | slice]:
    """The layout that is stored, and its blocks. In a blend, a variable has coefficients even on
    stamps that show only the other members, and so it has where it is absent. Those are integrated
    out, and are no epochs."""
    layout = slot.layout
    if layout.mjd is None or cutout.stack is None:
        return layout, slice(None)
    is_active = slot.member.is_active(cutout.stack).any(axis=1)
    blocks = np.flatnonzero(cutout.has_core[:, member] & is_active)
    bands = tuple(layout.bands[block] for block in blocks)
    return replace(layout, bands=bands, mjd=layout.mjd[blocks]), blocks


def _log_prior(slot: ParameterBlock, layout: Layout, values: Array, drawn: Array) -> Array:
    """(draw, inner). With fewer bands, a prior may have fewer parameters of its own."""
    names, parameters = [p.name for p in slot.parameters], slot.prior.parameters(layout)
    values = values[:, [names.index(parameter.name) for parameter in parameters]]
    total = slot.prior.log_density(layout, values.repeat(KEPT, axis=0), drawn).reshape(-1, KEPT)
    for parameter, column in zip(parameters, values.T, strict=True):
        total += parameter.log_prior(column)[:, None]
    return total


def _by_name(description: Description, slot: ParameterBlock, values: Array) -> dict[str, Array]:
    """Every parameter of the run; NaN for one that a missing band takes from this source."""
    own = {p.name: column for p, column in zip(slot.parameters, values.T, strict=True)}
    missing = np.full(len(values), np.nan)
    return {p.name: own.get(p.name, missing) for p in description.parameters}


def _in_run_bands(description: Description, slot: ParameterBlock, drawn: Array) -> Array:
    bands = description.bands
    if slot.layout.per_exposure or slot.layout.bands == bands:
        return drawn
    spread = np.full((len(drawn), len(bands), drawn.shape[2]), np.nan)
    spread[:, [bands.index(band) for band in slot.layout.bands]] = drawn
    return spread


def _image_quality(stack: Stack, cutout: Cutout, member: int, bands: Sequence[str]) -> Row:
    rotation = cutout.placements[member].rotation
    weight = cutout.shares[:, member, 0] / (4 * np.pi * (stack.psfs.widths * stack.noise) ** 2)
    in_band = (stack.bands == np.array(bands)[:, None]) * weight
    total = in_band.sum(axis=1)
    total[total == 0] = np.nan
    moments = (rotation.T @ stack.psf_covariance @ rotation)[:, [0, 0, 1], [0, 1, 1]]
    covariance = in_band @ moments / total[:, None]
    return {"psf_covariance": covariance.ravel().tolist(), "noise": (total**-0.5).tolist()}
