"""The pluggy hook through which every plugin class arrives."""

from collections.abc import Iterable

import pluggy

PROJECT = "epochfit"

hookspec = pluggy.HookspecMarker(PROJECT)
hookimpl = pluggy.HookimplMarker(PROJECT)


class Hooks:
    """What a module that an entry point names may implement."""

    @hookspec
    def register_plugins(self) -> Iterable[type]:
        """Return the plugin classes that this module supplies."""
        raise NotImplementedError


class SingleClass:
    """Stands in for the module when an entry point names a plugin class directly."""

    def __init__(self, plugin: type) -> None:
        self._plugin = plugin

    @hookimpl
    def register_plugins(self) -> Iterable[type]:
        return [self._plugin]
