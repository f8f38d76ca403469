"""A frame's pixels, less whatever has been learnt of its sky, and with its noise."""

from dataclasses import dataclass, field

import numpy as np

from epochfit.arrays import Array
from epochfit.interfaces.reader import Frame
from epochfit.interfaces.surface import Surface

STRIP_PIXELS = 2**20  # read at a time, as the reader works in double precision


@dataclass
class Unusable(Exception):
    """A frame lacks something that cannot be measured, so it is left out."""

    reason: str
    column: str = ""
    """The column of the exposure table that would supply it."""

    def __reduce__(self) -> tuple[type, tuple[str, str]]:
        return type(self), (self.reason, self.column)


@dataclass(frozen=True, eq=False)
class Levels:
    """What the first look at a frame measured. None stands for what the frame came with."""

    sky: Surface | None = None
    variance: Surface | None = None
    saturation: float = np.inf
    masked: Array = field(default_factory=lambda: np.zeros((0, 2), int))
    """(n, 2): the (row, column) of each pixel with an artefact."""


def frame_title(frame: Frame) -> str:
    """What messages call a frame."""
    return frame.exposure.info.name.rpartition("/")[2]


def whole(frame: Frame) -> tuple[slice, slice]:
    return slice(0, frame.shape[0]), slice(0, frame.shape[1])


def read_pixels(
    frame: Frame, levels: Levels, window: tuple[slice, slice] | None = None
) -> tuple[Array, Array]:
    """Values, which are NaN where bad, and variances, in the image's units and in float32.

    A sky that the table gives is subtracted, and so is one among the `levels`.
    """
    rows, columns = window or whole(frame)
    shape = (rows.stop - rows.start, columns.stop - columns.start)
    values, variances = np.empty(shape, np.float32), np.empty(shape, np.float32)
    step = max(STRIP_PIXELS // shape[1], 1)
    for top in range(0, shape[0], step):
        strip = slice(rows.start + top, min(rows.start + top + step, rows.stop))
        stored, variance, sky = frame.read(strip, columns)
        with np.errstate(all="ignore"):
            bad = ~((stored < levels.saturation) & (variance > 0) & (variance < np.inf))
            # Such values are marks for bad pixels.
            bad |= stored**2 > 1e24 * variance
            if "sky" in frame.cells:
                stored = stored - sky
            elif levels.sky:
                stored = stored - levels.sky.image(strip, columns)
            if levels.variance:
                variance = levels.variance.image(strip, columns)
            values[top : top + step] = np.where(bad, np.nan, stored)
            variances[top : top + step] = np.where(bad, np.inf, variance)
    masked = levels.masked - [rows.start, columns.start]
    masked = tuple(masked[((masked >= 0) & (masked < shape)).all(axis=1)].T)
    values[masked], variances[masked] = np.nan, np.inf
    return values, variances


def cut_stamps(image: Array, centres: Array, half: int, fill: float = np.nan) -> Array:
    """(n, side, side) about the whole-numbered `centres` (n, 2), with `fill` off the image."""
    reach = np.arange(-half, half + 1)
    x, y = centres[:, 0, None, None] + reach, centres[:, 1, None, None] + reach[:, None]
    ny, nx = image.shape
    inside = (x >= 0) & (x < nx) & (y >= 0) & (y < ny)
    return np.where(inside, image[y.clip(0, ny - 1), x.clip(0, nx - 1)], fill)
