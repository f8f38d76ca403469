"""Checks of the listed positions against the light, and of frames that should share a grid."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree
from scipy.special import gammainc

from epochfit.plugin import Array
from epochfit_plugins.readers.tables.checks.patches import Peaks

# Pixels. Counting from a pixel's corner gives 0.71, and counting from 1 gives 1.41.
MAX_SHIFT = 0.5
MIN_MATCHES = 3
MIN_LISTED = 5  # sources, to say that a list is on blank sky
MAX_POINTS = 60  # of each kind, whose every pair is tried
CLEAR = 10  # sigma: a peak that any comparable frame would show too
_SIGNIFICANCE = 4  # sigma


@dataclass(frozen=True)
class Sighting:
    """What was seen in the patches of one exposure. Places are its pixels (x, y)."""

    name: str
    """How a message refers to the exposure."""
    listed: Array
    """(n, 2): the listed sources that have data there."""
    ratios: Array
    """The signal-to-noise ratio at each of those."""
    peaks: Peaks
    fwhm: float
    area: int
    """Of the patches, in pixels."""
    jacobian: Array
    """(2, 2): arcsec west and north for each pixel."""
    astrometric_error: float
    """In arcsec, if the table admits to one."""

    @property
    def tolerance(self) -> float:
        """The largest shift that is of no concern, in pixels."""
        scale = math.sqrt(abs(np.linalg.det(self.jacobian)))
        return max(MAX_SHIFT, self.fwhm / 10, 3 * self.astrometric_error / scale)


def list_warnings(name: str, sightings: Sequence[Sighting], on_grid: bool) -> Iterator[str]:
    """Warnings, if the sources of the list `name` are not where the light is."""
    shifts = [(seen, _common_shift(seen.listed, seen, MIN_MATCHES)) for seen in sightings]
    measured = [(seen, shift) for seen, shift in shifts if shift is not None]
    shifted = [(seen, shift) for seen, shift in measured if math.hypot(*shift) > seen.tolerance]
    if not measured and _is_blank(sightings):
        order = "x and y are not swapped or flipped" if on_grid else "they are ICRS degrees"
        yield (
            f"{name}: the listed positions are on blank sky, though the images show other sources. "
            f"Unless all are too faint to see, check that {order}, and belong to these images."
        )
    if not shifted:
        return
    in_pixels = np.array([shift for _, shift in shifted])
    on_sky = np.array([seen.jacobian @ shift for seen, shift in shifted])
    everywhere = len(shifted) > 0.75 * len(measured)
    if everywhere and np.abs(np.median(in_pixels, axis=0) + 1).max() < 0.25:
        cure = "Subtract 1 from x and y." if on_grid else "Convert them to ra and dec again."
        yield (
            f"{name}: the light lies one pixel before the listed positions, in x and in y, as if "
            f"pixels that were counted from 1 had been taken as counted from 0. {cure}"
        )
    elif everywhere and _agree(on_sky):
        seen, shift = shifted[0][0], np.median(in_pixels if on_grid else on_sky, axis=0)
        where = _in_pixels(shift) if on_grid else _on_sky(shift)
        cure = "" if on_grid else ", or give the exposures ra_offset and dec_offset"
        yield (
            f"{name}: the light lies {where} from the listed positions, so fits may miss it. "
            f"Correct the positions{cure}."
        )
    elif not on_grid:  # On a grid, `alignment_warnings` says it.
        for (seen, _), (west, north) in zip(shifted, on_sky, strict=True):
            yield (
                f"{seen.name}: the light lies {_on_sky(np.array([west, north]))} from the listed "
                f"positions. Correct the WCS, or add {west:+.3g} to ra_offset and {-north:+.3g} to "
                "dec_offset."
            )


def alignment_warnings(sightings: Sequence[Sighting]) -> Iterator[str]:
    """Frames on one grid whose sources are not where those of the first with any are."""
    useful = [seen for seen in sightings if (seen.peaks.heights > CLEAR).any()]
    cure = (
        "With a pixel_scale, frames are taken to share one grid. Unless their sources move or "
        "vary, align them; or give each a WCS, and list the sources by ra and dec."
    )
    for seen in useful[1:]:
        first = useful[0].peaks
        clear = first.places[first.heights > CLEAR]
        count = min(len(clear), int(np.sum(seen.peaks.heights > CLEAR)))
        shift = _common_shift(clear, seen, min(count, MIN_MATCHES))
        # A peak is placed to about its FWHM over its signal-to-noise ratio.
        error = max(seen.fwhm, useful[0].fwhm) / min(first.heights[0], seen.peaks.heights[0])
        if shift is not None and math.hypot(*shift) > seen.tolerance + 3 * error:
            yield (
                f"{seen.name}: its sources lie {_in_pixels(shift)} from those of "
                f"{useful[0].name}. {cure}"
            )
        elif shift is None and count >= MIN_MATCHES and _matched(clear, seen).sum() < count / 3:
            yield f"{seen.name}: its sources are not those of {useful[0].name}. {cure}"


def _in_pixels(shift: Array) -> str:
    return f"({shift[0]:+.1f}, {shift[1]:+.1f}) pixels"


def _on_sky(shift: Array) -> str:
    return f"{-shift[0]:+.3g}″ east and {shift[1]:+.3g}″ north"


def _agree(shifts: Array) -> bool:
    middle = np.median(shifts, axis=0)
    return bool(np.median(np.hypot(*(shifts - middle).T)) < math.hypot(*middle) / 3)


def _reach(seen: Sighting) -> float:
    """How far a peak may be from a source's position, in pixels."""
    return max(seen.fwhm / 2, 1.0)


def _matched(places: Array, seen: Sighting) -> Array:
    """Which of the `places` have a peak."""
    return KDTree(seen.peaks.places).query(places)[0] < _reach(seen)


def _common_shift(places: Array, seen: Sighting, least: int) -> Array | None:
    """The shift that takes most `places` onto peaks; None unless at least `least` clearly do.

    It is zero where it is within its error of that.
    """
    places, peaks = places[:: len(places) // MAX_POINTS + 1], seen.peaks.places
    if min(len(places), len(peaks)) < least:
        return None
    reach = _reach(seen)
    pairs = (peaks[None, : 2 * MAX_POINTS] - places[:, None]).reshape(-1, 2)
    # The most votes that chance gives to any shift, if it would give more once in a thousand.
    expected = len(pairs) * math.pi * reach**2 / seen.area
    unshifted = np.count_nonzero(np.hypot(*pairs.T) < reach)
    if unshifted > len(places) / 2:
        centre, votes, trials = np.zeros(2), unshifted, 1
    else:
        counts = KDTree(pairs).query_ball_point(pairs, reach, return_length=True)
        # Of shifts that do about as well, as on a regular grid of sources, take the least.
        rivals = np.flatnonzero(counts >= 0.7 * counts.max())
        best = rivals[np.hypot(*pairs[rivals].T).argmin()]
        centre, votes, trials = pairs[best], counts[best], len(pairs)
        if math.hypot(*centre) < 3 * reach:
            trials = 9  # as many circles of that reach as fit there
        elif unshifted >= votes / 2:
            return None
    lone = len(pairs) == 1
    if votes < least or (not lone and trials * gammainc(max(votes - 1, 1), expected) > 1e-3):
        return None
    for _ in range(2):
        near = pairs[np.hypot(*(pairs - centre).T) <= 1.5 * reach]
        centre = np.median(near, axis=0)
    scatter = np.median(np.hypot(*(near - centre).T))
    is_clear = math.hypot(*centre) > _SIGNIFICANCE * 1.25 * scatter / math.sqrt(len(near))
    return centre if is_clear else np.zeros(2)


def _is_blank(sightings: Sequence[Sighting]) -> bool:
    """Whether the listed sources show no light, even together, on images that have some."""
    useful = [seen for seen in sightings if len(seen.peaks.places) >= MIN_MATCHES]
    if max((len(seen.listed) for seen in useful), default=0) < MIN_LISTED:
        return False
    ratios = np.concatenate([seen.ratios for seen in useful])
    matched = np.concatenate([_matched(seen.listed, seen) for seen in useful])
    # The wings of other sources lift the median by up to about half a sigma.
    return bool(matched.mean() < 0.15 and np.median(ratios) < 0.5 + 2.5 / math.sqrt(len(ratios)))
