"""A run that an earlier release began keeps the defaults that it began with.

So it can be resumed and drawn from an unchanged configuration, and all of it is fitted alike.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, TypeVar

from pydantic import BaseModel

from epochfit.scene.job import Job, with_angular_scale

# What the default lists have gained, and the defaults that have changed, by calibration or table.
NEW_CALIBRATIONS, NEW_OPERATORS = {"shared_psf", "confusion"}, {"best"}
FORMER_SETTINGS: dict[str, dict[str, Any]] = {
    "sky": {"noise_fraction": 0.02},
    "fit": {"max_stamp_radius": 128},
}

S = TypeVar("S", bound=BaseModel)


def is_from_first_release(manifest: Mapping[str, Any]) -> bool:
    """Whether that release began the run. It alone did not record the exposures' noise."""
    return not any("noise_digests" in exposure for exposure in manifest["exposures"])


def as_begun(job: Job, manifest: Mapping[str, Any]) -> Job:
    """The job, with the defaults of the release that wrote `manifest`."""
    if "wing_error" not in manifest["settings"]["fit"]:
        job = _without_unseen_light(job)
    if manifest["fingerprint"] == job.survey._former_fingerprint:
        job = replace(job, survey=replace(job.survey, fingerprint=manifest["fingerprint"]))
    if not is_from_first_release(manifest):
        return job
    config, calibrations, operators = job.config, job.config.calibrations, job.config.operators
    if "calibrations" in config.defaulted:
        calibrations = tuple(own for own in calibrations if own.name not in NEW_CALIBRATIONS)
    if "operators" in config.defaulted:
        operators = tuple(own for own in operators if own.name not in NEW_OPERATORS)
    calibrations = tuple(_as_before(own, own.name) for own in calibrations)
    fit = _as_before(config.fit, "fit")
    config = replace(config, calibrations=calibrations, operators=operators, fit=fit)
    # It did not follow listed proper motions, and its priors did not follow the seeing.
    survey = replace(job.survey, sources=replace(job.survey.sources, motions=None))
    return with_angular_scale(replace(job, config=config, survey=survey), 1.0)


def _without_unseen_light(job: Job) -> Job:
    """The first two releases allowed by default for neither unlisted sources nor unseen wings."""
    config, calibrations = job.config, job.config.calibrations
    if "calibrations" in config.defaulted:
        calibrations = tuple(own for own in calibrations if own.name != "confusion")
    fit = config.fit.model_copy(update={"wing_error": False})
    return replace(job, config=replace(config, calibrations=calibrations, fit=fit))


def _as_before(settings: S, name: str) -> S:
    former = FORMER_SETTINGS.get(name, {})
    unset = {key: former[key] for key in former.keys() - settings.model_fields_set}
    return settings.model_copy(update=unset) if unset else settings
