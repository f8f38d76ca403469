"""Checks the input without fitting, and says what was understood of it."""

from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np

from epochfit.calibrate.zeropoints import stated_zeropoint
from epochfit.config import Config, load_config, reader_selection
from epochfit.interfaces.reader import ExposureInfo, Reader
from epochfit.notices import by_kind, said_once
from epochfit.pipeline.inputs import ConfigSource, Request
from epochfit.scene.job import Job, prepare
from epochfit.text import read_toml
from epochfit.wavelengths import given_wavelength
from epochfit_registry import InputError, Plugin, Registry


def check(config: ConfigSource, *, plugins: Iterable[type[Plugin]] = ()) -> str:
    """Describe the sources, exposures and models, or raise one `InputError` with every problem.

    `config` is a TOML file, the equivalent mapping or a folder of frames. `plugins` are classes
    that are not installed.
    """
    plugins, request = tuple(plugins), Request.of(config)
    if not request.asks_to_prepare:
        try:
            load_config(config, plugins)
        except InputError as error:
            raise InputError(*error.problems, *_input_problems(config, plugins)) from None
        try:
            return "\n".join(_describe(prepare(config, plugins=plugins)))
        except InputError:
            if not request.has_gaps(plugins):
                raise
    return "\n".join(_describe_frames(request.with_tables(plugins).load(plugins)))


def _describe_frames(config: Config) -> Iterable[str]:
    found = config.reader.frames(config.prepare.reference)
    if found.unreadable:
        raise InputError(*(f"{name}: {reason}" for name, reason in found.unreadable))
    yield f"Frames: {len(found.frames)}"
    for row, frame in enumerate(found.frames):
        lacks = f"; lacks {', '.join(sorted(frame.gaps))}" * bool(frame.gaps)
        stated = "" if "zeropoint" in frame.gaps else f", zero point {stated_zeropoint(frame):.2f}"
        yield f"  {row}  {frame.exposure.info.name}: band {frame.exposure.info.band}{stated}{lacks}"
    yield f"Sources: {'to be detected' if found.sources is None else len(found.sources)}"
    yield from _warning_lines(found.warnings)
    yield "No errors found. `run` will prepare these frames first."


def _input_problems(config: ConfigSource, plugins: Iterable[type[Plugin]]) -> tuple[str, ...]:
    """What the reader of a faulty configuration finds, if that part of it is sound."""
    try:
        if isinstance(config, Mapping):
            table, folder = config, Path.cwd()
        else:
            table, folder = read_toml(Path(config)), Path(config).absolute().parent
        selection = reader_selection(table)
        reader = Registry.installed(plugins).build(Reader, selection, "reader", folder)
    except InputError:
        return ()  # These are among the configuration's own problems.
    try:
        reader.read()
    except InputError as error:
        return error.problems
    return ()


def _describe(job: Job) -> Iterable[str]:
    survey, config = job.survey, job.config
    yield f"Exposures: {len(survey.exposures)}, in {', '.join(survey.bands)}"
    for row, exposure in enumerate(survey.exposures):
        yield f"  {row}  {exposure.info.name}: {_facts(exposure.info)}"
        yield from (f"       {note}" for note in exposure.info.notes)
    scale = survey.sources.pixel_scale
    frame = "on the sky" if scale is None else f"on one grid of {scale:g} arcsec pixels"
    yield f"Sources: {len(survey.sources)}, {frame}"
    yield "Models:"
    for label, recipe in config.recipes.items():
        parts = (f"{key} {table['plugin']}" for key, table in recipe.selections().items())
        yield f"  {label}: {', '.join(parts)}"
    yield f"Calibrations: {', '.join(plugin.name for plugin in config.calibrations) or 'none'}"
    yield f"Operators: {', '.join(plugin.name for plugin in config.operators) or 'none'}"
    yield from _warning_lines(job.warnings)
    yield "No errors found."


def _warning_lines(messages: Iterable[str]) -> Iterable[str]:
    return (f"warning: {said_once(kind)}" for kind in by_kind(messages))


def _facts(info: ExposureInfo) -> str:
    date = f"MJD {info.mjd:.5f}" if np.isfinite(info.mjd) else "no date"
    gain = f", gain {info.gain:.4g}" if np.isfinite(info.gain) else ""
    given = f" at {wavelength:g} nm" if (wavelength := given_wavelength(info)) else ""
    return f"band {info.band}{given}, {date}, {info.flux_scale:.5g} nJy an image unit{gain}"
