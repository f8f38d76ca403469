"""The page on the configuration and the built-in plugins."""

import inspect
import json
from importlib.metadata import distribution
from typing import get_args

from epochfit.cli.listing import describe_setting
from epochfit.config import FileSettings, FitSettings, MeasureSettings, PrepareSettings
from epochfit.plugin import (
    Calibration,
    Detector,
    Grouping,
    Model,
    NoiseEstimator,
    Operator,
    Prior,
    PsfEstimator,
    Reader,
    Sampler,
    Sharing,
    SkyEstimator,
)
from reference.markdown import table

INTRODUCTION = """\
A configuration is a TOML file or, from Python, the same mapping. A path is relative to the file
that names it. An unknown key is an error. These two lines are a whole configuration:

```toml
exposures = "exposures.csv"
sources = "sources.csv"
```

One rule selects any plugin: its name as a string, or a table whose `plugin` key is the name and
whose other keys are its settings. `epochfit plugins NAME` shows those of any installed plugin.

```toml
calibrations = ["zeropoint", { plugin = "sky", order = 1 }]

[models.galaxy]
plugin = "shapelet"
basis = "exp"
prior = { plugin = "broad", normal = { log_radius = { mean = -1.0, sigma = 0.5 } } }
sampler = { plugin = "importance", ess = 500 }
```"""
MODEL_KEYS = [
    ["`plugin`", "required", "One of the [models](#models). Its settings go beside it."],
    ["`coefficients`", '`"multiband"`', "[Which exposures share them](#coefficients)."],
    ["`prior`", "the model's", "One of the [priors](#priors): as a rule `broad`, or `free_epochs` "
     "for a variable, or `mixture` for a trained basis."],
    ["`sampler`", '`"importance"`', "One of the [samplers](#samplers)."],
]  # fmt: skip
SECTIONS = {
    "Models": Model,
    "Coefficients": Sharing,
    "Blends": Grouping,
    "Priors": Prior,
    "Samplers": Sampler,
    "Calibrations": Calibration,
    "Operators": Operator,
    "Readers": Reader,
    "Sky estimators": SkyEstimator,
    "Noise estimators": NoiseEstimator,
    "PSF estimators": PsfEstimator,
    "Detectors": Detector,
}
BOUNDS = {"gt": ">", "ge": "≥", "lt": "<", "le": "≤"}


def built_ins(base):
    """The classes of one interface that epochfit itself installs, by name."""
    points = distribution("epochfit").entry_points.select(group="epochfit")
    classes = {point.name: point.load() for point in points}
    return {name: classes[name] for name in sorted(classes) if issubclass(classes[name], base)}


def paragraphs():
    yield "# Configuration"
    yield INTRODUCTION
    yield "## The top level"
    yield _settings(FileSettings.model_fields)
    yield "[Your own data](../your-data.md) describes the two tables."
    yield "## `[models.LABEL]`"
    yield (
        "The label is yours, and prefixes the model's columns. Every model is fitted to every\n"
        "source, unless the source's `model` cell names a label, or several joined by `|`."
    )
    yield table(["Key", "Default", "Meaning"], MODEL_KEYS)
    yield from ("## `[fit]`", _settings(FitSettings.model_fields))
    yield from ("## `[measure]`", _settings(MeasureSettings.model_fields))
    yield from ("## `[prepare]`", _settings(PrepareSettings.model_fields))
    nested = {}
    for title, base in SECTIONS.items():
        yield f"## {title}"
        plugins = built_ins(base)
        shared = _shared(list(plugins.values()))
        if shared:
            yield "All of them take these settings, as well as their own."
            yield _settings(shared)
        for name, plugin in plugins.items():
            own = {key: field for key, field in plugin.model_fields.items() if key not in shared}
            yield from (f"### `{name}`", inspect.cleandoc(plugin.__doc__), _settings(own))
            for field in plugin.model_fields.values():
                nested |= {part.__name__: part for part in _tables_in(field.annotation)}
    yield "## Tables within settings"
    for name, part in sorted(nested.items()):
        yield from (f"### `{name}`", inspect.cleandoc(part.__doc__), _settings(part.model_fields))


def _tables_in(annotation):
    if hasattr(annotation, "model_fields"):
        yield annotation
    for part in get_args(annotation):
        yield from _tables_in(part)


def _shared(plugins):
    """The fields that several plugins all have, with one meaning."""
    first, *others = (plugin.model_fields for plugin in plugins)
    return {
        key: field
        for key, field in first.items()
        if others and all(key in o and o[key].description == field.description for o in others)
    }


def _settings(fields):
    rows = []
    for name, field in fields.items():
        setting = describe_setting(name, field)
        default = "" if setting["default"] is None else f"`{_toml(setting['default'])}`"
        kind = "" if setting["type"] == "Any" else f"`{setting['type']}`"
        bounds = [
            f"{sign} {getattr(rule, key):g}"
            for rule in field.metadata
            for key, sign in BOUNDS.items()
            if getattr(rule, key, None) is not None
        ]
        if setting["required"]:
            default = "from `file`" if "read from `file`" in setting["description"] else "required"
        rows.append([f"`{name}`", ", ".join([kind, *bounds]), default, setting["description"]])
    return table(["Key", "Type", "Default", "Meaning"], rows)


def _toml(value):
    if isinstance(value, dict) and value:
        return "{ " + ", ".join(f"{key} = {_toml(part)}" for key, part in value.items()) + " }"
    return f"{value:g}" if isinstance(value, float) else json.dumps(value)
