"""Windows of compressed planes, put together from unpacked blocks that are kept for a while.

Neighbouring batches share most of their blocks, as the usual tile is a whole row of the image.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from itertools import product
from threading import Lock

import numpy as np

from epochfit.plugin import Array

CACHE_BYTES = 2**28

Window = tuple[slice, slice]
"""Rows and columns, within a plane."""


class _Cache:
    """The blocks last used, up to `CACHE_BYTES`."""

    def __init__(self) -> None:
        self._blocks: dict[Hashable, Array] = {}
        self._bytes = 0
        self._lock = Lock()

    def get(self, plane: Hashable, window: Window, unpack: Callable[[Window], Array]) -> Array:
        key = (plane, window[0].start, window[1].start)
        with self._lock:
            if (block := self._blocks.pop(key, None)) is None:
                block = unpack(window)
                self._bytes += block.nbytes
            self._blocks[key] = block
            while self._bytes > CACHE_BYTES:
                self._bytes -= self._blocks.pop(next(iter(self._blocks))).nbytes
        return block


# One for the process, so that its bound holds however many exposures there are.
_CACHE = _Cache()


def from_blocks(
    windows: Sequence[Window],
    plane: Hashable,
    block: tuple[int, int],
    unpack: Callable[[Window], Array],
) -> list[Array]:
    """The values in each window. `plane` names the data, and `unpack` gives one block of it.

    Blocks have the shape `block`, less what is beyond the plane, and are asked for in order.
    """
    users = defaultdict(list)
    for index, window in enumerate(windows):
        starts = (
            range(s.start - s.start % n, s.stop, n) for s, n in zip(window, block, strict=True)
        )
        for corner in product(*starts):
            users[corner].append(index)
    pieces: list[Array] = []
    for top, left in sorted(users):
        extent = slice(top, top + block[0]), slice(left, left + block[1])
        values = _CACHE.get(plane, extent, unpack)
        pieces = pieces or [
            np.empty((y.stop - y.start, x.stop - x.start), values.dtype) for y, x in windows
        ]
        for index in users[top, left]:
            y, x = windows[index]
            y0, x0 = max(y.start, top), max(x.start, left)
            part = values[y0 - top : y.stop - top, x0 - left : x.stop - left]
            pieces[index][y0 - y.start :, x0 - x.start :][: len(part), : part.shape[1]] = part
    return pieces
