"""Fits one batch of groups, and makes their rows."""

import traceback
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from epochfit.inference.group import GroupResult, fit_group
from epochfit.inference.problem import Labels, Setup
from epochfit.inference.records import Records
from epochfit.scene.best_fits import BestFits
from epochfit.scene.cutting import Cutout, Cutter
from epochfit.scene.job import Job
from epochfit.scene.plan import Batch

# These are no source's fault, and may pass: they stop the run, which can then be resumed. A signal
# that arrives in compiled code comes out as a `SystemError`.
MACHINE_FAULTS = (MemoryError, OSError, SystemError)


@dataclass(frozen=True)
class BatchResult:
    """The rows of one output part."""

    samples: dict[str, pa.Table]
    fits: dict[str, pa.Table]
    stamps: pa.Table
    log: list[str]
    """A traceback for each fault."""


def fit_batch(job: Job, batch: Batch, scene: BestFits, quick: bool = False) -> BatchResult:
    """Fit a batch, given the `scene` of its sources and their neighbours. A source's fault gives
    it a flagged row, and never stops the others."""
    _keep_freed_memory()
    setup, records, log = Setup.of(job, scene, quick), Records(job), []
    for cutout in Cutter(job, batch.groups).cut(batch.groups):
        rows = cutout.group.rows.tolist()
        ids = [str(job.survey.sources.ids[row].as_py()) for row in rows]
        try:
            result = _fit_what_can_be(setup, cutout, [*map(job.labels, rows)], ids)
            records.add(result, ids)
        except MACHINE_FAULTS:
            raise
        except Exception:
            log.append(f"source {', '.join(ids)}:\n{traceback.format_exc()}")
            records.add(GroupResult(cutout), ids, failed=True)
            continue
        for (member, label), trace in result.failures.items():
            log.append(f"source {ids[member]}, model {label}:\n{trace}")
    return BatchResult(*records.tables(), log)


def _keep_freed_memory() -> None:
    """glibc keeps blocks up to the largest that it has freed, to a limit of 32 MB. Otherwise each
    fit's arrays would go back to the system, and cost a twentieth of the time in page faults."""
    np.empty(30 << 20, np.uint8)


def _fit_what_can_be(setup: Setup, cutout: Cutout, labels: Labels, ids: list[str]) -> GroupResult:
    """An exception costs only the models that raise it when they are fitted alone."""
    try:
        return fit_group(setup, cutout, labels, ids)
    except MACHINE_FAULTS:
        raise
    except Exception:
        failures = _failures(setup, cutout, labels, ids)
        if not failures or len(failures) == sum(map(len, labels)) > 1:
            raise
    kept = [[label for label in own if (i, label) not in failures] for i, own in enumerate(labels)]
    return replace(fit_group(setup, cutout, kept, ids), failures=failures)


def _failures(
    setup: Setup, cutout: Cutout, labels: Labels, ids: list[str]
) -> dict[tuple[int, str], str]:
    failures = {}
    for member, own in enumerate(labels):
        for label in own:
            alone = [[label] if i == member else [] for i in range(len(labels))]
            try:
                fit_group(setup, cutout, alone, ids)
            except MACHINE_FAULTS:
                raise
            except Exception:
                failures[member, label] = traceback.format_exc()
    return failures
