"""Where some run of exposures is brighter than the rest: the candidates on one cell.

Each exposure is resampled, and filtered so that all of a band have one PSF: about that of a
matched filter. The static sky then cancels, whatever its shape.
"""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import fft, ndimage

from epochfit.arrays import Array
from epochfit.calibrate.transients.cells import MARGIN, SIDE, View

THRESHOLD = 4.5  # σ. It is low, since every candidate is judged again on the exposures' own pixels.
STATIC_ERROR = 0.02  # the share of the static light that one exposure may fail to cancel
FAINTEST_MODE = 3e-3  # A PSF's transform is not trusted below this.
LEAST_COVER = 0.7  # the share of a point's weight that must be on usable pixels
PEAK_RADIUS = 3  # pixels: about the FWHM
WIDTH = SIDE + 2 * MARGIN


def runs(count: int) -> Iterator[slice]:
    """Stretches of exposures: every short one, and enough long ones to come near any."""
    length = 1
    while length < count:
        starts = {*range(0, count - length, max(length // 4, 1)), count - length}
        yield from (slice(start, start + length) for start in sorted(starts))
        length += max(length // 3, 1)


def find_candidates(views: Sequence[View], scale: float) -> Array:
    """(n, 2): their offsets from the cell's centre, the strongest first. `views` are in order of
    time, and the cell has pixels of `scale` arcsec."""
    bands = np.array([view.info.band for view in views])
    excess, weight = np.zeros((2, len(views), WIDTH, WIDTH), np.float32)
    totals = {}
    for band in set(bands.tolist()):
        if len(own := np.flatnonzero(bands == band)) > 1:
            excess[own], weight[own] = _departures([views[e] for e in own.tolist()], scale)
            totals[band] = weight[own].sum(axis=0) + np.float32(1e-30)
    best = np.zeros((WIDTH, WIDTH), np.float32)
    for run in runs(len(views)) if totals else ():
        variance = np.full_like(best, 1e-30)
        for band in totals.keys() & set(bands[run].tolist()):
            inside = weight[run][bands[run] == band].sum(axis=0)
            variance += inside * (1 - inside / totals[band]).clip(1e-3)
        np.maximum(best, excess[run].sum(axis=0) / np.sqrt(variance), out=best)
    y, x = np.nonzero(
        (best == ndimage.maximum_filter(best, 2 * PEAK_RADIUS + 1)) & (best > THRESHOLD)
    )
    inner = (np.minimum(x, y) > 0) & (np.maximum(x, y) < WIDTH - 1)
    order = np.argsort(-best[y, x][inner], kind="stable")
    y, x = y[inner][order], x[inner][order]
    steps = [
        (after - before) / (2 * (2 * best[y, x] - before - after) + 1e-9)
        for before, after in ((best[y, x - 1], best[y, x + 1]), (best[y - 1, x], best[y + 1, x]))
    ]
    return (np.c_[x + steps[0], y + steps[1]] - WIDTH // 2) * scale


def _departures(views: Sequence[View], scale: float) -> tuple[Array, Array]:
    """(exposure, y, x), for one band: a point's flux less the mean, times its weight; and that."""
    images, variances, psfs = map(
        np.array, zip(*(_resampled(v, scale) for v in views), strict=True)
    )
    transforms = fft.rfft2(fft.ifftshift(psfs, axes=(1, 2)))
    typical, broad = np.quantile(np.abs(transforms), [0.5, 0.25], axis=0)
    common = typical * broad
    filters = common * transforms.conj() / (np.abs(transforms) ** 2 + FAINTEST_MODE**2)
    filters = (filters / fft.irfft2(common)[0, 0]).astype(np.complex64)
    power = fft.rfft2(fft.irfft2(filters) ** 2)

    def filtered(planes: Array, transfer: Array) -> Array:
        return fft.irfft2(fft.rfft2(planes.astype(np.float32)) * transfer)

    flux, total = filtered(images, filters), power[:, :1, :1].real
    cover = filtered(variances > 0, power) / total
    usable = cover > LEAST_COVER
    variance = np.where(usable, filtered(variances, power) / cover.clip(LEAST_COVER), np.inf)
    # Its highest value nearby, since a weight that fell towards a host would push the peak aside.
    static = ndimage.maximum_filter(np.abs(_mean(flux, 1 / variance)), 2 * PEAK_RADIUS + 1)
    weight = 1 / (variance + (STATIC_ERROR * static) ** 2)
    excess = (flux - _mean(flux, weight)) * weight
    # An exposure whose noise is understated would otherwise fill the cell with candidates.
    expected = weight * (1 - weight / (weight.sum(axis=0) + 1e-30))
    for e, seen in enumerate(expected > 0.1 * weight):
        if seen.any():
            scatter = 1.4826 * np.median(np.abs(excess[e][seen]) / np.sqrt(expected[e][seen]))
            weight[e] /= max(scatter, 1) ** 2
    return (flux - _mean(flux, weight)) * weight, weight


def _mean(values: Array, weights: Array) -> Array:
    return (values * weights).sum(axis=0) / (weights.sum(axis=0) + 1e-30)


def _resampled(view: View, scale: float) -> tuple[Array, Array, Array]:
    """On the cell's pixels: the image, with its holes filled; the variance that white noise of the
    same power would have, or 0 where there are no data; and the PSF, about the middle pixel."""
    matrix = np.linalg.inv(view.jacobian) * scale
    half = int(np.abs(matrix).sum(axis=1).max() * WIDTH / 2) + 3
    pixels, weights, offset = view.cut(half)
    area, good = abs(np.linalg.det(matrix)), weights > 0
    # Pixels finer than the cell's are smoothed, or sampling them would throw light away.
    blur = 0.45 * np.sqrt(max(area - 1, 0))

    def onto_cell(image: Array, centre: Array, order: int, side: int = WIDTH) -> Array:
        first = (centre + len(image) // 2 - matrix.sum(axis=1) * (side // 2))[::-1]
        image = ndimage.gaussian_filter(image, blur) if order > 1 else image
        return ndimage.affine_transform(image, matrix[::-1, ::-1], first, (side, side), order=order)

    near, share = (ndimage.gaussian_filter(a.astype(np.float32), 1) for a in (pixels * good, good))
    image = onto_cell(np.where(good, pixels, near / share.clip(1e-3)), offset, 3) * area
    photons = near.clip(0) * view.info.flux_scale / view.info.gain
    variance = onto_cell(good * (1 / np.where(good, weights, 1) + photons), offset, 0) * area
    line = np.arange(-(reach := int(1.5 * np.sqrt(area) * MARGIN)), reach + 1)
    star = view.psf_at(np.stack(np.meshgrid(line, line), axis=-1))
    psf = onto_cell(star, np.zeros(2), 3, 2 * MARGIN) * area
    return image, variance, np.pad(psf, SIDE // 2)
