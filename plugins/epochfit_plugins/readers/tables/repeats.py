"""The rows of the exposure table that would count an exposure twice.

An exposure is known by its instrument's identity for it, and by its noise, which no other has.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from epochfit.plugin import Array, Instruments, Observation
from epochfit_plugins.readers.headers.mapping import SkyMapping
from epochfit_plugins.readers.images.image import ImageExposure
from epochfit_plugins.readers.images.pixels import Pixels

SIDE = 24  # pixels, of each of the two patches that are compared
# With fewer pixels than in 14 × 14, two patterns of noise could agree by chance.
LEAST_PIXELS = 196
# The correlation of two patterns' signs. It is 0.8 where the noise correlates by 0.95, which allows
# for lossy compression, a flat field and a dark frame.
SAME = 0.8
# Of the noise in the map. Below it a patch is of a model with no noise, as each epoch's may be.
LEAST_SCATTER = 0.05
_FILTER_GAIN = 6  # the rms of second differences along both axes, for white noise of rms 1
_BLOCK = 256  # patterns that are compared with the others at once


def repeats(
    exposures: Sequence[ImageExposure], said: Sequence[Observation], gaps: Sequence[int] = ()
) -> dict[int, str]:
    """Why each row is left out. Of two copies, the one with fewer `gaps` stays, or the first."""
    names = [exposure.info.name for exposure in exposures]
    in_files = {row: each for row, each in enumerate(said) if each.image.path != Path()}
    found = {
        row: f"it holds the same exposure as {names[other]}"
        for row, other in Instruments.repeats(in_files).items()
    }
    ours = {row for row in in_files if said[row].image.text("CREATOR").startswith("epochfit ")}
    observed = {each.info.band for row, each in enumerate(exposures) if row not in ours}
    for row in ours:
        if exposures[row].info.band in observed:
            found[row] = "epochfit made it from other exposures of its band"
    alike = defaultdict(list)
    for row in sorted(range(len(exposures)), key=lambda row: gaps[row] if gaps else 0):
        if row not in found:
            info, shape = exposures[row].info, exposures[row].shape
            alike[info.band, f"{info.mjd:.6f}", shape].append(row)
    for rows in alike.values():
        if len(rows) > 1:
            for copy, first in _copies(np.array([_pattern(exposures[r].pixels) for r in rows])):
                row, other = rows[copy], rows[first]
                if row not in found and _may_overlap(exposures[row], exposures[other]):
                    found[row] = f"it has the same noise as {names[other]}"
    return {row: f"left out, as {found[row]}." for row in sorted(found)}


def _pattern(pixels: Pixels) -> Array:
    """A unit vector of the signs of the noise on two patches; zeros where there is too little."""
    ny, nx = (min(SIDE, side) for side in pixels.image.shape)
    corners = {tuple(n * max(side - SIDE, 0) // 3 for side in pixels.image.shape) for n in (1, 2)}
    windows = [(slice(y, y + ny), slice(x, x + nx)) for y, x in sorted(corners)]
    values, variances, _ = (plane.reshape(-1, ny, nx) for plane in pixels.stored(windows))
    with np.errstate(all="ignore"):
        # This leaves little of the sky and the sources, which different exposures share.
        fine = np.diff(np.diff(values, 2, axis=1), 2, axis=2)
        noise = _FILTER_GAIN * np.sqrt(variances[:, 1:-1, 1:-1])
        noisy = np.count_nonzero(np.abs(fine) > LEAST_SCATTER * noise)
    signs = np.nan_to_num(np.sign(fine)).astype(np.float32).ravel()
    if noisy < max(LEAST_PIXELS, np.count_nonzero(signs) / 2):
        return 0 * signs
    return signs / np.linalg.norm(signs)


def _copies(patterns: Array) -> Iterator[tuple[int, int]]:
    """Each pattern that repeats an earlier one, and that one."""
    for start in range(0, len(patterns), _BLOCK):
        same = patterns[start : start + _BLOCK] @ patterns[: start + _BLOCK].T > SAME
        for row, earlier in np.argwhere(np.tril(same, start - 1)).tolist():
            yield start + row, earlier


def _may_overlap(first: ImageExposure, second: ImageExposure) -> bool:
    """A copy that its WCS puts elsewhere counts nothing twice, and may be the one that is right."""
    ours, theirs = first.mapping, second.mapping
    if isinstance(ours, SkyMapping) and isinstance(theirs, SkyMapping):
        return bool(np.linalg.norm(ours.centre - theirs.centre) < ours.radius + theirs.radius)
    return True
