"""The cells that are in the image's unit, or a power of it, and may state a unit of their own."""

from typing import Any

import numpy as np

from epochfit.plugin import InputError
from epochfit_plugins.readers.headers.image_units import ImageUnit
from epochfit_plugins.readers.tables.rows import stated_unit
from epochfit_plugins.readers.tables.table import Table

POWERS = {"sigma": 1, "variance": 2, "weight": -2, "sky": 1, "sky_err": 1, "saturation": 1}


def convert_cells(table: Table, row: dict[str, Any], image: ImageUnit, warnings: list[str]) -> None:
    """Put a row's numbers and arrays in the image's unit. A file's unit is its own `BUNIT`."""
    for column, power in POWERS.items():
        unit = ImageUnit(stated_unit(table, row, column))
        if not (image.text and unit.text) or isinstance(row.get(column, ""), str):
            continue
        if factor := unit.factor_to(image, power):
            row[column] = _scaled(row[column], factor)
            continue
        problem = (
            f"the {column} is in '{unit.text}', which does not convert to suit the image's unit, "
            f"'{image.text}'. Give it in the image's unit{f' to the power {power}' * (power != 1)}."
        )
        if "Jy" in unit.text or image.nanojanskys():
            raise InputError(problem)
        # Counts go by many names, most of which astropy does not know.
        if unit.parsed() and image.parsed():
            warnings.append(f"{table.name}: {problem}")


def _scaled(cell: Any, factor: float) -> Any:
    if factor == 1:
        return cell
    values = np.asanyarray(getattr(cell, "value", cell)) * factor
    return values if values.ndim else float(values)
