"""Text files as people save them."""

import tomllib
from pathlib import Path
from typing import Any

from epochfit_registry import InputError


def read_toml(path: Path) -> dict[str, Any]:
    """Parse a TOML file."""
    try:
        return tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (OSError, ValueError) as error:
        raise InputError(f"{path}: {error}") from None
