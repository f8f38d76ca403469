"""The page on the public API."""

from importlib import import_module

from reference.markdown import first_paragraph, table
from reference.surface import MODULES, RECEIVED, commands, exports

INTRODUCTION = """\
This page is the whole public API. Later releases keep all of it, with the
[configuration](configuration.md), the [columns](columns.md) and the [stored format](../format.md).
Every other module is private, `epochfit_registry` and `epochfit_plugins` included, and so is any
member of a class that is not listed here.

`import epochfit` reaches all the modules below. `help()` gives a name's full description. A class
that lists fields, and no `__init__`, is made from those fields."""


def paragraphs():
    yield "# The API"
    yield INTRODUCTION
    yield " · ".join(f"[`{module}`](#{module.replace('.', '')})" for module in MODULES)
    yield "## Commands"
    yield table(["Usage", "Does"], ([f"`{usage}`", words] for usage, words in commands()))
    homes = {}
    for module in MODULES:
        yield f"## `{module}`"
        yield first_paragraph(import_module(module).__doc__)
        items = exports(module)
        yield table(["Name", "Meaning"], (_row(item) for item in items if not item.members))
        for item in (item for item in items if item.members):
            yield f"### `{item.name}{item.annotated}`"
            if (home := homes.setdefault((item.name, item.doc), module)) != module:
                yield f"The same as `{home}.{item.name}`."
                continue
            yield item.doc + " Only epochfit makes one." * (item.name in RECEIVED)
            if item.name == "Flag":
                yield "[The flags](flags.md) by their names in capitals, such as `Flag.LOW_ESS`."
            shown = (m for m in item.members if item.name != "Flag" or m.name.islower())
            yield table(["Member", "Meaning"], map(_row, shown))


def _row(item):
    return [f"`{item.name}{item.annotated}`", item.doc]
