"""A limit on the work of a fit. It is counted, not timed, so that results repeat."""

from dataclasses import dataclass

import numpy as np

from epochfit.arrays import Array


class BudgetSpentError(Exception):
    """Stops a sampler whose draws can no longer be afforded."""


@dataclass(eq=False)
class Budget:
    """An evaluation is one function of a model, at one pixel or wavenumber."""

    evaluations: float = np.inf
    """Those that are left."""

    @property
    def is_spent(self) -> bool:
        return self.evaluations <= 0

    def charged(self, images: Array) -> Array:
        """These `images`, now paid for."""
        self.evaluations -= images.size
        return images
