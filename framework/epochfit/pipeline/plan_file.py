"""The plan that a run keeps. Its parts are numbered by the batches, which must be found again.

The footprints are stored, as another processor might round them differently.
"""

import hashlib
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

import numpy as np

from epochfit.arrays import Array
from epochfit.interfaces.reader import Survey
from epochfit.scene.plan import Batch
from epochfit.store.writing import atomic_write
from epochfit_registry import InputError

PLAN = "plan.npz"


def write_plan(folder: Path, footprints: Array, batches: Sequence[Batch]) -> None:
    with atomic_write(folder / PLAN) as temporary, temporary.open("wb") as file:
        np.savez(file, footprints=footprints, digest=plan_digest(batches))


def read_plan(folder: Path) -> tuple[Array, str]:
    """The footprints, and the digest of the batches that they gave."""
    try:
        with (folder / PLAN).open("rb") as file, np.load(file) as saved:
            footprints = saved["footprints"]
            # In the first release a source's body was all within its reach.
            return footprints[:, [0, 1, 2 % footprints.shape[1]]], str(saved["digest"])
    except MemoryError:
        raise
    except Exception as error:
        raise InputError(f"{folder / PLAN} is missing or damaged; restore it. ({error})") from None


def possible_edits(folder: Path, survey: Survey) -> list[str]:
    """A warning for each file that is newer than the plan, and too large to compare in full.

    It is no error, since a copy of a file has a new date too.
    """
    if not (folder / PLAN).exists():
        return []
    begun = (folder / PLAN).stat().st_mtime
    return [
        f"{path}: modified since {folder.absolute()} was begun, and the input is too large to "
        "compare in full. If its pixels were edited, fit again in a new folder."
        for path in survey.sampled_files
        if path.stat().st_mtime > begun
    ]


def plan_digest(batches: Sequence[Batch]) -> str:
    """Tells these batches, as this release fits them, from any others."""
    digest = hashlib.sha256(version("epochfit").encode())
    for batch in batches:
        digest.update(np.array([len(batch.rows), *batch.rows], "<i8").tobytes())
    return digest.hexdigest()
