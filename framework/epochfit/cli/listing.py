"""What `epochfit plugins` prints."""

import inspect
import json
import re
import textwrap
from itertools import groupby
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, Union, get_args, get_origin

from pydantic.fields import FieldInfo
from pydantic_core import to_jsonable_python

from epochfit_registry import Entry

Record = dict[str, Any]


def describe(entry: Entry) -> Record:
    """One plugin, as `--json` gives it."""
    plugin = entry.plugin
    return {
        "name": plugin.name,
        "kind": plugin.kind,
        "description": inspect.cleandoc(plugin.__doc__ or ""),
        "distribution": entry.distribution,
        "version": entry.version,
        "class": f"{plugin.__module__}:{plugin.__qualname__}",
        "settings": [describe_setting(name, field) for name, field in plugin.model_fields.items()],
    }


def overview(records: list[Record]) -> str:
    """Each plugin's first sentence, under its kind."""
    width = max((len(record["name"]) for record in records), default=0)
    lines = []
    for kind, members in groupby(records, lambda record: record["kind"]):
        lines.append(kind)
        for record in members:
            summary = re.split(r"(?<=\.)\s|\n\n", record["description"])[0].replace("\n", " ")
            source = "" if record["distribution"] == "epochfit" else f" [{record['distribution']}]"
            lines.append(f"  {record['name']:{width}}  {summary}{source}")
    return "\n".join([*lines, "", "`epochfit plugins NAME` shows a plugin's settings."])


def details(record: Record) -> str:
    """All about one plugin."""
    title = "{name}: {kind} from {distribution} {version} ({class})".format_map(record)
    lines = [title, "", record["description"], ""]
    lines.append("Settings:" if record["settings"] else "It has no settings.")
    for setting in record["settings"]:
        default = "optional" if setting["default"] is None else json.dumps(setting["default"])
        value = "required" if setting["required"] else default
        lines.append(f"  {setting['name']} = {value}  ({setting['type']})")
        lines += textwrap.wrap(
            setting["description"], 100, initial_indent=" " * 6, subsequent_indent=" " * 6
        )
    return "\n".join(lines)


def describe_setting(name: str, field: FieldInfo) -> Record:
    """One setting, as `--json` gives it."""
    default = None if field.is_required() else field.get_default(call_default_factory=True)
    # JSON has no infinities, so they become text.
    plain = to_jsonable_python(default, fallback=repr)
    return {
        "name": name,
        "type": _type_name(field.annotation),
        "required": field.is_required(),
        "default": json.loads(json.dumps(plain), parse_constant=str),
        "description": field.description or "",
    }


def _type_name(annotation: Any) -> str:
    """The type as its author would write it: no module names, and no validators."""
    origin, parts = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return _type_name(parts[0])
    if origin is Literal:
        return " | ".join(json.dumps(part, default=repr) for part in parts)
    if origin in (Union, UnionType):
        return " | ".join(_type_name(part) for part in parts if part is not NoneType)
    if origin and parts:
        return f"{_type_name(origin)}[{', '.join(map(_type_name, parts))}]"
    return "..." if annotation is ... else getattr(annotation, "__name__", str(annotation))
