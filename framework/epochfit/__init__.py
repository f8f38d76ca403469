"""Posterior samples and evidence for stars and galaxies, from all exposures at once."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from epochfit.analysis.posteriors import Posteriors
    from epochfit.forced import force
    from epochfit.pipeline.runner import check, run
    from epochfit.pipeline.workers import WorkerError
    from epochfit.shear import PopulationShear, population_shear
    from epochfit.store.run import Run, open_run
    from epochfit.training import train
    from epochfit_registry import InputError

__all__ = [
    "InputError",
    "PopulationShear",
    "Posteriors",
    "Run",
    "WorkerError",
    "check",
    "force",
    "open_run",
    "population_shear",
    "run",
    "train",
]

# Names load on first use, so that the command line starts without numba or astropy.
_HOMES = {
    "InputError": "epochfit_registry",
    "Posteriors": "epochfit.analysis.posteriors",
    "WorkerError": "epochfit.pipeline.workers",
    "PopulationShear": "epochfit.shear",
    "population_shear": "epochfit.shear",
    "force": "epochfit.forced",
    "train": "epochfit.training",
    "Run": "epochfit.store.run",
    "check": "epochfit.pipeline.runner",
    "open_run": "epochfit.store.run",
    "run": "epochfit.pipeline.runner",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'epochfit' has no attribute '{name}'")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return list(__all__)
