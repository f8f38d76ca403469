"""The table of a template: fluxes in each band, on a grid of one or two other columns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
import pyarrow as pa

from epochfit.plugin import Array, InputError, suggest
from epochfit_plugins.readers import read_table


def read_columns(path: Path) -> dict[str, list[float]]:
    """A file's columns, which must all be numbers and none of them magnitudes."""
    table, columns = read_table(path), {}
    for field, column in zip(table.schema, table.columns, strict=True):
        unit = (field.metadata or {}).get(b"unit", b"").decode()
        where = f"{path}, column {field.name}"
        if "mag" in unit.lower().replace("maggie", "").replace("maggy", ""):
            raise ValueError(f"{where}: these are magnitudes. Give fluxes, 10^(−0.4 AB).")
        if field.name == "phase" and unit not in ("", "d"):
            raise ValueError(f"{where}: its unit is '{unit}'. Give days.")
        if not (pa.types.is_floating(field.type) or pa.types.is_integer(field.type)):
            raise ValueError(f"{where}: expected numbers. Remove any column that is not a band.")
        values = column.to_numpy().astype(float)
        if len(bad := np.flatnonzero(~np.isfinite(values))):
            raise ValueError(f"{where}: row {bad[0] + 1} has no finite number.")
        columns[field.name] = values.tolist()
    return columns


@dataclass(frozen=True, eq=False)
class Grid:
    """Fluxes at every combination of some axes' values."""

    axes: dict[str, Array]
    """Each one's values, ascending."""
    bands: list[str]
    flux: Array
    """(*axes, band), on any common scale."""

    @classmethod
    def of(cls, columns: Mapping[str, Sequence[float]], names: Sequence[str], where: str) -> Self:
        """The columns `names` are the axes, and the rest are bands."""
        for name in names:
            if name not in columns:
                raise ValueError(f"{where} has no column '{name}'. {suggest(name, columns)}")
        bands = [name for name in columns if name not in names]
        if not bands or len({len(column) for column in columns.values()}) > 1:
            raise ValueError(f"{where} needs a column for each band, all of one length.")
        axes = {name: np.unique(columns[name]) for name in names}
        for name, axis in axes.items():
            if len(axis) < 2:
                raise ValueError(f"{where}: the column '{name}' needs at least two values.")
        rows = np.column_stack([columns[name] for name in names])
        shape = [len(axis) for axis in axes.values()]
        if not len(rows) == len(np.unique(rows, axis=0)) == np.prod(shape):
            raise ValueError(f"{where} needs exactly one row for each {' and '.join(names)}.")
        flux = np.column_stack([columns[band] for band in bands])
        if (flux < 0).any() or not flux.any():
            raise ValueError(f"{where}: fluxes must not be negative, nor all 0.")
        return cls(axes, bands, flux[np.lexsort(rows.T[::-1])].reshape(*shape, -1))

    def columns_of(self, bands: Sequence[str]) -> Array:
        """(block,): the place of each of the survey's `bands` among the table's."""
        places: dict[str, int] = {}
        for band in dict.fromkeys(bands):
            # A file's headings are read in lower case, with underscores for hyphens.
            name = band if band in self.bands else band.lower().replace("-", "_")
            if name not in self.bands:
                raise InputError(
                    f"the template has no column for the band '{band}'; it has "
                    f"{', '.join(self.bands)}."
                )
            if self.bands.index(name) in places.values():
                raise InputError(f"two bands would share the template's '{name}'. Rename one.")
            places[band] = self.bands.index(name)
        return np.array([places[band] for band in bands])
