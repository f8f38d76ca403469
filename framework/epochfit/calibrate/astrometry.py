"""Every frame's place on the sky and its error, from the stars that the frames share."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from epochfit.arrays import Array
from epochfit.calibrate import solving
from epochfit.calibrate.measurement import Measurement
from epochfit.calibrate.pixels import frame_title
from epochfit.calibrate.placement import GRID_CENTRE, Placement, to_angles, unit_vectors
from epochfit.calibrate.reference import Reference
from epochfit.calibrate.registration import KEPT_CELLS, Registration
from epochfit.calibrate.solving import Sightings, Solution, Standing
from epochfit.estimation.polynomials import lattice, monomials, powers, to_unit
from epochfit.interfaces.reader import Frame
from epochfit.sky import from_plane, to_plane

DEFAULT_ERROR = 0.02  # arcsec in the usual seeing, as in the `astrometry` calibration
FAR = 50  # times that, or about the seeing: more than a WCS should be off
MAX_DEGREE = 3
STARS_PER_TERM = (0, 2, 3, 3)  # that a correction of each degree needs
LEAST_GAIN = 30.0  # of χ², for a frame's correction to rise by a degree
ORDERS = powers(MAX_DEGREE).sum(axis=1)


@dataclass
class Astrometry:
    """By each frame's number."""

    placements: dict[int, Placement] = field(default_factory=dict)
    errors: dict[int, float] = field(default_factory=dict)
    """Arcsec on each axis."""
    stars: dict[int, int] = field(default_factory=dict)
    """How many placed the frame; 0 where its stated place stands."""
    standings: dict[int, Standing] = field(default_factory=dict)
    warnings: list[str] = field(default_factory=list)
    origin: str = "the stated WCSs"
    """What sets the origin of the sky."""


def calibrate_positions(
    frames: Mapping[int, Frame],
    measured: Mapping[int, Measurement],
    registration: Registration,
    reference: Reference,
    default: float,
    refine: bool,
) -> Astrometry:
    """`default` is the error in arcsec of a stated position."""
    found, stated = Astrometry(), {}
    for n in measured:
        own, matched = Placement.of(frames[n]), registration.placements[n]
        has_place = frames[n].centre is not None or "pixel_scale" in frames[n].cells
        has_place &= np.array_equal(own.centre, GRID_CENTRE) == (
            np.array_equal(matched.centre, GRID_CENTRE)
        )
        # With too few stars to correct it, a place that galaxies show to be far off cannot stand.
        apart = np.hypot(*to_plane(own.middle, matched.middle)) / (measured[n].width * own.scale)
        misplaced = (
            apart > 1
            and len(measured[n].detections) < solving.FEWEST_STARS <= registration.matched[n]
        )
        is_held = frames[n].cells.keys() & KEPT_CELLS and not refine
        stated[n] = bool(has_place and (is_held or not (misplaced or n in registration.misplaced)))
        overruled = frames[n].centre is not None and not stated[n]
        found.standings[n] = Standing.CORRECTED if overruled else Standing.UNCHECKED
        found.placements[n] = own if stated[n] else matched
        found.stars[n] = 0 if stated[n] else registration.matched[n]
        # Centroids alone, of stars or galaxies, place a frame to about a tenth of the seeing.
        rough = 0.25 * measured[n].width * matched.scale
        found.errors[n] = rough if found.stars[n] else default
    owners = np.concatenate([np.full(len(m.detections), n) for n, m in measured.items()])
    stars = np.concatenate([registration.objects[n][m.detections] for n, m in measured.items()])
    for _, members, own_stars, places in solving.linked_sets(owners, stars):
        own_frames = {n: frames[n] for n in members.tolist()}
        starts = [found.placements[n] for n in own_frames]
        centre = to_angles(np.mean([unit_vectors(start.centre) for start in starts], axis=0))
        seen = _sightings(starts, [measured[n] for n in own_frames], places, centre)
        known = to_plane(centre, reference.positions[own_stars])
        is_stated = np.array([stated[n] for n in own_frames])
        held = np.array([bool(f.cells.keys() & KEPT_CELLS) for f in own_frames.values()])
        held &= is_stated & (not refine)
        _calibrate_set(own_frames, seen, centre, known, is_stated, held, default, found)
    return found


def _sightings(
    starts: list[Placement], measured: list[Measurement], places: Array, centre: Array
) -> Sightings:
    parts = [
        (
            to_plane(centre, start.to_sky(own.values[:, 1:])),
            own.variances[:, 1:].mean(axis=1) * start.scale**2,
            monomials(to_unit(own.values[:, 1:], start.shape), MAX_DEGREE),
        )
        for start, own in zip(starts, measured, strict=True)
    ]
    return Sightings(*places, *map(np.concatenate, zip(*parts, strict=True)))


def _calibrate_set(
    frames: Mapping[int, Frame],
    seen: Sightings,
    centre: Array,
    known: Array,
    stated: Array,
    held: Array,
    default: float,
    found: Astrometry,
) -> None:
    """Solve for one linked set, whose stars have the `known` places or NaN."""
    numbers = list(frames)
    on_grid = np.array_equal(found.placements[numbers[0]].centre, GRID_CENTRE)
    counts = np.bincount(seen.frames, np.bincount(seen.stars)[seen.stars] > 1).astype(int)
    needed = [STARS_PER_TERM[d] * (d >= ORDERS).sum() for d in range(MAX_DEGREE + 1)]
    highest = (np.searchsorted(needed, counts, "right") - 1).clip(0, 1 if on_grid else MAX_DEGREE)
    solution = _solve(seen, np.where(held, 0, highest), default)
    formal, standards = solution.variances, np.isfinite(known[:, 0])
    # From the solution's plane to the true one, as coefficients of (1, x, y).
    tie = np.eye(3)[:, 1:]
    if standards.any():
        variances = solution.mean_variances[standards]
        tie, error = _tie(solution.means[standards], known[standards], variances, default)
        counts = np.bincount(seen.frames)
        found.origin = f"{standards.sum()} reference stars, to {error:.2g}″"
    elif len(numbers) == 1:
        return
    elif stated.any():
        anchors = np.flatnonzero(held if held.any() else stated)
        shifts = solution.coefficients[anchors, 0]
        tie[0], error = solving.robust_mean(shifts, formal[anchors], default)
        basis = "the mean of the stated WCSs"
        if error > FAR * default:
            # Halfway between a right place and a wrong one is wrong.
            best = np.argmin(np.linalg.norm(shifts[:, None] - shifts, axis=2).sum(axis=1))
            tie[0], basis = shifts[best], f"that of {frame_title(frames[numbers[anchors[best]]])}"
            found.warnings.append(
                "The stated WCSs disagree, with no clear majority. The sky's origin "
                f"is {basis}. To set it, give prepare.reference."
            )
        found.origin = f"{basis}, which is known to {error:.2g}″ at best"
    moves, targets = [], []
    for number, coefficients in zip(numbers, solution.coefficients, strict=True):
        start = found.placements[number]
        pixels = lattice(start.shape)
        before = to_plane(centre, start.to_sky(pixels))
        after = before - monomials(to_unit(pixels, start.shape), MAX_DEGREE) @ coefficients
        targets.append(tie[0] + after @ tie[1:])
        moves.append(np.sqrt(np.mean((targets[-1] - before) ** 2, axis=0)))
    trusted = counts + solving.FEWEST_STARS * standards.any()
    discord = solving.discords(seen, solution)
    taken, variances, standings = solving.settle(
        np.array(moves), formal, trusted, discord, stated, held, default, FAR * default
    )
    for i, number in enumerate(numbers):
        found.errors[number] = float(np.sqrt(variances[i] + solution.floors[i] ** 2))
        if stated[i] and not on_grid:
            found.standings[number] = standings[i]
        if taken[i]:
            sky = from_plane(centre, targets[i])
            found.placements[number] = found.placements[number].refitted(sky)
            found.stars[number] = int(counts[i])


def _solve(seen: Sightings, highest: Array, default: float) -> Solution:
    """With each frame's correction of as low a degree as fits its stars."""

    def solved(degrees: Array, scatter: solving.Scatter | None = None) -> Solution:
        return solving.solve(seen, degrees[:, None] >= ORDERS, default, scatter)

    degrees = np.minimum(highest, 1)
    degrees[np.bincount(seen.frames).argmax()] = 0
    scatter, degrees = solved(degrees).scatter, np.zeros_like(highest)
    for degree in range(1, MAX_DEGREE + 1):
        # One frame must stay as it is, or all could be distorted together.
        while (lower := np.flatnonzero(degrees < degree)).size > 1:
            candidates = lower[highest[lower] >= degree]
            if (degrees == 0).sum() == 1:
                candidates = candidates[degrees[candidates] > 0]
            if not len(candidates):
                break
            solution = solved(degrees, scatter)
            expected = scatter.variances(seen.variances) + solution.mean_variances[seen.stars]
            weights = (solution.weights > 0) / expected
            gains = np.array([_gain(seen, solution, weights, f, degree) for f in candidates])
            raised = np.argsort(-gains)[: np.sum(gains > max(LEAST_GAIN, gains.max() / 3))]
            if not len(raised):
                break
            raised = candidates[raised[: len(lower) - 1]]
            plain = raised[degrees[raised] == 0]
            degrees[raised] = degree
            if degrees.all():
                degrees[plain[-1]] = 0
    return solved(degrees)


def _gain(seen: Sightings, solution: Solution, weights: Array, frame: int, degree: int) -> float:
    """How far a polynomial would lower one frame's χ², with no one star counting for much."""
    rows = (seen.frames == frame) & (weights > 0)
    roots = np.sqrt(weights[rows, None])
    design, scaled = (
        seen.design[rows][:, degree >= ORDERS] * roots,
        solution.residuals[rows] * roots,
    )
    limit = max(3.0, 3 * float(np.median(np.abs(scaled))))
    scaled = scaled.clip(-limit, limit)
    fitted = design @ np.linalg.lstsq(design, scaled, rcond=None)[0]
    # Against the scatter that remains, if that is more than was expected.
    rest = np.sum((scaled - fitted) ** 2) / max(2 * (len(design) - design.shape[1]), 1)
    return float(np.sum(fitted**2) / max(rest, 1))


def _tie(ours: Array, known: Array, variances: Array, default: float) -> tuple[Array, float]:
    """The shift, or the affine map if the stars need one, from our positions to the `known`."""
    tie = np.eye(3)[:, 1:]
    tie[0], error = solving.robust_mean(known - ours, variances, default)
    if len(ours) >= 8:
        design, kept = np.c_[np.ones(len(ours)), ours], np.ones(len(ours), bool)
        for _ in range(3):
            affine = np.linalg.lstsq(design[kept], known[kept], rcond=None)[0]
            squares = ((known - design @ affine) ** 2).sum(axis=1)
            kept = squares <= 8 * np.median(squares)
        before = ((known - design @ tie)[kept] ** 2).sum()
        variance = squares[kept].sum() / (2 * kept.sum() - 6)
        if before - squares[kept].sum() > LEAST_GAIN * variance:
            return affine, float(np.sqrt(3 * variance / kept.sum()))
    return tie, error
