"""The public API, read from the source so that signatures stand as they were written."""

import ast
from dataclasses import dataclass, replace
from functools import cache
from importlib import import_module
from importlib.util import find_spec
from itertools import pairwise
from pathlib import Path

import click

from epochfit.cli import main
from reference.markdown import first_paragraph

MODULES = (
    "epochfit",
    "epochfit.plots",
    "epochfit.report",
    "epochfit.shapelets",
    "epochfit.plugin",
    "epochfit.testing",
)
# Members that epochfit's own modules share, and that are not promised.
INTERNAL = {
    "Description": {"to_json", "from_json", "classes", "prior_is_vague"},
    "Flag": {"__init__", "column"},
    "CompositeModel": {
        *("parts", "moves", "parameters", "flux", "ellipses", "needs_part_priors", "matrix"),
        *("wander", "check", "for_sampler"),
    },
    "Instruments": {"of", "members", "repeats"},
    "Whitening": {"kernel", "variance", "margin", "stamp", "psf"},
    "Model": {"ellipses", "assumes_wings"},
    "Parameter": {"share_below"},
    "PointModel": {"fixed_basis"},
    "ShapeletModel": {"ellipses", "fixed_basis"},
    "Stamp": {"draw_packed"},
    "PsfImage": {"norm"},
    "Surface": {"at", "image", "is_flat"},
    "Samples": {"empty", "join", "fitted", "per_draw"},
    "Settings": {"model_config"},
    "Stack": {
        "blank",
        "region",
        "has_gain",
        "pixel_area",
        "typical_width",
        "with_geometry",
        "with_photon_noise",
    },
}
# Classes that epochfit makes and hands over, so that their constructors are not promised.
RECEIVED = {
    *("Description", "Layout", "Peak", "PopulationShear", "Posteriors", "Run", "Samples"),
    *("BestPosteriors", "SourceImages", "Stack", "Stamp", "Summary"),
    *("BlankSky", "PsfStars", "StarStamp"),
}
# Names whose definitions have no docstring of their own.
DESCRIPTIONS = {
    "Array": "A NumPy array, in annotations.",
    "BASIS_NAMES": "The names that `named_basis` takes.",
    "ELLIPSE": "The parameters `eta1`, `eta2` and `log_radius`.",
    "POSITION": "The parameters `dx` and `dy`, with which every model's begin.",
    "InputError.problems": "One message for each problem.",
    "Plugin.name": "What selects it in a configuration; unique among all plugins.",
    "Plugin.interface_version": "The version that it was written for; this release offers 1.",
    "Run.folder": "The output folder, as an absolute `Path`.",
    "Run.labels": "The models' labels.",
    "Run.bands": "The bands, in order of first appearance.",
    "Stack.psfs": "Only `psfs.widths` is public: (exposure,), each PSF's σ in pixels.",
    "hookimpl": "Marks a module's `register_plugins`.",
}
SPECIAL_METHODS = ("__init__", "__iter__", "__len__", "__getitem__")


@dataclass(frozen=True)
class Item:
    """A name with its parameters, bare and annotated, and its members."""

    name: str
    bare: str = ""
    annotated: str = ""
    doc: str = ""
    members: tuple = ()


def exports(module):
    """The items of a public module, in the order of its `__all__`."""
    return [_find(module, name) for name in import_module(module).__all__]


def commands():
    """Each command's usage, with its description."""
    for name, command in sorted(main.commands.items()):
        usage = " ".join(["epochfit", name, *map(_usage, command.params)])
        yield usage, first_paragraph(command.help)


def listing():
    """A line for everything that is promised."""
    for module in MODULES:
        for item in exports(module):
            yield f"{module}.{item.name}{item.bare}"
            yield from (f"{module}.{item.name}.{m.name}{m.bare}" for m in item.members)
    yield from (usage for usage, _ in commands())


def _usage(parameter):
    if isinstance(parameter, click.Argument):
        word = (parameter.metavar or parameter.name.upper()).strip("[]")
    else:
        flags = "/".join(parameter.opts + parameter.secondary_opts)
        word = f"{flags} {parameter.metavar or ''}".strip()
    return (word if parameter.required else f"[{word}]") + "..." * parameter.multiple


@cache
def _tree(module):
    return ast.parse(Path(find_spec(module).origin).read_text(encoding="utf-8"))


def _find(module, name):
    """Follow imports to the definition."""
    tree = _tree(module)
    for item in _items(tree.body, wanted=name.__eq__):
        return replace(item, doc=item.doc or DESCRIPTIONS[name])
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and name in (alias.name for alias in node.names):
            home = f"{module}.{node.module}" if node.level else node.module
            return _find(home, name)
    tree = _tree(f"{module}.{name}")
    return Item(name, doc=_doc(tree), members=tuple(_items(tree.body, _is_public)))


def _is_public(name):
    return not name.startswith("_") or name in SPECIAL_METHODS


def _doc(node):
    return first_paragraph(ast.get_docstring(node))


def _items(body, wanted):
    for node, after in pairwise([*body, None]):
        if isinstance(node, ast.ClassDef | ast.FunctionDef):
            if wanted(node.name):
                yield (_class if isinstance(node, ast.ClassDef) else _function)(node)
        elif isinstance(node, ast.AnnAssign | ast.Assign):
            target = node.targets[0] if isinstance(node, ast.Assign) else node.target
            if isinstance(target, ast.Name) and wanted(target.id):
                yield _variable(target.id, node, after)


def _variable(name, node, after):
    documented = isinstance(after, ast.Expr) and isinstance(after.value, ast.Constant)
    doc = first_paragraph(after.value.value) if documented else ""
    if isinstance(node, ast.Assign):
        return Item(name, doc=doc)
    default = f" = {ast.unparse(node.value)}" if node.value else ""
    return Item(name, default, f": {ast.unparse(node.annotation)}{default}", doc)


def _function(node):
    returns = ast.unparse(node.returns)
    if any(ast.unparse(decorator).endswith("property") for decorator in node.decorator_list):
        return Item(node.name, "", f": {returns}", _doc(node))
    arguments = ast.parse(ast.unparse(node)).body[0].args  # a copy
    arguments.args = [a for a in arguments.args if a.arg not in ("self", "cls")]
    annotated = f"({ast.unparse(arguments)}) -> {returns}"
    for argument in ast.walk(arguments):
        if isinstance(argument, ast.arg):
            argument.annotation = None
    return Item(node.name, f"({ast.unparse(arguments)})", annotated, _doc(node))


def _class(node):
    hidden = INTERNAL.get(node.name, set()) | ({"__init__"} if node.name in RECEIVED else set())
    members = [*_items(node.body, lambda name: _is_public(name) and name not in hidden)]
    assigned = (n for n in ast.walk(node) if isinstance(getattr(n, "ctx", None), ast.Store))
    names = (n.attr for n in assigned if isinstance(n, ast.Attribute) and _is_public(n.attr))
    members += map(Item, dict.fromkeys(names))
    members = [replace(m, doc=DESCRIPTIONS.get(f"{node.name}.{m.name}", m.doc)) for m in members]
    bases = f"({', '.join(map(ast.unparse, node.bases))})" if node.bases else ""
    return Item(node.name, bases, bases, _doc(node), tuple(members))
