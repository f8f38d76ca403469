"""The WCS."""

from collections.abc import Iterable

from pydantic import Field

from epochfit.plugin import Calibration, Mode, Stack


class Astrometry(Calibration):
    """A shift of the exposure. Column: `astrom_err`. Its offsets are how far sources seem moved."""

    name = "astrometry"

    error: float = Field(0.02, ge=0)
    """The rms error on each axis, in arcsec, where `astrom_err` is absent."""

    def modes(self, stack: Stack) -> Iterable[Mode]:
        sigma = stack.column("astrom_err", self.error)
        yield Mode("shift_west", sigma, shift=(1.0, 0.0))
        yield Mode("shift_north", sigma, shift=(0.0, 1.0))
