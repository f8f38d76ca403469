"""Finds, checks and configures plugins. Knows no astronomy."""

from ._errors import InputError, suggest
from ._hooks import hookimpl
from ._plugin import INTERFACE_VERSION, Plugin, Selection, Settings, SettingsPath, validate
from ._registry import Entry, Failure, Registry

__all__ = [
    "INTERFACE_VERSION",
    "Entry",
    "Failure",
    "InputError",
    "Plugin",
    "Registry",
    "Selection",
    "Settings",
    "SettingsPath",
    "hookimpl",
    "suggest",
    "validate",
]
