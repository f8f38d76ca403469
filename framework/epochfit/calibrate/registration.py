"""Brings the frames roughly together, and finds which of their detections are the same object."""

from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np
from scipy.spatial import KDTree

from epochfit.arrays import Array
from epochfit.calibrate.extraction import Extraction
from epochfit.calibrate.matching import MAX_POINTS, match_points
from epochfit.calibrate.pixels import Unusable
from epochfit.calibrate.placement import GRID_CENTRE, Placement, to_angles, unit_vectors
from epochfit.interfaces.psf import FWHM_PER_SIGMA
from epochfit.interfaces.reader import Frame
from epochfit.sky import ARCSEC, to_plane

MATCH_SNR = 8.0
POINTING_ERROR = 0.15  # of the frame's size: the margin in which its stars are sought
KEPT_CELLS = ("ra_offset", "dec_offset", "grid_x0", "grid_y0")
SAME_SOURCE = 0.7  # FWHM, within which two frames' detections are one object
TURNED = 0.02  # radians, or a share of the scale: more than a small correction of a WCS
FIELDS = 3  # how many other fields are searched for a frame that matches none at its place


@dataclass
class Registration:
    """By each frame's number."""

    placements: dict[int, Placement] = field(default_factory=dict)
    objects: dict[int, Array] = field(default_factory=dict)
    """For each detection, the number of the object that it is."""
    matched: dict[int, int] = field(default_factory=dict)
    """How many stars placed the frame."""
    anchors: dict[int, int] = field(default_factory=dict)
    """The frame whose stated place it follows, which is itself if it matched none."""
    misplaced: set[int] = field(default_factory=set)
    """The frames whose stated places are too far off to start a solution from."""
    failures: dict[int, Unusable] = field(default_factory=dict)
    vectors: Array = field(default_factory=lambda: np.zeros((0, 3)))
    """(object, 3): where each object is."""
    snr: Array = field(default_factory=lambda: np.zeros(0))
    """(object,): on the frame that first showed it; 0 for what may be a cosmic ray."""
    radii: Array = field(default_factory=lambda: np.zeros(0))
    """(object,): in radians, within which that frame could not tell another source from it."""
    origins: Array = field(default_factory=lambda: np.zeros(0, int))
    """(object,): the anchor of that frame."""


def register(frames: Mapping[int, Frame], extractions: Mapping[int, Extraction]) -> Registration:
    """Match each frame with the objects on those before it, starting from the richest.

    If most frames then contradict the one that they started from, that one is taken last instead.
    """
    richness = {n: len(_bright(extraction)) for n, extraction in extractions.items()}

    def starting_without(suspects: set[int]) -> Registration:
        order = sorted(
            richness, key=lambda n: (frames[n].centre is None, n in suspects, -richness[n])
        )
        return _register(frames, extractions, order)

    def dissenters(found: Registration) -> int:
        return len(found.misplaced) + len(found.failures)

    found, balance = starting_without(set()), Counter[int]()
    for number, anchor in found.anchors.items():
        balance[anchor] += -1 if number in found.misplaced else 1
    balance[next(iter(found.anchors))] -= len(found.failures)
    suspects = {n for n, anchor in found.anchors.items() if balance[anchor] < 0}
    suspects -= found.misplaced
    return min(found, starting_without(suspects), key=dissenters) if suspects else found


def _bright(extraction: Extraction) -> Array:
    """(n, 2): the pixels of the detections that are worth matching."""
    detections = extraction.detections
    return detections.pixels[~detections.sharp & (detections.snr > MATCH_SNR)]


def _register(
    frames: Mapping[int, Frame], extractions: Mapping[int, Extraction], waiting: list[int]
) -> Registration:
    found = Registration()
    # A frame may overlap only those that come after it.
    for _ in range(2):
        for number in list(waiting):
            frame, stated = frames[number], Placement.of(frames[number])
            placed, count = _place(frame, stated, extractions[number], found, len(frames))
            has_place = frame.centre is not None or "pixel_scale" in frame.cells
            if found.placements and not count and not has_place:
                reason = "it has no WCS, and its stars match no other frame's"
                found.failures[number] = Unusable(reason, "wcs")
                continue
            found.failures.pop(number, None)
            found.placements[number], found.matched[number] = placed, count
            if count and has_place and _is_far(stated, placed):
                found.misplaced.add(number)
            _link(number, extractions[number], found)
            waiting.remove(number)
    return found


def _is_far(stated: Placement, placed: Placement) -> bool:
    turn = np.abs(np.linalg.solve(stated.jacobian, placed.jacobian) - np.eye(2)).max()
    apart = np.linalg.norm(unit_vectors(stated.middle) - unit_vectors(placed.middle)) / ARCSEC
    return bool(turn > TURNED or apart > POINTING_ERROR * max(stated.shape) * stated.scale)


def _place(
    frame: Frame, stated: Placement, extraction: Extraction, found: Registration, frames: int
) -> tuple[Placement, int]:
    """Where the frame's stars put it, and how many do; or its `stated` place, and 0."""
    if not found.placements:
        return stated, 0
    pixels, first = _bright(extraction), next(iter(found.placements.values()))

    def matched(start: Placement, known: Array, searches: int = 1) -> tuple[Placement, int]:
        sky = to_angles(found.vectors[known[np.argsort(-found.snr[known], kind="stable")]])
        match = match_points(
            start.to_plane(pixels),
            to_plane(start.centre, sky),
            max(FWHM_PER_SIGMA * extraction.width / 2, 1) * start.scale,
            np.prod(frame.shape) * start.scale**2,
            searches,
        )
        if not match:
            return stated, 0
        return start.moved(start.centre, match.shift, match.matrix), match.count

    known = np.flatnonzero(found.snr > MATCH_SNR)
    if frame.centre is None:
        # Among frames with a WCS, one without starts on top of the first.
        matrix = first.jacobian * np.array(frame.shape[::-1]) / 2
        start = Placement(frame.shape, first.centre, 1, np.vstack([[0, 0], matrix.T]))
        return matched(stated if np.array_equal(first.centre, GRID_CENTRE) else start, known)
    placed, count = matched(stated, _near(stated, known, found))
    # A WCS may be wrong by more than the field. The frame is then tried on top of the commonest.
    for anchor, _ in Counter(found.anchors.values()).most_common(FIELDS):
        if count or frame.cells.keys() & KEPT_CELLS:
            break
        start = replace(stated, centre=found.placements[anchor].middle)
        there = _near(start, known, found)
        moved, number = matched(start, there, FIELDS * frames)
        if number > 0.5 * min(len(pixels), len(there), MAX_POINTS):
            placed, count = moved, number
    return placed, count


def _near(placement: Placement, known: Array, found: Registration) -> Array:
    """Those of the `known` objects that may be on a frame."""
    reach = np.cos(min(2 * placement.radius * ARCSEC, 1.5))
    known = known[found.vectors[known] @ unit_vectors(placement.middle) > reach]
    margin = POINTING_ERROR * max(placement.shape)
    return known[placement.covers(to_angles(found.vectors[known]), margin)]


def _link(number: int, extraction: Extraction, found: Registration) -> None:
    """Give each of a placed frame's detections to the nearest object, or make it a new one."""
    placement, detections = found.placements[number], extraction.detections
    vectors = unit_vectors(placement.to_sky(detections.pixels))
    reach = placement.radius * ARCSEC
    near = np.flatnonzero(found.vectors @ unit_vectors(placement.middle) > 1 - reach**2 / 2)
    radius = max(SAME_SOURCE * FWHM_PER_SIGMA * extraction.width, 1.5) * placement.scale * ARCSEC
    distances, nearest = KDTree(found.vectors[near]).query(vectors, distance_upper_bound=radius)
    if not found.matched[number]:
        # Each source of a coarse frame is near some source of a sharp one, if only by chance.
        distances[distances > np.append(found.radii[near], 0)[nearest]] = np.inf
    close = np.argsort(distances, kind="stable")[: np.isfinite(distances).sum()]
    close = close[np.unique(nearest[close], return_index=True)[1]]
    objects = np.full(len(detections), -1)
    objects[close] = near[nearest[close]]
    new = objects < 0
    objects[new] = len(found.snr) + np.arange(new.sum())
    found.objects[number] = objects
    followed = found.origins[objects[~new]] if found.matched[number] else []
    found.anchors[number] = int(np.bincount(followed).argmax()) if len(followed) else number
    found.origins = np.append(found.origins, np.full(new.sum(), found.anchors[number]))
    found.vectors = np.concatenate([found.vectors, vectors[new]])
    found.radii = np.append(found.radii, np.full(new.sum(), radius))
    found.snr = np.append(found.snr, np.where(detections.sharp, 0, detections.snr)[new])
