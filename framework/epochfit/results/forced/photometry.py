"""Measures one batch of groups, and makes its rows."""

import traceback
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
from scipy.special import log_ndtr, ndtri_exp

from epochfit.arrays import Array
from epochfit.flags import Flag
from epochfit.inference.batch import MACHINE_FAULTS
from epochfit.inference.residuals import are_large, scaled
from epochfit.interfaces.format import field
from epochfit.likelihood.member import Member
from epochfit.results.forced.amplitudes import Amplitudes, fit_amplitudes
from epochfit.results.forced.listed import ListedPoints
from epochfit.results.forced.shapes import Origin, Shapes
from epochfit.scene.cutting import GOOD_CORE, Cutout, Cutter
from epochfit.scene.job import Job
from epochfit.scene.plan import Batch

FLAGS = {
    Flag.NOT_FITTED: "The run has no samples of this source, or its fit ran away.",
    Flag.NO_DATA: "No usable pixel shows the source here.",
    Flag.FAILED: "The measurement raised an exception, which was given as a warning.",
    Flag.MASKED: "Most of the source's core is masked, saturated or off the image.",
    Flag.POOR_FIT: "The residuals are too large, in its core or over all of its group's pixels.",
    Flag.EDGE: Flag.EDGE.description,
}


def forced_schema(id_type: pa.DataType) -> pa.Schema:
    """The schema of the output."""
    real, boolean = pa.float64(), pa.bool_()
    return pa.schema(
        [
            field("id", id_type, "", "the source's id, as given"),
            field("model", pa.string(), "", "the label of the run's model; point, with no run"),
            field("band", pa.string(), "", "the band"),
            field("exposure", pa.int32(), "", "the exposure's row, from 0; null for a whole band"),
            field("mjd", real, "d", "that exposure's middle, as an MJD"),
            field("flux", real, "nJy", "the flux, which may be negative"),
            field("flux_err", real, "nJy", "its error: noise, calibrations, shape and neighbours"),
            field("flux_upper_limit", real, "nJy", "the true flux is below this, at 3σ (99.87%)"),
            field("chi2", real, "", "χ² of the residuals, over the group's pixels"),
            field("n_pixels", pa.int64(), "", "those pixels"),
            field("flag", boolean, "", "Do not trust this flux."),
            field("flag_run", boolean, "", "The run flagged this model of this source."),
            *(field(flag.column, boolean, "", words) for flag, words in FLAGS.items()),
        ]
    )


@dataclass(frozen=True, eq=False)
class Forcing:
    """All that a worker needs."""

    job: Job
    origin: Origin | ListedPoints
    per_exposure: bool
    draws: int


def force_batch(forcing: Forcing, batch: Batch) -> tuple[pa.Table, list[str]]:
    """The batch's rows, and a traceback for each fault."""
    job, ids = forcing.job, forcing.job.survey.sources.ids
    wanted = np.unique(np.concatenate([batch.rows, *(g.neighbours for g in batch.groups)]))
    shapes = forcing.origin.shapes(wanted, forcing.draws)
    records, log = [], []
    for cutout in Cutter(job, batch.groups).cut(batch.groups):
        rows = cutout.group.rows.tolist()
        try:
            found = list(_measure(forcing, cutout, shapes))
        except MACHINE_FAULTS:
            raise
        except Exception:
            log.append(f"source {ids.take(rows).to_pylist()}:\n{traceback.format_exc()}")
            found = [(row, {"band": band}, {Flag.FAILED}) for row in rows for band in job.bands]
        for row, cells, flags in found:
            suspect = row in shapes and shapes[row].suspect
            cells |= {
                "id": ids[row].as_py(),
                "model": forcing.origin.label(row) if row in shapes else None,
                "flag": suspect or any(flag.severe for flag in flags),
                "flag_run": suspect,
            }
            records.append(cells | {flag.column: flag in flags for flag in FLAGS})
    return pa.Table.from_pylist(records, forced_schema(ids.type)), log


def _measure(
    forcing: Forcing, cutout: Cutout, shapes: Mapping[int, Shapes]
) -> Iterator[tuple[int, dict[str, Any], set[Flag]]]:
    """Each output row's source, cells and flags."""
    rows, stack, exposures = cutout.group.rows.tolist(), cutout.stack, forcing.job.survey.exposures
    known = [row for row in rows if row in shapes]
    found = _amplitudes(forcing, cutout, shapes) if stack and known else None
    used = np.zeros(0, int) if stack is None else stack.exposures
    bands = np.array([exposures[number].info.band for number in used], str)
    for member, row in enumerate(rows):
        blocks: list[tuple[dict[str, Any], Array]] = [
            ({"band": band}, bands == band) for band in forcing.job.bands
        ]
        covering = sorted([*used.tolist(), *cutout.dropped])
        if row in shapes and covering and (forcing.per_exposure or shapes[row].varies):
            infos = {number: exposures[number].info for number in covering}
            blocks = [
                (
                    {"band": i.band, "exposure": n, "mjd": None if np.isnan(i.mjd) else i.mjd},
                    used == n,
                )
                for n, i in infos.items()
            ]
        shown = cutout.covers[:, member]
        for cells, chosen in blocks:
            at = np.flatnonzero(chosen & shown)
            if row not in shapes or found is None or not len(at):
                yield row, cells, {Flag.NO_DATA if row in shapes else Flag.NOT_FITTED}
            else:
                # An error that only scales a light curve is left out of its points.
                wings = 0.0 if "exposure" in cells else shapes[row].wing_error
                shares = cutout.shares[at, member]
                values, flags = _result(found, at, known.index(row), shares, wings)
                yield row, cells | values, flags


def _amplitudes(forcing: Forcing, cutout: Cutout, shapes: Mapping[int, Shapes]) -> Amplitudes:
    """Fit the group and then its neighbours, less any that the run has no samples of."""
    job, group, members, own = forcing.job, cutout.group, [], []
    neighbours = group.neighbours.tolist()
    rows = [*group.rows.tolist(), *neighbours]
    placements = [*cutout.placements, *cutout.neighbours]
    reaches = [*group.footprints[:, 0], *group.neighbour_reach]
    for row, placement, reach in zip(rows, placements, reaches, strict=True):
        if row in shapes:
            varies = forcing.per_exposure or shapes[row].varies
            members.append(Member(shapes[row].model, placement, varies))
            own.append(shapes[row])
        else:
            cutout = cutout.masked(placement, reach)
    assert cutout.stack is not None
    ids = [str(id) for id in job.survey.sources.ids.take(group.rows).to_pylist()]
    return fit_amplitudes(cutout.stack, job.config.calibrations, members, own, ids)


def upper_limit(flux: float, error: float) -> float:
    """The 3σ quantile of the posterior under a uniform prior on positive fluxes.

    Unlike flux + 3 errors, which it approaches for a detection, it is never negative.
    """
    return float(flux - error * ndtri_exp(log_ndtr(-3.0) + log_ndtr(flux / error)))


def _result(
    found: Amplitudes, at: Array, member: int, shares: Array, wing_error: float
) -> tuple[dict[str, Any], set[Flag]]:
    """One member's flux on the exposures `at`, whose pixels it has these `shares` of."""
    weights, residual = found.weights[at], found.residual[at].astype(np.float32)
    light = (found.flux[at, None] @ found.templates[at])[:, 0].astype(np.float32)
    template = found.templates[at, member].astype(np.float32)
    pulls = scaled(residual, light, weights)
    # Light outside its core still moves its flux, through the sky and the other calibrations.
    regions = template, np.ones_like(template)
    raised = {
        Flag.POOR_FIT: any(are_large(pulls, region, weights) for region in regions),
        Flag.MASKED: shares[:, 0].max() < GOOD_CORE,
        Flag.EDGE: shares[:, 2].max() > 0,
    }
    flux, variance = found.flux[at[0], member], found.variance[at[0], member]
    if not (np.isfinite(flux) and variance > 0):
        raise FloatingPointError("the model or a calibration gave NaN")
    variance += (wing_error * flux) ** 2
    cells = {
        "flux": flux,
        "flux_err": np.sqrt(variance),
        "flux_upper_limit": upper_limit(flux, np.sqrt(variance)),
        "chi2": float(np.vdot(weights * residual, residual)),
        "n_pixels": np.count_nonzero(weights),
    }
    return cells, {flag for flag, value in raised.items() if value}
