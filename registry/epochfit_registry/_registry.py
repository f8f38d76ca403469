"""Loads the plugins that entry points name, and builds the one that a configuration selects."""

import inspect
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any, Self, TypeVar

import pluggy

from ._errors import InputError, suggest
from ._hooks import PROJECT, Hooks, SingleClass
from ._plugin import INTERFACE_VERSION, Plugin, validate

P = TypeVar("P", bound=Plugin)


@dataclass(frozen=True)
class Entry:
    """A plugin class and where it came from."""

    plugin: type[Plugin]
    origin: str
    distribution: str | None = None
    version: str | None = None


@dataclass(frozen=True)
class Failure:
    """An entry point that could not be loaded."""

    name: str
    origin: str
    reason: str

    def __str__(self) -> str:
        return f"plugin '{self.name}' ({self.origin}) failed to load: {self.reason}"


class Registry:
    """The plugins that a run can choose from. Names are unique across kinds."""

    def __init__(self) -> None:
        self._entries: dict[str, Entry] = {}
        self.failures: list[Failure] = []

    @classmethod
    def installed(cls, extra: Iterable[type[Plugin]] = ()) -> Self:
        """Every installed plugin, and the `extra` classes, which need no package."""
        registry = cls()
        # A distribution parses its metadata anew whenever it is asked, which is slow.
        identify = cache(lambda dist: (dist.name, dist.version) if dist else (None, None))
        for point in sorted(entry_points(group=PROJECT), key=lambda point: point.name):
            registry._load(point, *identify(point.dist))
        for plugin in extra:
            registry.register(plugin)
        return registry

    def register(self, plugin: type[Plugin]) -> None:
        """Add a class that no entry point names."""
        _check(plugin)
        self._add(Entry(plugin, f"{plugin.__module__}:{plugin.__qualname__}"))

    def __iter__(self) -> Iterator[Entry]:
        return iter(sorted(self._entries.values(), key=lambda e: (e.plugin.kind, e.plugin.name)))

    def __contains__(self, name: str) -> bool:
        return name in self._entries

    def find(self, name: str, base: type[Plugin] = Plugin) -> Entry:
        """The entry of that name, whose class must derive from `base`."""
        entry = self._entries.get(name)
        if entry and issubclass(entry.plugin, base):
            return entry
        for failure in self.failures:
            if failure.name == name:
                raise InputError(str(failure))
        fitting = [e.plugin.name for e in self if issubclass(e.plugin, base)]
        fault = f"'{name}' cannot be used here" if entry else f"there is no plugin '{name}'"
        raise InputError(f"{fault}. {suggest(name, fitting)}")

    def build(self, base: type[P], selection: Any, where: str, folder: Path = Path()) -> P:
        """Configure the plugin that `selection` names. `where` is its key, for messages."""
        if isinstance(selection, base):
            return selection
        if isinstance(selection, str):
            selection = {"plugin": selection}
        if not isinstance(selection, Mapping) or not isinstance(selection.get("plugin"), str):
            raise InputError(f"{where}: {_why_not(selection, base)}")
        settings = dict(selection)
        try:
            plugin = self.find(settings.pop("plugin"), base).plugin
        except InputError as error:
            raise InputError(f"{where}: {error}") from None
        assert issubclass(plugin, base)
        return validate(plugin, settings, where, folder, registry=self)

    def _load(self, point: EntryPoint, name: str | None, version: str | None) -> None:
        origin = f"{point.value} in {name}"
        # One manager an entry point: pluggy's own loader stops at the first failure, skips a
        # repeated name in silence, and cannot say which module a result came from.
        manager = pluggy.PluginManager(PROJECT)
        manager.add_hookspecs(Hooks)
        try:
            target = point.load()
            manager.register(SingleClass(target) if inspect.isclass(target) else target)
            manager.check_pending()
            plugins = [plugin for found in manager.hook.register_plugins() for plugin in found]
            if not plugins:
                raise InputError("it is neither a plugin class nor has a register_plugins hook")
            for plugin in plugins:
                _check(plugin)
        except (Exception, SystemExit) as error:
            self.failures.append(Failure(point.name, origin, f"{type(error).__name__}: {error}"))
            return
        for plugin in plugins:
            self._add(Entry(plugin, origin, name, version))

    def _add(self, entry: Entry) -> None:
        name = entry.plugin.name
        first = self._entries.setdefault(name, entry)
        if first.plugin is not entry.plugin:
            raise InputError(
                f"two plugins are named '{name}': {first.origin} and {entry.origin}. "
                "Rename or uninstall one."
            )


def _why_not(selection: Any, base: type[Plugin]) -> str:
    """What is wrong with something that selects no plugin of the interface `base`."""
    given = selection.get("plugin") if isinstance(selection, Mapping) else selection
    cls = given if inspect.isclass(given) else type(given)
    if not issubclass(cls, Plugin):
        return (
            "expected a plugin's name, or a table whose 'plugin' key is the name, "
            f"not {selection!r:.80}."
        )
    if not issubclass(cls, base):
        return f"{cls.__name__} cannot be used here, as it is no {base.__name__}."
    return f"give {cls.__name__}(...), with any settings between the brackets."


def _check(plugin: Any) -> None:
    if isinstance(plugin, Plugin):
        raise InputError(f"register the class {type(plugin).__name__}, not an instance of it")
    if not (inspect.isclass(plugin) and issubclass(plugin, Plugin) and hasattr(plugin, "kind")):
        raise InputError(f"{plugin!r} does not derive from a plugin interface")
    title = plugin.__qualname__
    if not isinstance(getattr(plugin, "name", None), str):
        raise InputError(f'{title} needs a name, such as name = "{plugin.__name__.lower()}"')
    if plugin.interface_version not in range(1, INTERFACE_VERSION + 1):
        raise InputError(
            f"{title} was written for plugin interface {plugin.interface_version}, and this "
            f"release offers interface {INTERFACE_VERSION}"
        )
    if inspect.isabstract(plugin):
        raise InputError(f"{title} must define {', '.join(sorted(plugin.__abstractmethods__))}")
