"""Checks of the list of sources against itself, and against where the exposures lie."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from scipy.spatial import KDTree
from scipy.special import pdtrc

from epochfit.plugin import Array, Sources, local_axes
from epochfit_plugins.readers.headers.mapping import GridMapping, SkyMapping
from epochfit_plugins.readers.tables.table import Table

Mappings = Sequence[GridMapping | SkyMapping]

_ARCSEC = math.pi / 648000
# In pixels. Pairs within the first are always one object. Those within the next two are if
# chance cannot account for them, to judge by the pairs within the last.
_SAME, _NEAR, _NEIGHBOURHOOD = 0.02, (0.3, 1.0), 30.0
_CHANCE = 0.003
_SAMPLE = 200  # sources, with which to try other readings of the positions
_ROUNDED_SOURCES = 5  # Fewer may well have been placed on round numbers.
_ROUNDED_PIXELS = 3.0


def source_warnings(listed: Table, found: Sources, mappings: Mappings) -> Iterator[str]:
    """Warnings of positions that are misread, rounded or repeated."""
    pixel_scale = math.sqrt(min(mapping.pixel_area for mapping in mappings))
    yield from _misreadings(listed, found, mappings)
    if found.pixel_scale is None:
        yield from _rounding(listed, found.positions, pixel_scale)
    yield from _repeats(listed, found, pixel_scale)


def _misreadings(listed: Table, found: Sources, mappings: Mappings) -> Iterator[str]:
    """Another meaning of the columns, under which far more sources fall on the exposures."""
    sample = found.positions[:: math.ceil(len(found) / _SAMPLE)]
    as_listed = _covered(sample, mappings)
    if 2 * as_listed >= len(sample):
        return
    for advice, positions in _other_readings(sample, on_sky=found.pixel_scale is None):
        covered = _covered(positions, mappings)
        if covered > 2 * as_listed and 10 * covered >= len(sample):
            yield (
                f"{listed.name}: {as_listed / len(sample):.0%} of the sources fall on an "
                f"exposure, but {covered / len(sample):.0%} would if {advice}"
            )
            return


def _other_readings(sample: Array, *, on_sky: bool) -> Iterator[tuple[str, Array]]:
    if not on_sky:
        yield "x and y were swapped. Exchange the headings: x counts columns.", sample[:, ::-1]
        return
    from astropy.coordinates import SkyCoord

    yield "ra and dec were swapped. Exchange the two headings.", sample[:, ::-1]
    yield "ra were in hours. Head its column 'ra [hour]'.", sample * [15, 1]
    # A negative angle has been wrapped by 360.
    signed = np.where(sample > 180, sample - 360, sample)
    yield "they were in radians. Head the columns 'ra [rad]' and 'dec [rad]'.", np.degrees(signed)
    yield "ra were not in hours. Write it in decimal degrees.", sample / [15, 1]
    yield "dec had the other sign. Restore its minus signs.", sample * [1, -1]
    for frame, name in (("fk4", "B1950"), ("galactic", "Galactic")):
        icrs = SkyCoord(*sample.T, unit="deg", frame=frame).icrs
        yield f"they were {name}. Convert them to ICRS.", np.c_[icrs.ra.deg, icrs.dec.deg]


def _covered(positions: Array, mappings: Mappings) -> int:
    """How many of `positions` are on or beside an exposure."""
    left = positions
    for mapping in mappings:
        if len(left):
            left = left[np.isnan(mapping.locate(left)[0][:, 0])]
    return len(positions) - len(left)


def _rounding(listed: Table, positions: Array, pixel_scale: float) -> Iterator[str]:
    """Degrees with too few decimals to find a source by, as a spreadsheet may show them."""
    decimals = math.floor(math.log10(3600 / (_ROUNDED_PIXELS * pixel_scale)))
    rounded = np.abs(positions - positions.round(decimals)).max() < 1e-11
    if rounded and len(positions) >= _ROUNDED_SOURCES:
        yield (
            f"{listed.name}: no position has more than {decimals} decimals, so they may be off by "
            f"{1800 / 10**decimals:.2g}″. Export the table again with {decimals + 3} or more."
        )


def _repeats(listed: Table, found: Sources, pixel_scale: float) -> Iterator[str]:
    """Sources that are so close as to be one object, listed twice."""
    points = found.positions
    if found.pixel_scale is None:
        points = local_axes(points)[:, 2] / (_ARCSEC * pixel_scale)
    # A tree is slow on many equal points, such as a placeholder's.
    distinct, first, inverse = np.unique(points, axis=0, return_index=True, return_inverse=True)
    tree = KDTree(distinct)
    distances, nearest = tree.query(distinct, [2], distance_upper_bound=_repeat_radius(tree))
    close = np.flatnonzero(np.isfinite(distances))
    pairs = first[np.c_[close, nearest[close, 0]]]
    rows, originals = np.arange(len(found)), first[inverse.ravel()]
    equal = np.c_[originals, rows][originals != rows]
    # One may well want two models at one place, as for a transient and its host.
    repeats = {
        (a, b)
        for a, b in np.sort(np.vstack([equal, pairs]), axis=1).tolist()
        if not (found.models and found.models[a] != found.models[b])
    }
    if repeats:
        a, b = min(repeats)
        apart = np.linalg.norm(points[a] - points[b]) * pixel_scale
        others = f", and {len(repeats) - 1} more pairs are as close" if len(repeats) > 1 else ""
        yield (
            f"{listed.place(b)}: the source {found.ids[b]} is {apart:.2g}″ from the source "
            f"{found.ids[a]}{others}. If one object is listed twice, its flux will be split "
            "between the two: remove the duplicate."
        )


def _repeat_radius(tree: KDTree) -> float:
    """The distance in pixels within which there are more pairs than chance would give."""
    *close, around = (tree.count_neighbors(tree, [*_NEAR, _NEIGHBOURHOOD]) - tree.n) / 2
    unlikely = (
        radius
        for radius, count in zip(_NEAR, close, strict=True)
        if count and pdtrc(count - 1, around * (radius / _NEIGHBOURHOOD) ** 2) < _CHANCE
    )
    return max(unlikely, default=_SAME)
