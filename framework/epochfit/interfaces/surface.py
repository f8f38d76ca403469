"""A smooth image, such as a sky."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epochfit.arrays import Array


@dataclass(frozen=True, eq=False)
class Surface:
    """A smooth image, kept as its values on a mesh. Cubic splines join them."""

    nodes: Array
    """(row, column): the values at the middles of square cells, from the image's first pixel.
    One node stands for a constant."""
    cell: int
    """A cell's side, in pixels."""

    @property
    def level(self) -> float:
        """The median of the nodes."""
        return float(np.median(self.nodes))

    @property
    def is_flat(self) -> bool:
        """Whether it is a constant."""
        return bool(np.ptp(self.nodes) == 0)

    def on(self, y: Array, x: Array) -> Array:
        """(len(y), len(x)): its values on a grid of 0-based rows and columns."""
        down, across = (
            spline((axis + 0.5) / self.cell - 0.5)
            for spline, axis in zip(self._splines, (y, x), strict=True)
        )
        return down @ self.nodes @ across.T

    def at(self, pixels: Array) -> Array:
        """The nodes nearest to `pixels` (n, 2)."""
        last = np.subtract(self.nodes.T.shape, 1)
        x, y = ((pixels + 0.5) // self.cell).astype(int).clip(0, last).T
        return self.nodes[y, x]

    def image(self, rows: slice, columns: slice) -> Array:
        """A window of it in float32, which is read-only where the surface is flat."""
        if self.is_flat:
            shape = (rows.stop - rows.start, columns.stop - columns.start)
            return np.broadcast_to(np.float32(self.level), shape)
        return self.on(np.r_[rows], np.r_[columns]).astype(np.float32)

    @cached_property
    def _splines(self) -> list[Callable[[Array], Array]]:
        """For each axis, what gives the weight of each node at some places."""
        from scipy.interpolate import make_interp_spline  # It is slow to import.

        return [
            make_interp_spline(np.arange(count), np.eye(count), bc_type="natural")
            if count > 1
            else make_interp_spline([0, 1], np.ones((2, 1)), k=1)
            for count in self.nodes.shape
        ]
