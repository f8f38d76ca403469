"""What is stored of each stamp: whether it was used, its flux ratio and its offsets."""

from typing import Any

import numpy as np

from epochfit.inference.best_fit import Fit
from epochfit.inference.group import GroupResult
from epochfit.inference.search import present_in
from epochfit.likelihood.linearization import converge_offsets
from epochfit.scene.cutting import Cutout

REASONS = {
    "absent": "it is before absent_before or after absent_after",
    "bad_psf": "the PSF cannot be used here",
    "masked": "the source's core is masked, or off the image",
}


def stamp_rows(result: GroupResult, offsets: bool) -> list[dict[str, Any]]:
    """Each member's columns of the table of stamps, with the calibrations' `offsets` if asked."""
    cutout = result.cutout
    used = [] if cutout.stack is None else cutout.stack.exposures.tolist()
    count, unused = len(used) + len(cutout.dropped), [None] * len(cutout.dropped)
    rows = [
        {
            "row": row,
            "group": cutout.group.number,
            "exposure": np.array([*used, *cutout.dropped], int),
            "status": ["used"] * len(used) + list(cutout.dropped.values()),
            "flux_ratio": np.full(count, np.nan),
            "flux_ratio_err": np.full(count, np.nan),
            "offsets": [None] * count,
            "reason": _reasons(cutout, member),
        }
        for member, row in enumerate(cutout.group.rows.tolist())
    ]
    parts, outcomes = (
        (result.fitted.parts.each, result.fitted.outcomes) if result.fitted else ([], {})
    )
    for part in parts:
        own = [hypothesis for hypothesis in outcomes if part.own(hypothesis) == hypothesis]
        best = max(own, key=lambda hypothesis: outcomes[hypothesis].sampled.log_evidence)
        ratio, error = part.search.residuals(best).flux_ratios()
        for index, (member, _) in enumerate(present_in(best)):
            drawn = (
                outcomes[best].fit.linearization.members[index].is_active(part.search.problem.stack)
            )
            at = np.flatnonzero(drawn.any(axis=1))
            rows[member]["flux_ratio"][at] = ratio[at, index]
            rows[member]["flux_ratio_err"][at] = error[at, index]
        inferred = _offsets(outcomes[best].fit) if offsets else None
        for member in part.members if inferred else ():
            rows[member]["offsets"] = [*(inferred or ()), *unused]
    return rows


def _reasons(cutout: Cutout, member: int) -> list[str | None]:
    """Why each stamp, used or not, gives no point of a member's light curve."""
    used = zip(cutout.absent[:, member], cutout.has_core[:, member], strict=True)
    return [
        *(
            REASONS["absent"] if gone else None if seen else REASONS["masked"]
            for gone, seen in used
        ),
        *(cutout.artefacts.get(e, REASONS.get(status)) for e, status in cutout.dropped.items()),
    ]


def _offsets(fit: Fit) -> list[list[dict[str, Any]]]:
    """Each exposure's offsets and their errors, given the best fit."""
    linearization = converge_offsets(fit.relinearized())
    best, (local, shared) = linearization.offsets, linearization.schur_complement.variances
    each, columns = np.arange(len(linearization.stack)), []
    for mode in linearization.nuisance.named:
        at = mode.index if mode.is_shared else (each, mode.index)
        value, variance = (best.shared, shared) if mode.is_shared else (best.local, local)
        pairs = zip(mode.sigma * value[at], mode.sigma * np.sqrt(variance[at]), strict=True)
        columns.append([{"name": mode.name, "value": v, "error": e} for v, e in pairs])
    return [[column[e] for column in columns] for e in each]
