"""Turns groups' results into the rows of the stored tables."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa

from epochfit.arrays import Array
from epochfit.fitting.best_fit import BestFit
from epochfit.fitting.cutting import GOOD_CORE, Cutout
from epochfit.fitting.footprints import RIM
from epochfit.fitting.group import GroupResult, with_label
from epochfit.fitting.job import Job
from epochfit.fitting.scene import Scene
from epochfit.flags import Flag
from epochfit.inference.inner import KEPT
from epochfit.inference.unknowns import Slot
from epochfit.inference.weights import effective_size, normalized
from epochfit.interfaces.wrappers import Hypothesis
from epochfit.likelihood.linearization import settle
from epochfit.store.format import fits_schema, samples_schema, stamps_schema

# A hypothesis with less of a member's posterior than this is not stored; with more than the
# second, its flags are the member's.
MIN_SHARE, FLAG_SHARE = 1e-3, 0.05


@dataclass(frozen=True, eq=False)
class _Average:
    """One member's hypotheses under one label, weighed by their evidence."""

    shares: dict[Hypothesis, float]
    log_evidence: float
    variance: float


class Records:
    """Collects a batch's rows."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._samples: dict[str, list[dict[str, Any]]] = {label: [] for label in job.descriptions}
        self._fits: dict[str, list[dict[str, Any]]] = {label: [] for label in job.descriptions}
        self._stamps: list[dict[str, Any]] = []

    def add(self, cutout: Cutout, result: GroupResult | None, failed: bool = False) -> None:
        """Every member's rows. `result` is None if nothing was fitted, or if the fit `failed`."""
        cutout = result.scene.cutout if result else cutout
        samples, fits = [], []
        for member, row in enumerate(cutout.group.rows.tolist()):
            base, common = self._identity(cutout, member), self._coverage(cutout, member)
            for label in self._job.descriptions:
                record, flags = dict(base), set(common)
                if failed or (result and (member, label) in result.failures):
                    flags |= {Flag.FAILED} if label in self._job.labels(row) else set()
                elif result and result.outcomes and label in result.labels[member]:
                    samples += self._fitted(result, member, label, record, flags)
                flags |= set() if record["n_draws"] else {Flag.NOT_FITTED}
                fits.append((label, record | {flag.column: flag in flags for flag in Flag}))
        stamps = _stamp_rows(cutout, result, self._job.config.fit.save_offsets)
        # Nothing is kept until all of it is known, so an exception leaves no partial source.
        for tables, rows in ((self._samples, samples), (self._fits, fits)):
            for label, record in rows:
                tables[label].append(record)
        self._stamps += stamps

    def tables(self) -> tuple[dict[str, pa.Table], dict[str, pa.Table], pa.Table]:
        """The samples and the fits, by label, and the stamps."""
        ids, samples, fits = self._job.survey.sources.ids, {}, {}
        for label, description in self._job.descriptions.items():
            samples[label] = _table(
                samples_schema(description, ids.type), self._samples[label], ids
            )
            rows = [record | {"id": ids[record["row"]].as_py()} for record in self._fits[label]]
            fits[label] = pa.Table.from_pylist(rows, fits_schema(description, ids.type))
        return samples, fits, _table(stamps_schema(ids.type), self._stamps, ids)

    def _identity(self, cutout: Cutout, member: int) -> dict[str, Any]:
        sources, row = self._job.survey.sources, int(cutout.group.rows[member])
        axes = ("ra", "dec") if sources.pixel_scale is None else ("x", "y")
        epoch = cutout.placements[member].epoch
        return {
            "row": row,
            "group": cutout.group.number,
            "n_draws": 0,
            "epoch": epoch if np.isfinite(epoch) else None,
            **{f"listed_{axis}": sources.positions[row, i] for i, axis in enumerate(axes)},
        }

    def _coverage(self, cutout: Cutout, member: int) -> set[Flag]:
        """The flags that hold whatever the model."""
        reasons, shown = set(cutout.dropped.values()), cutout.shows[:, member]
        reach, radius = cutout.group.footprints[member]
        found = {
            Flag.BAD_PSF: "bad_psf" in reasons,
            Flag.SPOILT_STAMP: "spoilt" in reasons,
            Flag.GROUP_SPLIT: cutout.group.split,
            Flag.NO_DATA: not shown.any(),
            Flag.MASKED: not shown.any() and "masked" in reasons,
        }
        if cutout.stack is not None and shown.any():
            bands, shares = cutout.stack.bands[shown], cutout.shares[shown, member]
            seen = set(bands.tolist())
            found[Flag.MISSING_BAND] = len(seen) < len(self._job.bands)
            found[Flag.MASKED] = any(shares[bands == band, 0].max() < GOOD_CORE for band in seen)
            found[Flag.EDGE] = shares[:, 2].max() > 0
            found[Flag.TRUNCATED] = radius < 0.8 * RIM * reach
        return {flag for flag, raised in found.items() if raised}

    def _fitted(
        self, result: GroupResult, member: int, label: str, record: dict[str, Any], flags: set[Flag]
    ) -> list[tuple[str, dict[str, Any]]]:
        """Fill in `record` and `flags`, and return the samples, one entry a hypothesis."""
        scene, numbers = result.scene, list(result.outcomes)
        present, absent = _average(result, member, label), _average(result, member, None)
        shares = {h: share for h, share in present.shares.items() if share > MIN_SHARE}
        samples = []
        for hypothesis, share in shares.items():
            outcome = result.outcomes[hypothesis]
            fit, draws, slot = outcome.fit, outcome.sampled.draws, outcome.fit.slot(member)
            values = fit.unknowns.space.to_values(draws.points)[:, slot.dimensions]
            drawn = draws.coefficients[..., slot.coefficients].reshape(-1, *slot.layout.shape)
            log_prior = slot.prior.log_density(slot.layout, np.repeat(values, KEPT, axis=0), drawn)
            log_prior = log_prior.reshape(len(draws), KEPT)
            for parameter, column in zip(slot.parameters, values.T, strict=True):
                log_prior += parameter.log_prior(column)[:, None]
            columns = {
                "row": record["row"],
                "group": record["group"],
                "hypothesis": numbers.index(hypothesis),
                "draw": np.arange(len(draws)),
                "weight": outcome.sampled.weights * share / sum(shares.values()),
                **self._by_name(label, slot, values),
                "inner_weight": np.full((len(draws), KEPT), 1 / KEPT),
                "log_prior": log_prior,
                "coefficients": self._in_run_bands(slot, drawn).reshape(len(draws), -1),
            }
            samples.append((label, columns))
            if share > FLAG_SHARE:
                flags |= outcome.sampled.flags | result.residuals[hypothesis].flags(member)
                flags |= set() if fit.converged else {Flag.NOT_CONVERGED}
        weights = np.concatenate([columns["weight"] for _, columns in samples])
        best = result.outcomes[max(shares, key=shares.__getitem__)]
        used = scene.stack.weights[scene.stack.weights > 0]
        record |= {
            "n_draws": len(weights),
            "log_evidence": present.log_evidence - absent.log_evidence,
            "log_evidence_err": np.sqrt(present.variance + absent.variance),
            "log_evidence_absent": absent.log_evidence + 0.5 * np.log(used / (2 * np.pi)).sum(),
            "ess": effective_size(weights),
            "pareto_k": None if np.isnan(best.sampled.pareto_k) else best.sampled.pareto_k,
            "chi2": best.fit.chi2,
            "n_pixels": len(used),
            "n_exposures": len(scene.stack),
            "likelihood": best.likelihood,
            "stamp_radius": scene.cutout.group.footprints[member, 1],
            **self._best(scene, best.fit, member, label),
            **_image_quality(scene, member),
        }
        return samples

    def _best(self, scene: Scene, fit: BestFit, member: int, label: str) -> dict[str, Any]:
        slot, stack = fit.slot(member), scene.stack
        values = fit.unknowns.space.to_values(fit.peaks[0].point[None])[:, slot.dimensions]
        coefficients = fit.coefficients[slot.coefficients].reshape(1, *slot.layout.shape)
        best = {
            "best_parameters": np.concatenate(list(self._by_name(label, slot, values).values())),
            "best_coefficients": self._in_run_bands(slot, coefficients).ravel(),
        }
        if slot.layout.per_exposure:
            best |= {"exposures": stack.exposures, "bands": stack.bands, "mjd": stack.mjd}
        return {name: column.tolist() for name, column in best.items()}

    def _by_name(self, label: str, slot: Slot, values: Array) -> dict[str, Array]:
        """Every parameter of the run; NaN for one that a missing band takes from this source."""
        own = {p.name: column for p, column in zip(slot.parameters, values.T, strict=True)}
        names = (parameter.name for parameter in self._job.descriptions[label].parameters)
        return {name: own.get(name, np.full(len(values), np.nan)) for name in names}

    def _in_run_bands(self, slot: Slot, drawn: Array) -> Array:
        if slot.layout.per_exposure:
            return drawn
        bands = self._job.bands
        spread = np.full((len(drawn), len(bands), drawn.shape[2]), np.nan)
        spread[:, [bands.index(band) for band in slot.layout.bands]] = drawn
        return spread


def _average(result: GroupResult, member: int, label: str | None) -> _Average:
    hypotheses, log_weights, errors = [], [], []
    for account, log_prior in result.accounts[member].items():
        hypotheses.append(hypothesis := with_label(account, member, label))
        if any(hypothesis):
            sampled = result.outcomes[hypothesis].sampled
            log_weights.append(log_prior + sampled.log_evidence)
            errors.append(sampled.log_evidence_err)
        else:
            log_weights.append(log_prior + result.scene.empty.log_likelihood)
            errors.append(0.0)
    shares, total = normalized(np.array(log_weights))
    variance = float(np.square(shares * errors).sum())
    return _Average(dict(zip(hypotheses, shares.tolist(), strict=True)), total, variance)


def _image_quality(scene: Scene, member: int) -> dict[str, list[float]]:
    stack, rotation = scene.stack, scene.cutout.placements[member].rotation
    weight = scene.cutout.shares[:, member, 0] / (
        4 * np.pi * (stack.psfs.widths * stack.noise) ** 2
    )
    in_band = (stack.bands == np.array(scene.job.bands)[:, None]) * weight
    total = in_band.sum(axis=1)
    total[total == 0] = np.nan
    moments = (rotation.T @ stack.psf_covariance @ rotation)[:, [0, 0, 1], [0, 1, 1]]
    covariance = in_band @ moments / total[:, None]
    return {"psf_covariance": covariance.ravel().tolist(), "noise": (total**-0.5).tolist()}


def _stamp_rows(cutout: Cutout, result: GroupResult | None, offsets: bool) -> list[dict[str, Any]]:
    used = [] if cutout.stack is None else cutout.stack.exposures.tolist()
    count, members = len(used) + len(cutout.dropped), len(cutout.placements)
    ratios = np.full((2, count, members), np.nan)
    inferred: list[Any] = [None] * count
    if result and result.outcomes:
        best = max(result.outcomes, key=lambda h: result.outcomes[h].sampled.log_evidence)
        present = [member for member, label in enumerate(best) if label is not None]
        ratios[:, : len(used), present] = result.residuals[best].flux_ratios()
        if offsets:
            inferred[: len(used)] = _offsets(result.scene, result.outcomes[best].fit)
    shared = {
        "group": cutout.group.number,
        "exposure": np.array([*used, *cutout.dropped], int),
        "status": ["used"] * len(used) + list(cutout.dropped.values()),
        "offsets": inferred,
    }
    return [
        {"row": row, "flux_ratio": ratios[0, :, i], "flux_ratio_err": ratios[1, :, i], **shared}
        for i, row in enumerate(cutout.group.rows.tolist())
    ]


def _offsets(scene: Scene, fit: BestFit) -> list[list[dict[str, Any]]]:
    """Each exposure's offsets and their errors, given the best fit."""
    poses, names = fit.unknowns.poses(fit.peaks[0].point, fit.coefficients), scene.nuisance.names
    start = fit.about.next_expansion
    about = settle(scene.stack, scene.nuisance, fit.unknowns.members, poses, start)
    values = about.nuisance.sigma * about.offsets[:, : len(names)]
    errors = about.nuisance.sigma * np.sqrt(np.einsum("eii->ei", about.covariance))[:, : len(names)]
    return [
        [{"name": n, "value": v, "error": e} for n, v, e in zip(names, *own, strict=True)]
        for own in zip(values.tolist(), errors.tolist(), strict=True)
    ]


def _table(schema: pa.Schema, parts: Sequence[dict[str, Any]], ids: pa.Array) -> pa.Table:
    """Each part is some rows of one source: scalars, lists, or arrays that lead with the row."""
    if not parts:
        return schema.empty_table()
    sizes = [len(part["weight" if "weight" in part else "exposure"]) for part in parts]
    columns = [ids.take(np.repeat([part["row"] for part in parts], sizes))]
    for column in list(schema)[1:]:
        values = [part[column.name] for part in parts]
        if isinstance(values[0], list):
            columns.append(pa.array([item for own in values for item in own], column.type))
        elif np.ndim(values[0]) == 2:
            lengths = np.repeat([own.shape[1] for own in values], sizes)
            flat = np.concatenate([own.ravel() for own in values], dtype=np.float32)
            columns.append(pa.ListArray.from_arrays(np.append(0, np.cumsum(lengths)), flat))
        else:
            flat = np.concatenate(values) if np.ndim(values[0]) else np.repeat(values, sizes)
            flat = flat.astype(column.type.to_pandas_dtype())
            columns.append(pa.array(flat, from_pandas=True))
    return pa.Table.from_arrays(columns, schema=schema)
