"""The registry, against real distributions that last for one test."""

import sys
import textwrap
from functools import partial
from importlib import metadata
from pathlib import Path

import pytest

from epochfit_registry import INTERFACE_VERSION, InputError, Plugin, Registry, SettingsPath

SHAPES = """
    from typing import ClassVar
    from epochfit_registry import Plugin, hookimpl

    class Shape(Plugin):
        kind: ClassVar[str] = "shape"

    class Ring(Shape):
        name: ClassVar[str] = "ring"
        width: float = 1.0

    class Bar(Shape):
        name: ClassVar[str] = "bar"
"""


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Installs a distribution of one module, and hides the machine's own from discovery."""
    site = tmp_path / "site"
    site.mkdir()
    monkeypatch.setattr(
        metadata, "distributions", partial(metadata.distributions, path=[str(site)])
    )
    modules = []

    def install(name, entry_points, extra=""):
        info = site / f"{name}-1.2.dist-info"
        info.mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.2\n")
        (info / "entry_points.txt").write_text("\n".join(["[epochfit]", *entry_points]))
        (site / f"{name}.py").write_text(textwrap.dedent(SHAPES) + textwrap.dedent(extra))
        monkeypatch.syspath_prepend(site)
        modules.append(name)

    yield install
    for name in modules:
        sys.modules.pop(name, None)


class Tool(Plugin):
    kind = "tool"


class Sieve(Tool):
    name = "sieve"
    mesh: int = 3
    table: SettingsPath | None = None
    spares: list[SettingsPath] | dict[str, SettingsPath] | None = None


class Saw(Tool):
    name = "saw"
    teeth: int


def names(registry):
    return [entry.plugin.name for entry in registry]


def toolbox():
    registry = Registry()
    registry.register(Sieve)
    registry.register(Saw)
    return registry


def test_an_entry_point_names_a_class(install):
    install("rings", ["ring = rings:Ring"])
    registry = Registry.installed()
    entry = registry.find("ring")
    assert (entry.distribution, entry.version, entry.plugin.kind) == ("rings", "1.2", "shape")
    assert registry.build(Plugin, {"plugin": "ring", "width": 2}, "here").width == 2.0


def test_an_entry_point_names_a_module_with_a_hook(install):
    hook = """
        @hookimpl
        def register_plugins():
            return [Ring, Bar]
    """
    install("both", ["anything = both"], hook)
    assert names(Registry.installed()) == ["bar", "ring"]


@pytest.mark.parametrize(
    ("target", "code", "reason"),
    [
        ("broken:Bar", "import no_such_module", "No module named 'no_such_module'"),
        ("broken:Bar", "def (", "SyntaxError"),
        ("broken:Bar", "raise SystemExit(3)", "SystemExit"),
        ("broken:Absent", "", "has no attribute 'Absent'"),
        ("broken", "", "register_plugins"),
        ("broken", "@hookimpl\ndef register_plugin(): return [Bar]", "unknown hook"),
        ("broken", "@hookimpl\ndef register_plugins(): return 1 / 0", "ZeroDivisionError"),
        ("broken:Plain", "class Plain: pass", "does not derive from a plugin interface"),
        ("broken:Shape", "", "needs a name"),
        (
            "broken:Later",
            f"class Later(Bar): interface_version = {INTERFACE_VERSION + 1}",
            f"written for plugin interface {INTERFACE_VERSION + 1}",
        ),
        (
            "broken:Half",
            "import abc\nclass Half(Bar):\n @abc.abstractmethod\n def draw(self): ...",
            "must define draw",
        ),
    ],
)
def test_a_broken_plugin_is_reported_and_the_rest_load(install, target, code, reason):
    install("broken", [f"bar = {target}"], code)
    install("rings", ["ring = rings:Ring"])
    registry = Registry.installed()
    assert names(registry) == ["ring"]
    (failure,) = registry.failures
    assert reason in str(failure) and "broken" in failure.origin
    with pytest.raises(InputError, match=f"here: plugin 'bar'.*failed to load.*{reason}"):
        registry.build(Plugin, "bar", "here")


@pytest.mark.parametrize("second_key", ["ring", "hoop"])
def test_two_plugins_of_one_name_are_both_named(install, second_key):
    install("first", ["ring = first:Ring"])
    install("second", [f"{second_key} = second:Ring"])
    with pytest.raises(InputError, match="two plugins are named 'ring'") as caught:
        Registry.installed()
    assert "first:Ring" in str(caught.value) and "second:Ring" in str(caught.value)


def test_a_class_needs_no_package_and_stays_in_its_own_registry(install):
    install("rings", ["ring = rings:Ring"])
    assert names(Registry.installed([Sieve])) == ["ring", "sieve"]
    assert names(Registry.installed()) == ["ring"]


def test_one_class_may_arrive_by_several_ways(install):
    install("rings", ["ring = rings:Ring", "again = rings:Ring"])
    ring = Registry.installed().find("ring").plugin
    assert Registry.installed([ring]).find("ring").distribution == "rings"


def test_an_instance_cannot_be_registered():
    with pytest.raises(InputError, match="the class Sieve, not an instance"):
        Registry().register(Sieve())


def test_a_plugin_of_another_kind_is_refused(install):
    install("rings", ["ring = rings:Ring"])
    with pytest.raises(InputError, match=r"'ring' cannot be used here\. Choose from: sieve"):
        Registry.installed([Sieve]).build(Tool, "ring", "here")


@pytest.mark.parametrize(
    ("selection", "message"),
    [
        ("seive", "here: there is no plugin 'seive'. Did you mean 'sieve'?"),
        ("SAW", "Did you mean 'saw'?"),
        ("hammer", "Choose from: saw, sieve."),
        ({"plugin": "sieve", "mseh": 1}, "here.mseh: unknown key. Did you mean 'mesh'?"),
        ({"plugin": "sieve", "mesh": "fine"}, "here.mesh: Input should be a valid integer"),
        ("saw", "here.teeth: this key is required."),
        ({"mesh": 1}, "a table whose 'plugin' key is the name"),
        (7, "not 7"),
        (Saw, "here: give Saw(...)"),
        ({"plugin": Saw, "teeth": 3}, "here: give Saw(...)"),
        (Plugin(), "here: Plugin cannot be used here, as it is no Tool."),
        ({"plugin": "saw", "teeth": True}, "here.teeth: expected a number, not true."),
        ({"plugin": "sieve", "spares": 3}, "here.spares: Input should be a valid list, not 3."),
        ({"plugin": "sieve", "spares": [3]}, "here.spares.0: Input is not a valid path"),
    ],
)
def test_a_bad_selection_names_its_place_and_cure(selection, message):
    with pytest.raises(InputError) as caught:
        toolbox().build(Tool, selection, "here")
    assert message in str(caught.value)


def test_every_bad_setting_is_reported():
    with pytest.raises(InputError) as caught:
        toolbox().build(Tool, {"plugin": "saw", "teeht": 1, "size": 2}, "here")
    assert len(caught.value.problems) == 3


def test_a_selection_rebuilds_its_plugin_from_any_folder(tmp_path):
    sieve = toolbox().build(Tool, {"plugin": "sieve", "table": "a.csv"}, "here", tmp_path)
    assert sieve.table == tmp_path / "a.csv"
    assert toolbox().build(Tool, sieve.selection(), "here", Path("elsewhere")) == sieve
