"""What held-out measurements scatter by, beyond their noise."""

from dataclasses import dataclass

import numpy as np

from epochfit.arrays import Array

# Variables, binaries and cosmic rays: this share of measurements is this many times wider.
OUTLIER_SHARE, OUTLIER_WIDTH = 0.02, 10.0
SIGNIFICANT = 4.0  # a change of χ²: two sigma
MAX_MEASUREMENTS = 3000
MEDIAN_SQUARE = 0.455  # of a standard normal variable


@dataclass(frozen=True)
class Scatter:
    """A measurement's variance is `factor` times its formal one, plus `floor` squared."""

    factor: float
    floor: float

    def variances(self, formal: Array) -> Array:
        return self.factor * formal + self.floor**2


def robust_sigma(values: Array) -> float:
    """The standard deviation that the median absolute deviation implies."""
    return float(1.4826 * np.median(np.abs(values - np.median(values))))


def measure_scatter(
    residuals: Array, formal: Array, default: float, shares: Array | float = 1.0
) -> Scatter:
    """From `residuals` whose variances are factor × `formal` + floor² × `shares`.

    The floor is the most likely one, if that is significant. Otherwise it is 0, or the `default`
    where the measurements are too few or too noisy to have shown one so large.
    """
    usable = np.flatnonzero(np.isfinite(residuals + formal) & (formal > 0))
    if len(usable) < 3:
        return Scatter(1.0, default)
    usable = usable[:: len(usable) // MAX_MEASUREMENTS + 1]
    shares = np.broadcast_to(shares, formal.shape)[usable]
    squares, formal = residuals[usable] ** 2, formal[usable]

    def chi2(factors: Array, floors: Array) -> Array:
        extra = floors[:, None] ** 2 * shares
        found = np.array([_chi2(squares, factor * formal + extra) for factor in factors])
        # A floor, unlike a factor, protects the brightest sources, so it is the first explanation.
        return found + SIGNIFICANT * (factors[:, None] > 1)

    floors = default * np.r_[0, 1, np.geomspace(0.01, 100, 16)]
    factors = np.geomspace(1, 30, 8) if len(usable) >= 20 else np.ones(1)
    i, j = np.unravel_index(chi2(factors, floors).argmin(), (len(factors), len(floors)))
    floors = np.r_[0, default, floors[j] * np.geomspace(0.55, 1.8, 9)]
    factors = np.unique([1, *(factors[i] * np.geomspace(0.7, 1.4, 7)).clip(1, factors[-1])])
    table = chi2(factors, floors)
    profile = table.min(axis=0)
    choice = int(profile.argmin())
    if profile[0] - profile[choice] < SIGNIFICANT:
        choice = int(profile[1] - profile[choice] < SIGNIFICANT)
    return Scatter(float(factors[table[:, choice].argmin()]), float(floors[choice]))


def scatter_by_frame(
    residuals: Array,
    formal: Array,
    frames: Array,
    default: float,
    shares: Array | float = 1.0,
    eager: bool = False,
) -> tuple[Scatter, Array]:
    """The scatter that most `frames` share, and the variance (frame,) that each has beyond it.

    `residuals` are (n, axis). A frame that scatters much more than the typical one, as in cloud,
    has no say in the shared value. With `eager`, one that scatters only somewhat more has none.
    """
    residuals, formal, shares = np.broadcast_arrays(residuals, formal, shares)
    usable = np.isfinite(residuals + formal).all(axis=1)
    rows = {f: np.flatnonzero(usable & (frames == f)) for f in np.unique(frames[usable])}
    rows = {f: own for f, own in rows.items() if len(own) >= 3}
    squares = residuals**2 / MEDIAN_SQUARE
    floors = sorted(np.median((squares[r] - formal[r]) / shares[r]) for r in rows.values())
    typical = max(floors[(len(floors) - 1) // 2], 0) if floors else 0
    rough = [
        frame
        for frame, r in rows.items()
        if np.median(squares[r] / (formal[r] + typical * shares[r]))
        > 1.5 + (0 if eager else 8 / np.sqrt(len(r)))
    ]
    rest, extra = ~np.isin(frames, rough), np.zeros(frames.max(initial=-1) + 1)
    shared = measure_scatter(
        residuals[rest].ravel(), formal[rest].ravel(), default, shares[rest].ravel()
    )
    for frame in rough:
        r = rows[frame]
        expected = (shared.factor * formal[r] + shared.floor**2 * shares[r]).ravel()
        own = measure_scatter(residuals[r].ravel(), expected, default)
        extra[frame] = own.floor**2 + (own.factor - 1) * np.quantile(expected, 0.1)
    return shared, extra


def _chi2(squares: Array, variances: Array) -> Array:
    scaled = squares / variances / 2
    # The outliers' wings are Cauchy's, so that no one of them can set the answer.
    outlying = OUTLIER_SHARE * 0.8 / OUTLIER_WIDTH / (1 + 2 * scaled / OUTLIER_WIDTH**2)
    density = (1 - OUTLIER_SHARE) * np.exp(-np.minimum(scaled, 200)) + outlying
    return (np.log(variances) - 2 * np.log(density)).sum(axis=-1)
