"""Who may write to an output folder, and whether a run may resume there."""

import hashlib
import json
import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from epochfit.store.lock import locked
from epochfit.store.reading import MANIFEST, read_manifest
from epochfit_registry import InputError

LOG = "run.log"
DEMO_INPUT, PREPARED = "demo-input", "prepared"
CURE = "Choose another output folder, or remove this one."


@dataclass(frozen=True)
class Claim:
    """A run's hold on its folder, which a worker can verify."""

    folder: Path
    token: Path
    """A file that exists only for as long as this run has the folder."""

    def holds(self) -> bool:
        """Whether this process sees that very folder, and no later run has taken it."""
        return self.token.exists()

    def log(self, text: str) -> None:
        """Add an entry to the folder's log."""
        with (self.folder / LOG).open("a", encoding="utf-8", errors="backslashreplace") as file:
            file.write(f"[{datetime.now(UTC):%Y-%m-%d %H:%M:%S} UTC] {text.rstrip()}\n")


@contextmanager
def claimed(
    folder: Path, fingerprint: str, settings: Mapping[str, Any], versions: Mapping[str, str]
) -> Iterator[Claim]:
    """Take a folder that is new, empty, or holds a run of these inputs, settings and plugins."""
    if not (folder / MANIFEST).is_file():
        refuse_foreign(folder)
    folder.mkdir(parents=True, exist_ok=True)
    with locked(folder):
        if (folder / MANIFEST).is_file():
            _refuse_other_run(folder, fingerprint, settings, versions)
        _remove_leftovers(folder)
        token = folder.absolute() / f".claim-{uuid.uuid4().hex}.tmp"
        token.touch()
        try:
            yield Claim(token.parent, token)
        finally:
            token.unlink(missing_ok=True)


def with_file_digests(settings: Mapping[str, Any]) -> dict[str, Any]:
    """The settings, and a hash of each file that they name, such as a trained basis."""
    digests = {}
    for name in strings_in(settings):
        if os.path.isabs(name) and os.path.isfile(name):
            with open(name, "rb") as file:
                digests[name] = hashlib.file_digest(file, "sha256").hexdigest()[:16]
    return {**settings, "files": digests} if digests else dict(settings)


def strings_in(value: Any) -> Iterator[str]:
    """Every string among some settings, at any depth: files and plugins are named by these."""
    if isinstance(value, Mapping | list | tuple):
        for part in value.values() if isinstance(value, Mapping) else value:
            yield from strings_in(part)
    elif isinstance(value, str):
        yield value


def refuse_foreign(folder: Path) -> None:
    """Refuse a path that holds anything that a new run might mix with or overwrite."""
    if not folder.exists():
        return
    if not folder.is_dir():
        raise InputError(f"{folder} is a file, and the output needs a folder.")
    for path in folder.iterdir():
        if not path.name.startswith(".") and path.name not in (DEMO_INPUT, PREPARED):
            raise InputError(
                f"{folder} is not empty (it holds {path.name}). Choose a new or empty folder."
            )


def _refuse_other_run(
    folder: Path, fingerprint: str, settings: Mapping[str, Any], versions: Mapping[str, str]
) -> None:
    manifest = read_manifest(folder)
    problems = []
    if manifest["derived"]:
        problems.append(f"{folder} was derived from another run's samples. {CURE}")
    if manifest["fingerprint"] != fingerprint:
        problems.append(f"{folder} holds a run of other inputs, or they have changed. {CURE}")
    if changes := changed_settings(manifest["settings"], settings):
        problems.append(f"{folder} holds a run with other settings: {'; '.join(changes)}. {CURE}")
    if changes := changed_versions(manifest, versions):
        problems.append(f"{folder} was fitted by other code: {'; '.join(changes)}. {CURE}")
    if problems:
        raise InputError(*problems)


def changed_versions(manifest: Mapping[str, Any], versions: Mapping[str, str]) -> list[str]:
    """How the `versions` of some distributions differ from those that a run stored."""
    stored = next(iter(manifest["models"].values())).get("versions", {})
    return [
        f"{name} was {stored[name]} and is now {version}"
        for name, version in versions.items()
        if stored.get(name, version) != version
    ]


def changed_settings(old: Mapping[str, Any], new: Mapping[str, Any]) -> list[str]:
    """How `new` differs from the settings that a run stored. One that a plugin or `[fit]` has
    gained since is no difference."""
    return list(_differences(old, json.loads(json.dumps(new)), ()))


def _differences(old: Any, new: Any, keys: tuple[str, ...]) -> Iterator[str]:
    if isinstance(old, dict) and isinstance(new, dict):
        may_grow = keys == ("fit",) or "plugin" in old
        for key in old if may_grow else {**old, **new}:
            yield from _differences(old.get(key), new.get(key), (*keys, key))
    elif isinstance(old, list) and isinstance(new, list) and len(old) == len(new):
        for pair in zip(old, new, strict=True):
            yield from _differences(*pair, keys)
    elif (was := json.dumps(old, sort_keys=True)) != (now := json.dumps(new, sort_keys=True)):
        yield f"{'.'.join(keys)} was {was:.80} and is now {now:.80}"


def _remove_leftovers(folder: Path) -> None:
    """Delete the temporary files of a run that was killed."""
    for pattern in (".*.tmp", "*/.*.tmp", "*/*/.*.tmp"):
        for path in folder.glob(pattern):
            path.unlink(missing_ok=True)
