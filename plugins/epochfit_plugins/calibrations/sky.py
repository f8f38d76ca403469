"""The sky that was subtracted."""

from collections.abc import Iterable

import numpy as np
from pydantic import Field

from epochfit.plugin import Calibration, Mode, Stack


class Sky(Calibration):
    """An error in the sky: a level, or a polynomial across the stamp. Column: `sky_err`."""

    name = "sky"

    noise_fraction: float = Field(0.02, ge=0)
    """The rms error, as a share of the pixel noise, where `sky_err` is absent."""
    order: int = Field(0, ge=0, le=4)
    """The polynomial's order. Each Legendre term reaches the rms error at the stamp's edge."""

    def modes(self, stack: Stack) -> Iterable[Mode]:
        scale = np.array([info.flux_scale for info in stack.infos])
        sigma = stack.column("sky_err", self.noise_fraction * stack.noise / scale)
        yield Mode("sky", sigma, pixels=scale[:, None, None])
        if self.order:
            vander = np.polynomial.legendre.legvander
            y, x = (vander(np.linspace(-1, 1, side), self.order).T for side in stack.shape)
            for degree in range(1, self.order + 1):
                for j in range(degree + 1):
                    pixels = scale[:, None, None] * np.outer(y[j], x[degree - j])
                    yield Mode(f"sky_x{degree - j}y{j}", sigma, pixels=pixels)
