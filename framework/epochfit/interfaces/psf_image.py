"""A PSF as a reader or an instrument supplies it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epochfit.arrays import Array


@dataclass(frozen=True, eq=False)
class PsfImage:
    """A point source as recorded, pixel response included, centred at the array's middle."""

    samples: Array
    """(ny, nx), along the exposure's pixel axes, at any normalisation."""
    oversampling: float = 1.0
    """Samples for each exposure pixel, along one axis."""

    @cached_property
    def norm(self) -> float:
        """The root of the sum of its squares, as the exposure's pixels would have it."""
        return float(np.linalg.norm(self.samples) * self.oversampling)
