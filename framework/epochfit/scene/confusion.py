"""Measures the light of sources that the list lacks, on the sky between those that it has.

A table does not say how deep it goes, and simulated images may have no faint sources at all. So
their light is found as the scatter that all the exposures share, beyond their noise.
"""

from statistics import median_low
from weakref import WeakKeyDictionary

import numpy as np
from scipy.spatial import KDTree

from epochfit.arrays import Array
from epochfit.interfaces.psf import FWHM_PER_SIGMA
from epochfit.scene.job import Job
from epochfit.scene.sightings import Sightings
from epochfit.sky import to_plane

# The sky is sampled around this many sources, on at most this many of each one's exposures.
SOURCES, EXPOSURES = 24, 12
# In units of the seeing: the half-width of each sample, the step between its places, which makes
# them nearly independent, and their least distance from a listed source.
HALF_WIDTH, STEP, CLEAR = 9.0, 1.5, 3.5
# Each place is measured by the PSF's Gaussian, less one this much wider. So no smooth light counts.
WIDER = 2.0
# An exposure counts where this share of each falls on good pixels.
COVERED = 0.9
# Where the wider one alone is this many times the noise, the place lies on a bright source.
LIT = 8.0
# An excess counts if it is this significant. Its error is only known from many places.
SIGNIFICANCE, LEAST_PLACES = 4.0, 50

_measured: WeakKeyDictionary[Job, float] = WeakKeyDictionary()


def confusion_of(job: Job) -> float:
    """The rms flux of unlisted sources in a square arcsecond, in nJy; 0 unless it is significant.

    It depends on the input alone, so every worker finds the same.
    """
    if job not in _measured:
        _measured[job] = _measure(job)
    return _measured[job]


def _measure(job: Job) -> float:
    count = len(job.survey.sources)
    rows = np.linspace(0, count - 1, min(count, SOURCES)).astype(int)
    sightings = Sightings(job, rows, whitened=True)
    samples = [_sample(job, sightings, source) for source in range(len(rows))]
    pulls, response, noise = np.hstack([np.zeros((3, 0)), *samples])
    if len(pulls) < LEAST_PLACES:
        return 0.0
    # Exposures that disagree among themselves have more noise than their weights say.
    excess = min(pulls**2 - 1, pulls**2 - noise, key=np.mean)
    if excess.mean() <= SIGNIFICANCE * excess.std() / np.sqrt(len(excess)):
        return 0.0
    return float(f"{np.sqrt(excess.mean() / response.mean()):.2g}")


def _sample(job: Job, sightings: Sightings, source: int) -> Array:
    """(3, place), for blank places around one source: the filtered sum of the exposures, over its
    noise; the variance that unit confusion adds to that; and the exposures' reduced χ² about it."""
    seen, own, widths = np.flatnonzero(sightings.seen[:, source]), np.array([source]), {}
    for e in seen[np.linspace(0, len(seen) - 1, min(len(seen), EXPOSURES)).astype(int)].tolist():
        if psf := sightings.psfs(e, own, sightings.pixels[e, own])[0]:
            widths[e] = np.sqrt(abs(np.linalg.det(sightings.jacobians[e, source] @ psf.transform)))
    if not widths:
        return np.zeros((3, 0))
    width = median_low(widths.values())
    # One filter cannot serve instruments of very different resolution.
    widths = {e: own for e, own in widths.items() if 1 / WIDER < own / width < WIDER}
    places = _blank_places(job, sightings.rows, source, FWHM_PER_SIGMA * width)
    if not len(places):
        return np.zeros((3, 0))
    narrow, wide, weight = np.stack(
        [_filtered(sightings, e, source, places, width) for e in widths], axis=1
    )
    total = weight.sum(axis=0)
    blank = (total > 0) & (np.abs((weight * wide).sum(axis=0)) < LIT * np.sqrt(total))
    levels, weight, total = (narrow - wide)[:, blank], weight[:, blank], total[blank]
    mean, freedom = (weight * levels).sum(axis=0) / total, np.count_nonzero(weight, axis=0) - 1
    chi2 = (weight * (levels - mean) ** 2).sum(axis=0) / freedom.clip(1) + (freedom == 0)
    # Two Gaussians overlap by 1 / 2π over the sum of their variances.
    blur = np.add.outer(*[np.square([*widths.values()])] * 2)
    terms = [(1, 2), (-2, 1 + WIDER**2), (1, 2 * WIDER**2)]
    overlap = sum(sign / (2 * np.pi * (blur + size * width**2)) for sign, size in terms)
    response = (weight * (overlap @ weight)).sum(axis=0) / total
    return np.array([mean * np.sqrt(total), response, chi2])


def _blank_places(job: Job, rows: Array, source: int, seeing: float) -> Array:
    """(place, 2): offsets from one of the `rows`, clear of listed sources and earlier samples."""
    positions, scale = job.survey.sources.positions, job.survey.sources.pixel_scale
    centre = positions[rows[source]]

    def offsets(chosen: Array) -> Array:
        return (chosen - centre) * scale if scale else to_plane(centre, chosen)

    line = seeing * np.arange(-HALF_WIDTH, HALF_WIDTH + STEP / 2, STEP)
    places = np.reshape(np.meshgrid(line, line), (2, -1)).T
    near = np.abs(positions[:, 1] - centre[1]) * (scale or 3600) < line[-1] + CLEAR * seeing
    clear = KDTree(offsets(positions[near])).query(places)[0] > CLEAR * seeing
    apart = np.abs(places[:, None] - offsets(positions[rows[:source]])).max(axis=2)
    return places[clear & (apart > line[-1] + STEP * seeing / 2).all(axis=1)]


def _filtered(sightings: Sightings, e: int, source: int, places: Array, width: float) -> Array:
    """(3, place): one exposure's surface brightness through the two Gaussians, and the inverse
    variance of their difference, which is 0 where too many pixels are bad."""
    jacobian = sightings.jacobians[e, source]
    area = abs(np.linalg.det(jacobian))
    at = sightings.pixels[e, source] + places @ np.linalg.inv(jacobian).T
    sigmas = width / np.sqrt(area) * np.array([1.0, WIDER])[:, None, None]
    low, high = at.min(axis=0) - 3 * sigmas.max(), at.max(axis=0) + 3 * sigmas.max()
    box = np.append(np.floor(low), np.ceil(high - low) + 1).astype(int)
    ((pixels, weights),) = sightings.cut(e, np.array([source]), box[None])
    good = weights > 0
    # The Gaussians are products of these, which are (Gaussian, place, column or row).
    x, y = (
        np.exp(
            -0.5 * np.minimum(((box[i] + np.arange(box[i + 2]) - at[:, i, None]) / sigmas) ** 2, 60)
        )
        for i in range(2)
    )
    covered = np.vecdot(y @ good.astype(float), x)
    usable = (covered > COVERED * x.sum(axis=2) * y.sum(axis=2)).all(axis=0)
    # Each has unit sum over the good pixels, so that a level cancels exactly.
    x /= area * np.where(usable, covered, 1.0)[..., None]
    variances = np.divide(1.0, weights, out=np.zeros(good.shape), where=good)
    products = np.vecdot((y[:, None] * y) @ variances, x[:, None] * x)
    variance = np.where(usable, products.trace() - 2 * products[0, 1], np.inf)
    return np.array([*np.vecdot(y @ np.where(good, pixels, 0.0), x), 1 / variance])
