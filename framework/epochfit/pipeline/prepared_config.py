"""The configuration that a preparation writes, and which of its models each source gets."""

from collections.abc import Mapping
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

from epochfit.config import EXPOSURE_CALIBRATIONS, Config
from epochfit.init_config import survey_models
from epochfit.interfaces.reader import MODEL_SEPARATOR
from epochfit.pipeline.inputs import Request
from epochfit_registry import Plugin

EXPOSURES, SOURCES, CONFIG = "exposures.csv", "sources.csv", "config.toml"
_HEADING = "# Written by `epochfit prepare`; preparation.txt says what was measured.\n\n"


@dataclass(frozen=True)
class Models:
    """The table `[models]`, and the `model` cells that choose among them; None is all."""

    table: dict[str, Any]
    listed: str | None
    """For a listed source that names no model."""
    added: str | None


def choose_models(request: Request, config: Config, adds_to_list: bool) -> Models:
    """The user's models, with a star and a galaxy for any sources that join the user's list."""
    standard = survey_models()
    if "models" not in request.table:
        return Models(standard, None, None)
    table = _plain(request.table["models"], request.folder)
    if not adds_to_list:
        return Models(table, None, None)
    own, labels = list(table), []
    for label, entry in standard.items():
        recipe, extended = config.recipes.get(label), label != "star"
        changes = not recipe or recipe.sharing.per_exposure or recipe.model.moves
        if recipe and not changes and (len(recipe.model.parameters) > 2) == extended:
            labels.append(label)
            continue
        while label in map(str.lower, own):
            label = f"neighbour_{label}"
        table[label] = entry
        labels.append(label)
    cells = (None if set(s) == set(table) else MODEL_SEPARATOR.join(s) for s in (own, labels))
    return Models(table, *cells)


def config_text(request: Request, models: Models) -> str:
    """The user's settings, with the prepared tables in place of theirs."""
    table = {
        key: value
        for key, value in request.table.items()
        if key not in ("exposures", "sources", "prepare")
    }
    if isinstance(reader := table.get("reader"), Mapping):
        table["reader"] = {k: v for k, v in reader.items() if k not in ("exposures", "sources")}
    table = _plain(table, request.folder)
    # Detection has completed the list to a known depth, so its confusion need not be measured.
    table.setdefault("calibrations", [*EXPOSURE_CALIBRATIONS, "confusion"])
    table = {"exposures": EXPOSURES, "sources": SOURCES, **table, "models": models.table}
    return _HEADING + tomli_w.dumps(table)


def _plain(value: Any, folder: Path) -> Any:
    """What TOML can hold, with every file named in full."""
    if isinstance(value, Plugin):
        given = value.model_fields_set | {"plugin"}
        value = {key: part for key, part in value.selection().items() if key in given}
    if isinstance(value, Mapping):
        table = {k: _plain(v, folder) for k, v in value.items() if v is not None and k != "plugin"}
        name = value.get("plugin")
        if isinstance(name, Plugin):
            return _plain(name, folder) | table
        return table if name is None else {"plugin": name, **table}
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(part, folder) for part in value]
    if isinstance(value, PathLike) or (isinstance(value, str) and _is_file(folder, value)):
        return str(folder / Path(value).expanduser())
    return value


def _is_file(folder: Path, text: str) -> bool:
    return len(text) < 250 and ("." in text or "/" in text) and (folder / text).is_file()


def classes_in(value: Any) -> list[type[Plugin]]:
    """The classes of the configured plugins among some settings, which a file can only name."""
    if isinstance(value, Plugin):
        return [type(value), *classes_in(list(vars(value).values()))]
    parts = value.values() if isinstance(value, Mapping) else value
    is_nested = isinstance(value, Mapping | list | tuple)
    return [kind for part in parts for kind in classes_in(part)] if is_nested else []
