"""Chooses stars by their sizes on all the frames together, and finds what only one frame shows."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from epochfit.arrays import Array
from epochfit.calibrate.extraction import Extraction
from epochfit.calibrate.frame_detections import (
    LEAST_STAR_SNR,
    STAR_SPREAD,
    FrameDetections,
    shape_errors,
    shapes_of,
    stellar_locus,
)
from epochfit.calibrate.registration import Registration
from epochfit.interfaces.reader import Frame, PsfImage
from epochfit.render.moments import adaptive_moments

# A frame's PSF is fitted to this many stars a megapixel, within these limits.
STARS_PER_MEGAPIXEL, FEWEST, MOST = 40, 26, 250
STAR_LIMIT = 2.5  # sigma from the locus
WITNESS_SNR = 10.0  # A frame would surely have shown a source of this S/N.


@dataclass(frozen=True, eq=False)
class Selection:
    """Of one frame's detections."""

    stars: Array
    """Their numbers, from the best down."""
    locus: Array | None
    """The stars' ln σ and two shears."""
    shared: Array
    """(detection,): whether another frame shows it too."""
    denied: Array
    """(detection,): whether no other frame shows it, though one in its band would have."""


def select(
    frames: Mapping[int, Frame],
    extractions: Mapping[int, Extraction],
    registration: Registration,
    wanted: Array,
    psf_stars: int | None = None,
) -> dict[int, Selection]:
    """For each frame that was registered. The `wanted` objects are added to any limit on stars,
    which is at least `psf_stars`."""
    objects, count = registration.objects, len(registration.snr)
    detections = {number: extractions[number].detections for number in objects}
    seen = np.bincount(np.concatenate([*objects.values()]), minlength=count)
    denied = _denials(frames, detections, registration, seen)
    loci = {
        number: stellar_locus(detections[number][~denied[number]])
        if "psf" in frames[number].gaps
        else _given_shape(frames[number])
        for number in objects
    }
    # Sums over the frames of each object's weight, and of its weighted distance from the locus.
    sums = np.zeros((count, 4))
    for number, locus in loci.items():
        if locus is not None:
            fit = detections[number].whole & ~detections[number].sharp
            weights = shape_errors(detections[number].snr[fit])[:, None] ** -2
            offsets = (detections[number].shapes[fit] - locus).clip(-0.5, 0.5)
            sums[objects[number][fit]] += weights * np.c_[np.ones(len(offsets)), offsets]
    weights = np.maximum(sums[:, :1], 1e-9)
    # A star's place in the field, and so its PSF, may be the same on every frame.
    distances = sums[:, 1:] / weights / np.sqrt(1 / weights + STAR_SPREAD**2 / 2)
    pointlike = (np.abs(distances) < STAR_LIMIT).all(axis=1) & (sums[:, 0] > 0)
    return {
        number: Selection(
            _stars(
                frames[number],
                detections[number],
                locus,
                pointlike[objects[number]] & ~denied[number],
                wanted[objects[number]],
                psf_stars or 0,
            ),
            locus,
            seen[objects[number]] > 1,
            denied[number],
        )
        for number, locus in loci.items()
    }


def given_psfs(frame: Frame, pixels: Array) -> list[PsfImage]:
    """The PSFs that a frame came with."""
    return frame.exposure.psfs(np.zeros(len(pixels), int), pixels)


def _given_shape(frame: Frame) -> Array | None:
    (psf,) = given_psfs(frame, np.array([frame.shape[::-1]]) / 2)
    samples, guess = np.array(psf.samples, float, order="C"), (1.5 * psf.oversampling) ** 2
    y, x = np.unravel_index(samples.argmax(), samples.shape)
    found = np.array(adaptive_moments(samples, np.array([x, y, guess, 0, guess], float)))
    return shapes_of(found[2:] / psf.oversampling**2) if np.isfinite(found).all() else None


def _stars(
    frame: Frame,
    detections: FrameDetections,
    locus: Array | None,
    pointlike: Array,
    wanted: Array,
    asked: int,
) -> Array:
    if locus is None or not len(detections):
        return np.zeros(0, int)
    offsets = np.abs(detections.shapes - locus).max(axis=1) / shape_errors(detections.snr)
    fit = pointlike & detections.whole & ~detections.sharp & (detections.snr > LEAST_STAR_SNR)
    stars = np.flatnonzero(fit & (offsets < 1.5 * STAR_LIMIT))
    # A close neighbour counts as noise, in proportion to its light at the star.
    distances, others = KDTree(detections.pixels).query(detections.pixels[stars], [2, 3, 4])
    light = (
        np.append(detections.snr, 0)[others] / (1 + (distances / np.exp(locus[0]) / 3) ** 2) ** 2
    )
    merit = detections.snr[stars] / (1 + 0.1 * light.sum(axis=1))
    most = max(int(np.clip(STARS_PER_MEGAPIXEL * np.prod(frame.shape) / 1e6, FEWEST, MOST)), asked)
    stars = stars[np.argsort(-merit, kind="stable")]
    return np.append(stars[:most], stars[most:][wanted[stars[most:]]][:FEWEST])


def _denials(
    frames: Mapping[int, Frame],
    detections: Mapping[int, FrameDetections],
    registration: Registration,
    seen: Array,
) -> dict[int, Array]:
    objects, placements = registration.objects, registration.placements
    depths = {}
    for number, own in detections.items():
        shared = (seen[objects[number]] > 1) & (registration.snr[objects[number]] > 0)
        ratios = own.snr[shared] / registration.snr[objects[number][shared]]
        depths[number] = float(np.median(ratios)) if len(ratios) >= 3 else np.nan
    denied = {}
    for number, own in detections.items():
        denied[number] = np.zeros(len(own), bool)
        lone = np.flatnonzero((seen[objects[number]] == 1) & (own.snr > WITNESS_SNR))
        sky, band = placements[number].to_sky(own.pixels[lone]), frames[number].exposure.info.band
        witnesses = np.zeros(len(lone), int)
        for other in detections:
            if not len(lone) or witnesses.min() >= 2:
                break
            same_field = registration.anchors[other] == registration.anchors[number]
            if other != number and same_field and frames[other].exposure.info.band == band:
                bright = own.snr[lone] * depths[other] / depths[number] > WITNESS_SNR
                witnesses += bright & placements[other].covers(sky, -5)
        # One witness may be masked just there.
        denied[number][lone] = witnesses >= 2
    return denied
