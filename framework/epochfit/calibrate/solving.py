"""Least squares for all the frames together: each value is its star's plus its frame's."""

from collections.abc import Iterator
from dataclasses import dataclass
from enum import Enum, auto
from typing import Self

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from epochfit.arrays import Array
from epochfit.estimation.scatter import MEDIAN_SQUARE, Scatter, measure_scatter, scatter_by_frame

FEWEST_STARS = 3  # With fewer, a star's own change cannot be told from the frame's.
OUTLIER = 3.5  # deviations, beyond which a measurement's weight falls


class Standing(Enum):
    """What the stars made of a frame's stated zero point or place."""

    UNCHECKED = auto()
    AGREES = auto()
    CORRECTED = auto()
    """It was far from the others', and the stars' value is used."""
    WIDENED = auto()
    """It was far from the others', but stands, with an error to match."""


@dataclass(frozen=True, eq=False)
class Sightings:
    """Measurements of stars, a row each. Frames and stars are numbered from 0."""

    frames: Array
    stars: Array
    values: Array
    """(n, axis)."""
    variances: Array
    """(n,): the same for each axis."""
    design: Array
    """(n, term): a frame's effect is its coefficients times these. The first is 1."""

    def __getitem__(self, which: Array) -> Self:
        return type(self)(*(values[which] for values in vars(self).values()))


@dataclass(frozen=True, eq=False)
class Solution:
    """The frames' first coefficients have a weighted mean of zero."""

    coefficients: Array
    """(frame, term, axis)."""
    variances: Array
    """(frame,): the formal variance of a frame's effect, averaged over its stars."""
    means: Array
    """(star, axis)."""
    mean_variances: Array
    residuals: Array
    """(n, axis): less the frame's effect and the star's mean on the other frames."""
    weights: Array
    """(n,): the residuals' inverse variances, less for outliers; 0 with no other frame."""
    scatter: Scatter
    """That which most frames share."""
    floors: Array
    """(frame,): the shared floor, or the frame's own where that is clearly larger."""


def linked_sets(frames: Array, stars: Array) -> Iterator[tuple[Array, Array, Array, Array]]:
    """For each set of frames that stars link: its rows, the numbers of its frames and of its
    stars, and those rows' places (2, n) among them."""
    if not len(frames):
        return
    size = frames.max() + stars.max() + 2
    graph = sparse.coo_array((np.ones(len(frames)), (frames, size - 1 - stars)), (size, size))
    labels = connected_components(graph, directed=False)[1][frames]
    for label in np.unique(labels):
        rows = np.flatnonzero(labels == label)
        (own_frames, f), (own_stars, s) = (
            np.unique(numbers[rows], return_inverse=True) for numbers in (frames, stars)
        )
        yield rows, own_frames, own_stars, np.array([f, s])


def solve(seen: Sightings, free: Array, default: float, scatter: Scatter | None = None) -> Solution:
    """For one linked set, with the terms that are `free` (frame, term).

    Unless the `scatter` is given it is measured, and its floor is the `default` if it cannot be.
    """
    frames, stars, values = seen.frames, seen.stars, seen.values
    design = seen.design * free[frames]
    places = np.cumsum(free).reshape(free.shape) - 1
    rows = np.broadcast_to(np.arange(len(frames))[:, None], design.shape)
    effects = sparse.csr_array((design.ravel(), (rows.ravel(), places[frames].ravel())))
    effects.resize(len(frames), free.sum())
    members = sparse.csr_array((np.ones(len(frames)), (np.arange(len(frames)), stars)))
    constant, common = np.zeros((2, free.sum()))
    constant[places[:, 0]] = 1
    used, trust = scatter or Scatter(1.0, default), np.ones(len(frames))
    extra = np.zeros(len(free))
    for step in range(6):
        weights = trust / (used.variances(seen.variances) + extra[frames])
        totals = np.bincount(stars, weights)
        weighted = effects.multiply(weights[:, None]).tocsr()
        shared = members.T @ weighted
        normal = (effects.T @ weighted - shared.T @ shared.multiply(1 / totals[:, None])).toarray()
        means = members.T @ (weights[:, None] * values) / totals[:, None]
        # A constant can pass from the frames to the stars. It is held at zero, and has no error.
        # A poor frame has little part in it, or its error would be every frame's.
        worth = np.bincount(frames, weights)
        worth = np.minimum(worth, np.median(worth))
        common[places[:, 0]] = parts = worth / worth.sum()
        gauge, stiffness = np.outer(common, common), weights.sum()
        inverse = np.linalg.inv(
            normal + stiffness * (gauge + 1e-10 * np.eye(len(gauge)) / len(free))
        )
        covariance = inverse - np.outer(constant, constant) / stiffness
        solution = covariance @ (weighted.T @ (values - means[stars]))
        corrected = values - effects @ solution
        means = members.T @ (weights[:, None] * corrected) / totals[:, None]
        blocks = covariance[places[:, :, None], places[:, None]]
        spread = np.einsum("ni,nij,nj->n", design, blocks[frames], design).clip(0)
        others = np.where(np.bincount(stars)[stars] > 1, totals[stars] - weights, np.nan)
        others = np.maximum(others, 1e-9 * weights)
        residuals = (corrected - means[stars]) * (totals[stars] / others)[:, None]
        # What a residual's variance owes to the formal errors, and to each unit of the floor's.
        own = [weights**2 * (seen.variances + extra[frames]), weights**2]
        formal, shares = (
            first + (np.bincount(stars, part)[stars] - part).clip(0) / others**2
            for first, part in zip((seen.variances, 1.0), own, strict=True)
        )
        # The frame's own coefficients have taken up some of it.
        kept = 1 - weights * spread / (1 - parts[frames]).clip(1e-9) * others / totals[stars]
        standardised = residuals / np.sqrt(np.where(kept > 0.2, kept, np.nan))[:, None]
        if scatter is None:
            # A poor frame's errors are in the others' residuals, until it has lost its weight.
            used, extra = scatter_by_frame(
                standardised, formal[:, None], frames, default, shares[:, None], eager=step < 2
            )
        expected = used.factor * formal + used.floor**2 * shares + extra[frames]
        chi2 = np.nan_to_num((standardised**2).mean(axis=1) / expected)
        trust = np.minimum(OUTLIER**2 / np.maximum(chi2, 1e-9), 1) ** 2 + 1e-6
        # A star that varies, or moves, counts for less on every frame.
        counts = np.bincount(stars)
        unsteady = np.bincount(stars, chi2) / (counts + OUTLIER * np.sqrt(2 * counts))
        trust /= np.maximum(unsteady, 1)[stars] ** 2
    coefficients = np.zeros((*free.shape, values.shape[1]))
    coefficients[free] = solution
    variances = np.bincount(frames, spread) / np.bincount(frames)
    weights = np.nan_to_num(trust / expected)
    residuals, floors = np.nan_to_num(residuals), np.sqrt(used.floor**2 + extra)
    return Solution(coefficients, variances, means, 1 / totals, residuals, weights, used, floors)


def discords(seen: Sightings, solution: Solution) -> Array:
    """(frame,): the largest squared residual of its stars; infinite if the set has only one."""
    found = np.full(len(solution.floors), 0.0 if len(solution.means) > 1 else np.inf)
    np.maximum.at(found, seen.frames, (solution.residuals**2).mean(axis=1))
    return found


def robust_mean(values: Array, variances: Array, default: float) -> tuple[Array, float]:
    """The mean of `values` (n, axis), less outliers, and its rms error on each axis."""
    mean = np.median(values, axis=0)
    for _ in range(3):
        residuals = (values - mean) * np.sqrt(len(values) / max(len(values) - 1, 1))
        formal = variances.repeat(values.shape[1]) + (default / 100) ** 2
        scatter = measure_scatter(residuals.ravel(), formal, default)
        weights = 1 / scatter.variances(variances + (default / 100) ** 2)
        chi2 = (residuals**2).mean(axis=1) * weights
        weights *= chi2 <= max(OUTLIER**2, 1.01 * np.median(chi2))
        mean = np.average(values, axis=0, weights=weights)
    # Two values are too few to show a scatter, but their difference still limits their mean.
    least = float(np.mean((values - mean) ** 2)) if len(values) == 2 else 0.0
    return mean, float(np.sqrt(max(1 / weights.sum(), least)))


def settle(
    offsets: Array,
    formal: Array,
    counts: Array,
    discord: Array,
    stated: Array,
    held: Array,
    default: float,
    far: float,
) -> tuple[Array, Array, list[Standing]]:
    """Which frames take their measured `offsets` (frame, axis); their variances; their standings.

    A value that is `held` stands, as does a `stated` one that `counts` stars cannot improve. Its
    error then covers any offset that the stars show. If they are few, they must show it together,
    beyond their `discord`. An offset is named if it is `far`, and is unlike the other frames'.
    """
    enough, squares = counts >= FEWEST_STARS, (offsets**2).mean(axis=1)

    def usual(which: Array) -> float:
        """The variance of these frames' stated values, less any that are far out."""
        values, noise = squares[which & enough], formal[which & enough]
        if not len(values):
            return 0.0
        typical = np.quantile(values, 0.5, method="lower") / MEDIAN_SQUARE
        kept = values <= OUTLIER**2 * (max(typical, default**2) + noise)
        return max(float(np.mean((values - noise)[kept])), 0.0)

    spread = max(default**2, usual(stated))
    shown = squares * (squares > OUTLIER**2 * formal + np.where(enough, 0, 2 * discord))
    taken = ~held & (~stated | (enough & (np.maximum(spread, shown) >= formal)))
    # The offsets of held frames show their errors, if there are enough of them.
    of_held = usual(held) if (held & enough).sum() > 2 else default**2
    prior = np.where(held, of_held + np.minimum(formal, default**2), spread)
    variances = np.where(taken, formal, np.maximum(prior, shown))
    wrong = stated & (shown > np.where(taken, max(far**2, OUTLIER**2 * spread), OUTLIER**2 * prior))
    standings = [
        (Standing.CORRECTED if is_taken else Standing.WIDENED)
        if is_wrong
        else (Standing.AGREES if is_checked else Standing.UNCHECKED)
        for is_wrong, is_taken, is_checked in zip(wrong, taken, enough | taken, strict=True)
    ]
    return taken, variances, standings
