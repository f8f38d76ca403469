"""`check`, and the part of the contract that every kind of plugin shares."""

import json
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from epochfit.interfaces.calibration import Calibration
from epochfit.interfaces.detector import Detector
from epochfit.interfaces.estimators import NoiseEstimator, PsfEstimator, SkyEstimator
from epochfit.interfaces.instrument import Instrument
from epochfit.interfaces.model import Model
from epochfit.interfaces.operator import Operator
from epochfit.interfaces.prior import Prior
from epochfit.interfaces.reader import Reader
from epochfit.interfaces.sampler import Sampler
from epochfit.interfaces.wrappers import Grouping, Sharing
from epochfit.testing.calibrations import check_calibration
from epochfit.testing.estimators import check_detector, check_noise, check_psf, check_sky
from epochfit.testing.instruments import check_instrument
from epochfit.testing.models import check_model, within_view
from epochfit.testing.operators import check_operator
from epochfit.testing.pickling import as_received
from epochfit.testing.priors import check_prior
from epochfit.testing.readers import check_reader
from epochfit.testing.samplers import check_sampler
from epochfit.testing.trial import DATES, Fault, Trial, require
from epochfit.testing.wrappers import check_grouping, check_sharing
from epochfit_registry import InputError, Plugin, Registry, validate

CONTRACTS: Mapping[type, Callable[[Any, Trial], None]] = {
    Model: check_model,
    Prior: check_prior,
    Calibration: check_calibration,
    Sampler: check_sampler,
    Operator: check_operator,
    Reader: check_reader,
    Instrument: check_instrument,
    Sharing: check_sharing,
    Grouping: check_grouping,
    SkyEstimator: check_sky,
    NoiseEstimator: check_noise,
    PsfEstimator: check_psf,
    Detector: check_detector,
}


def check(
    plugin: Plugin | type[Plugin],
    *,
    model: Model | type[Model] | None = None,
    bands: Sequence[str] = ("g", "r"),
    columns: Mapping[str, Any] | None = None,
    dates: tuple[float, float] | None = None,
    files: Sequence[str | PathLike[str]] = (),
) -> None:
    """Test a plugin against the contract of its kind. One `AssertionError` lists every fault.

    A class is tested with its default settings. `model` is the model that a prior or an operator
    is meant for, if that is not a point or a galaxy. `bands` and `columns` are those of the
    made-up exposures, for a plugin that needs particular ones. `dates` are the MJDs of the
    first and the last; by default they span 450 days, or as much less as a fast mover needs.
    `files` are samples from an instrument's camera.
    """
    cls = plugin if isinstance(plugin, type) else type(plugin)
    contracts = [contract for base, contract in CONTRACTS.items() if issubclass(cls, base)]
    if not contracts:
        bases = ", ".join(base.__name__ for base in CONTRACTS)
        raise AssertionError(f"{cls.__qualname__} must derive from one of: {bases}.")
    if dates is not None and not (len(dates) == 2 and -np.inf < dates[0] < dates[1] < np.inf):
        raise InputError(f"dates: expected a first MJD and a later one, not {dates!r}.")
    model = model() if isinstance(model, type) else model
    span = DATES if dates is None else (dates[0], dates[1])
    trial = Trial(model, tuple(bands), columns or {}, span, tuple(map(Path, files)))
    with trial.topic("class"):
        _check_class(cls)
        instance = _with_defaults(plugin) if isinstance(plugin, type) else plugin
    if not trial.faults:
        subject = instance if isinstance(instance, Model) else model
        if dates is None and subject is not None and subject.moves:
            trial = within_view(subject, trial)
        # What is not finite is reported as a fault, whatever the caller does with warnings.
        with trial.topic(cls.kind), np.errstate(all="ignore"):
            contracts[0](instance, trial)
        with trial.topic("settings"):
            _check_settings(instance)
        # Last, so that whatever it has cached is pickled too.
        with trial.topic("pickling"):
            _check_pickling(instance)
    if trial.faults:
        lines = [f"- {topic}: {message}" for message, topic in trial.faults.items()]
        raise AssertionError("\n".join([f"{cls.__qualname__} breaks its contract:", *lines]))


def _check_class(cls: type[Plugin]) -> None:
    try:
        Registry().register(cls)
    except InputError as error:
        raise Fault(f"{error}.") from None


def _with_defaults(cls: type[Plugin]) -> Plugin:
    needed = [name for name, field in cls.model_fields.items() if field.is_required()]
    example = ", ".join(f"{name}=..." for name in needed)
    require(not needed, f"some settings have no default, so check {cls.__name__}({example}).")
    return cls()


def _check_settings(plugin: Plugin) -> None:
    taken = {"plugin", *(("prior", "sampler", "coefficients") if isinstance(plugin, Model) else ())}
    for name in taken.intersection(type(plugin).model_fields):
        raise Fault(f"no setting can be named '{name}': the configuration has its own use for it.")
    try:
        stored = json.loads(json.dumps(plugin.selection()))
    except (TypeError, ValueError) as error:
        raise Fault(
            f"a run stores them as JSON, which fails: {error}. Use numbers, strings, tuples or a "
            "SettingsPath, or add a pydantic serializer."
        ) from None
    # A reader may hold its input in memory, and is never built again from a stored run.
    if not isinstance(plugin, Reader):
        settings = {key: value for key, value in stored.items() if key != "plugin"}
        again = validate(type(plugin), settings, plugin.name).selection()
        require(again == stored, f"stored as {stored}, they are read back as {again}.")


def _check_pickling(plugin: Plugin) -> None:
    try:
        as_received(plugin)
    except Exception as error:
        raise Fault(
            f"it cannot be sent to workers: {error}. Open files and locks only while using them."
        ) from None
