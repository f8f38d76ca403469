"""A nonlinear parameter, with its prior."""

from dataclasses import dataclass

import numpy as np

from epochfit.arrays import Array


@dataclass(frozen=True)
class Parameter:
    """One of the nonlinear parameters φ: normal a priori, or uniform if it has `bounds`."""

    name: str
    mean: float = 0.0
    sigma: float = 1.0
    unit: str = ""
    description: str = ""
    bounds: tuple[float, float] | None = None

    def __post_init__(self) -> None:
        if self.bounds is not None:
            object.__setattr__(self, "bounds", tuple(self.bounds))
        width = self.bounds[1] - self.bounds[0] if self.bounds else self.sigma
        if not 0 < width < np.inf:
            raise ValueError(f"parameter '{self.name}' needs a prior of positive, finite width")

    def log_prior(self, values: Array) -> Array:
        """The log of the prior density."""
        if self.bounds:
            low, high = self.bounds
            return np.where((values >= low) & (values <= high), -np.log(high - low), -np.inf)
        return -0.5 * (((values - self.mean) / self.sigma) ** 2 + np.log(2 * np.pi * self.sigma**2))


# Half an arcsecond covers the errors of a detection list, and keeps blended sources apart.
POSITION = (
    Parameter("dx", 0.0, 0.5, "arcsec", "offset to the west of the listed position"),
    Parameter("dy", 0.0, 0.5, "arcsec", "offset to the north of the listed position"),
)
