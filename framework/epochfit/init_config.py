"""A first configuration for a folder of FITS files: `epochfit init`."""

import csv
import io
import os
import re
import tomllib
import warnings
from pathlib import Path
from typing import Any

from epochfit.drafting import draft_table
from epochfit.drafting.table import COLUMNS
from epochfit.interfaces.instrument import Instruments
from epochfit_registry import InputError, Registry

_CONFIG = """\
# Check this with `epochfit check config.toml`, and fit with `epochfit run config.toml --out out`.
{doubts}
exposures = "exposures.csv"  # one row an image; a path is relative to the file that names it
sources = "sources.csv"  # one row a source

# The calibration errors to integrate out. Columns of exposures.csv such as sky_err set their sizes.
# calibrations = [
#     "sky", "zeropoint", "psf", "astrometry", "shared_psf",
#     {{ plugin = "confusion", measured = true }},
# ]

# Every model is fitted to every source. Its label, after the dot, prefixes its columns.
[models.star]
plugin = "point"

[models.galaxy]
plugin = "sersic"  # or "composite", "freeform", or "shapelet" with a basis such as "exp"

[measure]
operators = ["flux", "moments", "star_galaxy", "best"]
"""


def write_config(folder: Path, out: Path) -> Path:
    """Write config.toml, exposures.csv and an empty sources.csv into the folder `out`.

    Returns the configuration's path. Its comments that start with `TO DO`, which are also issued
    as warnings, say what could not be worked out. Nothing is overwritten.
    """
    config, table, sources = (
        out / name for name in ("config.toml", "exposures.csv", "sources.csv")
    )
    if taken := [path for path in (config, table) if os.path.lexists(path)]:
        raise InputError(
            *(f"{path}: already exists. Move it, or write elsewhere." for path in taken)
        )
    draft = draft_table(folder, out, Instruments.of(Registry.installed()))
    files = {table: _csv(draft.rows)}
    if not os.path.lexists(sources):
        files[sources] = "id,ra,dec\n" if draft.on_sky else "id,x,y\n"
        draft.doubts["List the sources to fit"].append(sources.name)
    notes = draft.notes()
    files[config] = _CONFIG.format(doubts="".join(f"# TO DO: {note}\n" for note in notes))
    try:
        out.mkdir(parents=True, exist_ok=True)
        for path, text in files.items():
            with path.open("x", encoding="utf-8", errors="replace", newline="") as stream:
                stream.write(text)
    except OSError as error:
        raise InputError(f"{error.filename}: {error.strerror}.") from None
    for note in notes:
        warnings.warn(note, stacklevel=2)
    return config


def survey_models() -> dict[str, Any]:
    """The table `[models]` that suits a real survey best."""
    return tomllib.loads(_CONFIG.format(doubts=""))["models"]


def _csv(rows: list[dict[str, str]]) -> str:
    text = io.StringIO()
    columns = [column for column in COLUMNS if any(column in row for row in rows)]
    writer = csv.DictWriter(text, columns, lineterminator="\n")
    writer.writeheader()
    # A row that starts with # would be a comment.
    writer.writerows({**row, "image": re.sub("^#", "./#", row["image"])} for row in rows)
    return text.getvalue()
