"""The photometric zero point."""

from collections.abc import Iterable

import numpy as np
from pydantic import Field

from epochfit.plugin import Calibration, Mode, Stack


class Zeropoint(Calibration):
    """An error in the zero point. Column: `zeropoint_err`. Its offset is true less stated."""

    name = "zeropoint"

    error: float = Field(0.01, ge=0)
    """The rms error, in magnitudes, where `zeropoint_err` is absent."""

    def modes(self, stack: Stack) -> Iterable[Mode]:
        yield Mode("zeropoint", stack.column("zeropoint_err", self.error), gain=0.4 * np.log(10))
