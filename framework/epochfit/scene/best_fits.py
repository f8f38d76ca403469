"""The scene as a table, which is kept between the stages of a run and for resuming it."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from epochfit.arrays import Array

EPOCH = np.dtype([("row", "i8"), ("exposure", "i8"), ("flux", "f8"), ("precision", "f8")])


@dataclass(frozen=True, eq=False)
class BestFits:
    """Arrays lead with the source, apart from `epochs`. Lengths are in arcsec."""

    rows: Array
    """Each one's row in the table of sources, ascending."""
    values: Array
    """(source, 6), as in `scene.profiles`. A point has those of a galaxy that looks like it."""
    is_point: Array
    flux: Array
    """(source, band), in nJy. A variable's is its mean."""
    precision: Array
    """(source, 6 + band, 6 + band): the data's, on the values and the fluxes. A point's is on a
    blur in place of the ellipse, and a variable's has its fluxes marginalised."""
    snr: Array
    misfit: Array
    """The rms of its residuals beyond the noise, as a share of its light."""
    background: Array
    """The level of any light around it that no source explains, over the pixel noise."""
    second_peak: Array
    """(source, 2): another offset that is nearly as likely as its own; NaN if there is none."""
    reach: Array
    """Its isophotal radius, beyond which its light is lost in the noise."""
    body: Array
    """The radius that holds nearly all of the light within that."""
    extent: Array
    """The radius beyond which its light is too faint to draw."""
    seeing: Array
    """(source, 2): its exposures' median FWHM, and that of its worst band; 0 if it has none."""
    pixel_scale: Array
    """That of its finest exposure."""
    n_exposures: Array
    epochs: Array
    """The variables' flux on each exposure, as `EPOCH` records in the order of the rows."""

    @classmethod
    def blank(cls, rows: Array, bands: int) -> Self:
        """Of sources that no exposure shows."""
        shapes = {"values": (6,), "flux": (bands,), "precision": (6 + bands,) * 2, "seeing": (2,)}
        arrays = {own.name: np.zeros((len(rows), *shapes.get(own.name, ()))) for own in fields(cls)}
        arrays |= {"rows": rows, "is_point": np.ones(len(rows), bool), "epochs": np.zeros(0, EPOCH)}
        return cls(**arrays | {"second_peak": np.full((len(rows), 2), np.nan)})

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """Of the sources of all the `parts`, which share none."""
        whole = cls(
            *map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True))
        )
        epochs = whole.epochs[np.argsort(whole.epochs["row"], kind="stable")]
        return whole._taken(np.argsort(whole.rows), epochs)

    def __len__(self) -> int:
        return len(self.rows)

    def places(self, rows: Array | Sequence[int]) -> Array:
        """Where some rows of the table of sources are in this one."""
        return np.searchsorted(self.rows, rows)

    def of(self, rows: Array) -> Self:
        """The best fits of those rows alone."""
        return self._taken(
            self.places(np.unique(rows)), self.epochs[np.isin(self.epochs["row"], rows)]
        )

    def renumbered(self, rows: Array) -> Self:
        """With these `rows` in place of its own."""
        epochs = self.epochs.copy()
        epochs["row"] = rows[self.places(epochs["row"])]
        return self.joined([replace(self, rows=rows, epochs=epochs)])

    def value_precision(self, place: int) -> Array:
        """(6, 6): that of one source's values, with its fluxes marginalised. For a point's, it is
        that of the galaxy that looks like it."""
        whole = self.precision[place]
        precision = whole[:6, :6] - whole[:6, 6:] / (whole.diagonal()[6:] + 1e-200) @ whole[6:, :6]
        if not self.is_point[place]:
            return precision
        square = np.exp(2 * self.values[place, 4])
        slopes = np.array([1, 1, square, square, 2 * square, 0])
        return np.asarray(precision * np.outer(slopes, slopes))

    def on_exposures(
        self, place: int, exposures: Array, bands: Array
    ) -> tuple[Array, Array | None]:
        """One source's flux on some `exposures` of the survey, which are in these `bands`; and for
        a variable, each flux's precision."""
        first, last = np.searchsorted(self.epochs["row"], self.rows[place] + np.arange(2))
        if first == last:
            return self.flux[place, bands], None
        epochs = self.epochs[first:last]
        at = np.searchsorted(epochs["exposure"], exposures).clip(max=len(epochs) - 1)
        seen = epochs["exposure"][at] == exposures
        return epochs["flux"][at] * seen, np.where(seen, epochs["precision"][at], np.inf)

    def _taken(self, places: Array, epochs: Array) -> Self:
        arrays = {name: own[places] for name, own in vars(self).items() if name != "epochs"}
        return type(self)(**arrays, epochs=epochs)
