"""Judges each candidate on the exposures' own pixels, against the other things that it may be."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from enum import IntEnum

import numpy as np

from epochfit.arrays import Array
from epochfit.calibrate.transients.cells import Cell, View
from epochfit.calibrate.transients.differences import find_candidates, runs
from epochfit.calibrate.transients.scene import BandScene, Stamp, ridged
from epochfit.scene.job import Job
from epochfit.sky import from_plane

# In units of the seeing: the radius of the pixels, how far the static sky's nodes go beyond it,
# and their spacing.
RADIUS, RIM, SPACING = 2.2, 0.8, 0.4
# Noise passes this once in 1e9 trials, and ten square arcminutes on a dozen exposures hold 1e7.
SIGNIFICANCE = 6.0
# An outlier costs a pixel no more χ² than this: twice the log odds against a ray's hitting it.
OUTLIER = 12.0
# The χ² by which a point must beat such outliers. One that is just significant gains about 30.
POINT_GAIN = 15.0
STATIC_SIGNIFICANCE = 4.0  # of a host, or of a star
# The static light is a star's, if its offset and size are within this χ² of 0 (99% of stars are).
# Their errors are at least these, in units of the seeing and of its square.
STAR_CHI2, STAR_ERRORS = 11.3, np.array([0.05, 0.05, 0.012])
# What outshines its star by this much is a transient all the same: an outburst, or a supernova
# in a galaxy that is too faint to be resolved.
OUTBURST = 2.0


class Verdict(IntEnum):
    TRANSIENT = 0
    VARIABLE_STAR = 1
    COSMIC_RAY_OR_HOT_PIXEL = 2
    NOISE_OR_BAD_SUBTRACTION = 3


@dataclass(frozen=True, eq=False)
class Findings:
    """The candidates of some cells. Positions are (ra, dec)."""

    verdicts: Array
    positions: Array
    hosts: Array
    """(n, 2): the nearest peak of the static sky; NaN if there is none."""
    lifetimes: Array
    """(n, 2): `absent_before` and `absent_after`; NaN for none."""
    seeing: Array

    @classmethod
    def of(cls, rows: Array) -> "Findings":
        """From the rows of `search_cell`."""
        return cls(rows[:, 0].astype(int), rows[:, 1:3], rows[:, 3:5], rows[:, 5:7], rows[:, 7])


def search_cell(job: Job, cell: Cell) -> Array:
    """(candidate, 8): the columns of `Findings`."""
    views, rows = cell.views(job), []
    places = from_plane(cell.centre, find_candidates(views, cell.scale))
    for place in places[cell.owns(places)]:
        if near := [own for view in views if (own := view.at(job, place))]:
            seeing = float(np.median([view.seeing for view in near]))
            verdict, host, lifetime = judge(near, seeing)
            rows.append([verdict, *place, *from_plane(place, host), *lifetime, seeing])
    return np.reshape(rows, (-1, 8))


def judge(views: Sequence[View], seeing: float) -> tuple[Verdict, Array, Array]:
    """What a candidate is; and for a transient, its host's offset and its lifetime."""
    unknown = np.full(2, np.nan)
    step = SPACING * max(min(view.seeing for view in views), 0.7 * seeing)
    nodes = _nodes(step, (RADIUS + RIM) * seeing)
    cut = [(view, stamp) for view in views if (stamp := Stamp.of(view, nodes, RADIUS * seeing))]
    bands = np.array([view.info.band for view, _ in cut])
    scenes = {
        BandScene([cut[e][1] for e in np.flatnonzero(bands == band)]): bands == band
        for band in sorted(set(bands.tolist()))
        if np.sum(bands == band) > 1
    }
    significance, run = _best_run(scenes, len(cut))
    if significance < SIGNIFICANCE:
        return Verdict.NOISE_OR_BAD_SUBTRACTION, unknown, unknown
    # A band that lies wholly within the run cannot tell the candidate from the static sky.
    scenes = {scene: own for scene, own in scenes.items() if not run[own].all()}
    if _point_gain(scenes, run) < POINT_GAIN:
        return Verdict.COSMIC_RAY_OR_HOT_PIXEL, unknown, unknown
    if significance < SIGNIFICANCE * _misfit(scenes, seeing):
        return Verdict.NOISE_OR_BAD_SUBTRACTION, unknown, unknown
    quiet = [scene.normal_equations(~run[own]) for scene, own in scenes.items()]
    changes = [scene.fit(run[own])[0][run[own]] for scene, own in scenes.items()]
    if _is_star(quiet, changes, nodes / seeing, significance):
        return Verdict.VARIABLE_STAR, unknown, unknown
    times = np.array([view.info.mjd for view, _ in cut])
    return Verdict.TRANSIENT, _host(quiet, nodes, RADIUS * seeing), _lifetime(times, bands, run)


def _nodes(step: float, radius: float) -> Array:
    """(node, 2): a square grid, from its middle outwards."""
    line = step * np.arange(-(radius // step), radius // step + 1)
    grid = np.reshape(np.meshgrid(line, line), (2, -1)).T
    distances = np.hypot(*grid.T)
    return grid[np.argsort(distances, kind="stable")[: np.sum(distances < radius)]]


def _best_run(scenes: Mapping[BandScene, Array], count: int) -> tuple[float, Array]:
    """The highest significance of a point that is there for one run, and which (exposure,)."""
    best = 0.0, np.zeros(count, bool)
    for span in runs(count):
        run, signal, variance = np.zeros(count, bool), 0.0, 1e-300
        run[span] = True
        for scene, own in scenes.items():
            if not (inside := run[own]).all():
                signal += inside @ scene.information
                variance += max(inside @ scene.precision @ inside, 0)
        best = max(best, (signal / np.sqrt(variance), run), key=lambda pair: pair[0])
    return best


def _point_gain(scenes: Mapping[BandScene, Array], run: Array) -> float:
    """The χ² by which a point explains the run better than stray bright pixels do."""
    gain = 0.0
    for scene, own in scenes.items():
        fluxes, residuals = scene.fit(run[own])
        for stamp, flux, residual in zip(scene.stamps, fluxes, residuals, strict=True):
            if flux > 0:
                both = np.square([residual + flux * stamp.nodes[:, 0], residual]).clip(max=OUTLIER)
                gain += both[0].sum() - both[1].sum() - 1
    return gain


def _misfit(scenes: Mapping[BandScene, Array], seeing: float) -> float:
    """The rms of what a point on every exposure leaves near the candidate; at least 1."""
    near = [
        residual[stamp.radii < seeing]
        for scene, own in scenes.items()
        for stamp, residual in zip(scene.stamps, scene.fit(own[own])[1], strict=True)
    ]
    return max(float(np.sqrt(np.square(np.hstack(near)).clip(max=4 * OUTLIER).mean())), 1.0)


def _is_star(
    quiet: Sequence[tuple[Array, Array]], changes: Sequence[Array], nodes: Array, snr: float
) -> bool:
    """Whether the `quiet` exposures hold a point at this very place, which has merely varied.

    The five middle `nodes`, in units of the seeing, give that point's flux, offset and size. The
    outer ones take up any neighbours.
    """
    ring, step = nodes[1:5], np.hypot(*nodes[1])
    middle = np.zeros((len(nodes), 4))
    middle[0, 0], middle[1:5, 1:3] = 1, ring / (2 * step**2)
    middle[:5, 3] = np.array([-4, 1, 1, 1, 1]) / (2 * step**2)
    basis = np.hstack([middle, np.eye(len(nodes))[:, np.hypot(*nodes.T) > 1.5]])
    signal, weight, flux, change, power = np.zeros(3), np.zeros(3), 0.0, 0.0, 0.0
    for (precision, information), own in zip(quiet, changes, strict=True):
        covariance = np.linalg.inv(ridged(basis.T @ precision @ basis))[:4]
        fitted, variance = covariance @ (information @ basis), covariance.diagonal()
        signal += fitted[0] * fitted[1:] / variance[1:]
        weight += fitted[0] ** 2 / variance[1:]
        power += max(information[0], 0) ** 2 / precision[0, 0] - 1
        if len(own):
            flux, change = flux + fitted[0], change + own.max()
    # The candidate's own position is uncertain too.
    variance = 1 / weight + STAR_ERRORS**2 + np.array([1, 1, 0]) * (0.7 / snr) ** 2
    is_point = np.sum((signal / weight) ** 2 / variance) < STAR_CHI2
    return bool(power > STATIC_SIGNIFICANCE**2 and is_point and change < OUTBURST * flux)


def _host(quiet: Sequence[tuple[Array, Array]], nodes: Array, radius: float) -> Array:
    """The offset of the nearest peak on the `quiet` exposures, or NaN."""
    weight = sum(precision.diagonal() for precision, _ in quiet)
    snr = sum(information for _, information in quiet) / np.sqrt(weight)
    step = np.hypot(*nodes[1])
    for i in np.flatnonzero((snr > STATIC_SIGNIFICANCE) & (np.hypot(*nodes.T) < 0.8 * radius)):
        around = np.hypot(*(nodes - nodes[i]).T) < 1.5 * step
        if snr[i] >= snr[around].max():
            return np.average(nodes[around], axis=0, weights=snr[around] - snr[around].min())
    return np.full(2, np.nan)


def _lifetime(times: Array, bands: Array, run: Array) -> Array:
    """Dates that leave some exposures of each band to fix the host, well away from the `run`.

    A transient fades more slowly than it rises, so later ones are used only if need be.
    """
    dates, wanting = np.full(2, np.nan), set(bands.tolist())
    for end, order in enumerate([np.arange(len(run)), np.arange(len(run))[::-1]]):
        outside = int(run[order].argmax())
        # The exposures at which the time changes, and so at which a date can part them.
        edges = np.flatnonzero(np.abs(np.diff(times[order[: outside + 1]])) > 0) + 1
        if wanting and len(edges):
            enough = (n for n in edges if 2 * n >= outside and wanting <= set(bands[order[:n]]))
            count = next(enough, edges[-1])
            dates[end] = times[order[count - 1 : count + 1]].mean()
            wanting -= set(bands[order[:count]].tolist())
    return dates
