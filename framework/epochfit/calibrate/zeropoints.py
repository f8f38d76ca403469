"""Every frame's zero point and its error, from the stars that the frames of a band share."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from epochfit.arrays import Array
from epochfit.calibrate.measurement import Measurement
from epochfit.calibrate.pixels import Unusable, frame_title
from epochfit.calibrate.reference import Reference
from epochfit.calibrate.solving import (
    FEWEST_STARS,
    Sightings,
    Standing,
    discords,
    linked_sets,
    robust_mean,
    settle,
    solve,
)
from epochfit.interfaces.reader import Frame

NANOJANSKY = 31.4  # its AB magnitude
MAG = 2.5 / np.log(10)  # magnitudes in a unit of ln flux
DEFAULT_ERROR = 0.01  # mag, as in the `zeropoint` calibration
FAR = 0.15  # mag: more than a header or the mean of a catalogue should be off


@dataclass
class ZeroPoints:
    """In magnitudes, by each frame's number."""

    values: dict[int, float] = field(default_factory=dict)
    errors: dict[int, float] = field(default_factory=dict)
    origins: dict[int, str] = field(default_factory=dict)
    standings: dict[int, Standing] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    failures: dict[int, Unusable] = field(default_factory=dict)
    relative: list[str] = field(default_factory=list)
    """The bands with no absolute scale."""
    scales: dict[str, str] = field(default_factory=dict)
    """For each band, what sets its overall scale."""


def stated_zeropoint(frame: Frame) -> float:
    """The table's or the header's, in AB."""
    scale = frame.exposure.info.flux_scale * frame.cells.get("psf_fraction", 1.0)
    return NANOJANSKY - MAG * float(np.log(scale))


def calibrate_fluxes(
    frames: Mapping[int, Frame],
    measured: Mapping[int, Measurement],
    objects: Mapping[int, Array],
    reference: Reference,
    refine: bool,
) -> ZeroPoints:
    """`objects` numbers each frame's measured stars."""
    found = ZeroPoints()
    for band in dict.fromkeys(frames[number].exposure.info.band for number in measured):
        numbers = [n for n in measured if frames[n].exposure.info.band == band]
        for n in numbers:
            found.values[n], found.errors[n] = stated_zeropoint(frames[n]), DEFAULT_ERROR
            found.origins[n] = "the table" if "zeropoint" in frames[n].cells else "the header"
            found.standings[n] = Standing.UNCHECKED
        found.scales[band] = "its stated zero points"
        owners = np.concatenate([np.full(len(objects[n]), n) for n in numbers])
        stars = np.concatenate([objects[n] for n in numbers])
        scales = {n: np.log(frames[n].exposure.info.flux_scale) for n in numbers}
        values = np.concatenate([measured[n].values[:, :1] + scales[n] for n in numbers])
        variances = np.concatenate([measured[n].variances[:, 0] for n in numbers])
        magnitudes = reference.magnitudes.get(band.lower(), reference.positions[:, 0] * np.nan)
        tied = {n for n in numbers if "zeropoint" not in frames[n].gaps}
        largest = numbers[:1]
        for rows, members, own_stars, places in linked_sets(owners, stars):
            seen = Sightings(
                places[0], places[1], values[rows], variances[rows], np.ones((len(rows), 1))
            )
            own = {n: frames[n] for n in members.tolist()}
            known = (NANOJANSKY - magnitudes[own_stars]) / MAG
            if scale := _calibrate_set(own, measured, seen, known, refine, found):
                tied |= set(own)
                found.scales[band] = scale
            largest = max(largest, list(own), key=len)
        if np.isfinite(reference.positions).any() and not np.isfinite(magnitudes[stars]).any():
            found.warnings.append(
                f"prepare.reference does not set the scale of {band}: none of the stars that were "
                f"measured has an AB magnitude in a column mag_{band}."
            )
        if not tied:
            tied, name = set(largest), frame_title(frames[largest[0]])
            found.relative.append(band)
            found.scales[band] = f"no zero point is known, so the unit is that of {name}"
            found.origins |= dict.fromkeys(largest, f"relative to {name}")
        for n in set(numbers) - tied:
            reason = "it has no zero point, and no stars in common with the frames that set one"
            found.failures[n] = Unusable(reason, "zeropoint")
    return found


def _calibrate_set(
    frames: Mapping[int, Frame],
    measured: Mapping[int, Measurement],
    seen: Sightings,
    known: Array,
    refine: bool,
    found: ZeroPoints,
) -> str:
    """Solve for one linked set, whose stars have the `known` ln fluxes or NaN.

    Returns what set its overall scale, if anything did.
    """
    default = DEFAULT_ERROR / MAG
    solution = solve(seen, np.ones((len(frames), 1), bool), default)
    stated = np.array(["zeropoint" not in frame.gaps for frame in frames.values()])
    held = np.array(["zeropoint" in f.cells and not refine for f in frames.values()])
    offsets = solution.coefficients[:, 0]
    # An error of the PSF's wings cancels for stars, but not for larger sources.
    formal = solution.variances + [measured[n].psf_errors[0, 0] for n in frames]
    scale, standards = "", np.isfinite(known)
    band = next(iter(frames.values())).exposure.info.band
    if standards.any():
        # Their error is common to all the frames, so is no part of any one's.
        differences = (solution.means - known[:, None])[standards]
        origin, error = robust_mean(-differences, solution.mean_variances[standards], default)
        scale = f"{standards.sum()} reference stars, to {MAG * error:.4f} mag"
        if MAG * error > FAR:
            found.warnings.append(f"The reference stars disagree on the scale of {band}: {scale}.")
    elif stated.any():
        anchors = np.flatnonzero(held if held.any() else stated)
        origin, error = robust_mean(offsets[anchors], formal[anchors], default)
        basis = "the mean of its stated zero points"
        scattered = np.ptp(offsets[anchors]) > FAR / MAG < error
        if scattered and len(solution.means) > 1:
            # With no majority, the frame whose stars are brightest is the least likely in cloud.
            best = anchors[offsets[anchors, 0].argmax()]
            origin, basis = offsets[best], f"that of {frame_title([*frames.values()][best])}"
            found.warnings.append(
                f"The stated zero points of {band} disagree, with no clear majority. "
                f"Its scale is {basis}, the clearest. To choose, give one frame's zeropoint."
            )
        scale = f"{basis}, which is known to {MAG * error:.3f} mag at best"
        if len(frames) == 1:
            return scale
    else:
        origin = offsets[0]
    offsets = offsets - origin
    shared = (np.bincount(seen.stars) > 1) | standards
    counts = np.bincount(seen.frames, shared[seen.stars]).astype(int)
    # A reference star is known to be steady.
    trusted, discord = counts + FEWEST_STARS * standards.any(), discords(seen, solution)
    taken, variances, standings = settle(
        offsets, formal, trusted, discord, stated, held, default, FAR / MAG
    )
    for i, number in enumerate(frames):
        found.errors[number] = MAG * float(np.sqrt(variances[i] + solution.floors[i] ** 2))
        found.standings[number] = standings[i]
        if taken[i]:
            found.values[number] += MAG * float(offsets[i, 0])
            change = f", {MAG * offsets[i, 0]:+.3f} from the one stated" * bool(stated[i])
            found.origins[number] = f"{counts[i]} stars{change}"
    return scale
