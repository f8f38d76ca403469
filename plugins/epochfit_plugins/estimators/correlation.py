"""The noise's covariance between pixels, measured on the blank sky.

The sky's power spectrum is fitted as the sum of the noise's, which reaches a few pixels, and that
of faint sources and of structure, which are at least as wide as the PSF. Only the first is kept.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage, optimize

from epochfit.estimation import FWHM_PER_SIGMA, corner_differences
from epochfit.plugin import Array, PsfImage

MIN_BLANK = 1000  # pixels, with which a correlation of 0.15 is just seen
MAX_LAG = 16  # pixels, to which the covariance is measured
RADII = (0, 1, 2, 3, 4, 6, 8)  # pixels, to which the noise's may reach
# A correlation is ignored unless it changes the variance of a wide sum by this share.
NOTABLE = 0.08
SOURCE, OUTLIER = 4.0, 5.0  # sigma: through the PSF, and in one pixel
# The sky's own fluctuations are the PSF's, and Gaussians this many times as wide.
WIDER = (1.5, 2.5, 5.0)
# Their true shape is not quite any of these, by about this share.
SHAPE_ERROR = 0.15
# What a lag, and a kind of fluctuation, must gain in χ² to be kept.
LAG_COST, FLUCTUATION_COST = 3.0, 9.0
PATIENCE = 3  # wider sets of lags that may fit no better, before the search ends
_SIGNIFICANCE = 4.0  # sigma


@dataclass(frozen=True)
class Covariance:
    """Of pixels that are divided by their errors in the noise map."""

    variance: float
    """Of one pixel."""
    correlation: Array
    """By lag, with 1 at its middle."""


def difference_variance(values: Array, used: Array, lag: int) -> tuple[float, int]:
    """The variance of the `used` pixels' `corner_differences`, and how many there were.

    A correlation r at that lag, along each axis, lowers it by (1 - r)².
    """
    squares = corner_differences(np.where(used, values, np.nan), lag) ** 2
    squares = squares[np.isfinite(squares)]
    if not len(squares):
        return 0.0, 0
    # Hot pixels aside: the cut is at five sigma.
    return float(squares[squares <= 25 * squares.mean()].mean()), len(squares)


def looks_white(scaled: Array, used: Array) -> bool:
    """A quick test, on the finest scales. There no source has power, and resampling takes it."""
    (near, count), (far, _) = (difference_variance(scaled, used, lag) for lag in (1, 2))
    slack = _SIGNIFICANCE * 2 / np.sqrt(max(count, 1))
    return not near > 0 or abs(far / near - 1) < NOTABLE / 2 + slack


def measure_covariance(
    values: Array, weights: Array, psf: PsfImage, fwhm: float, given: Array | None
) -> Covariance | None:
    """From patches (patch, y, x); None if they have too little blank sky.

    With a `given` correlation, only the variance is measured.
    """
    width = max(fwhm, 1.5) / FWHM_PER_SIGMA
    values, blank = _blank_patches(values, weights, width)
    if blank.sum() < MIN_BLANK or not values.any():
        return None
    spectrum = _Spectrum(values, blank, psf, width)
    if given is not None:
        variance = float(spectrum.fit(given[None])[0].max())
        return Covariance(variance, given) if variance > 0 else None
    fits = []
    for functions in _families(spectrum.reach // 2):
        fits.append(spectrum.fit(functions))
        if np.argmin([score for _, score in fits]) < len(fits) - PATIENCE:
            break
    covariance, _ = min(fits, key=lambda fit: fit[1])
    variance = float(covariance[len(covariance) // 2, len(covariance) // 2])
    if not variance > 0:
        return None
    notable = covariance.sum() > 0 and abs(covariance.sum() / variance - 1) > NOTABLE
    return Covariance(variance, covariance / variance if notable else np.ones((1, 1)))


def _families(largest: int) -> Iterator[Array]:
    """Rival sets (function, y, x) of functions, of which the noise's covariance may be a sum."""
    for radius in (radius for radius in RADII if radius <= largest):
        side = 2 * radius + 1
        lags = np.eye(side**2)[: side**2 // 2 + 1]
        lags = np.maximum(lags, lags[:, ::-1]).reshape(-1, side, side)
        yield lags
        # The commonest kernel rings for several pixels, which would take many weak lags to follow.
        if radius < 2:
            ring = (len(_LANCZOS) - side) // 2
            yield np.concatenate([np.pad(lags, [(0, 0), (ring, ring), (ring, ring)]), [_LANCZOS]])


def _lanczos_covariance(order: int = 3, phases: int = 16) -> Array:
    """Of white noise through a Lanczos kernel, averaged over the shift."""
    x = (np.arange(-order * phases, order * phases) + 0.5) / phases
    kernel = np.sinc(x) * np.sinc(x / order)
    along = np.correlate(kernel, kernel, "full")[phases - 1 :: phases][1:-1] / phases
    return np.outer(along, along)


_LANCZOS = _lanczos_covariance()


def _blank_patches(values: Array, weights: Array, width: float) -> tuple[Array, Array]:
    """(patch, y, x): the pixels over their errors, less each patch's level; and which are blank."""
    good, roots = weights > 0, np.sqrt(weights.astype(float))
    blank = good
    # The first round finds the bright sources, which lift the level that the second needs.
    for _ in range(2):
        levels = np.array(
            [np.median(v[b]) if b.any() else 0.0 for v, b in zip(values, blank, strict=True)]
        )
        scaled = (values - levels[:, None, None]) * roots
        if not blank.any():
            break
        smooth = ndimage.gaussian_filter(scaled, (0, width, width), mode="constant", truncate=3)
        grown = 2 * round(2 * width) + 1
        sources = ndimage.maximum_filter(
            np.abs(smooth) > SOURCE * _rms(smooth[blank]), (1, grown, grown)
        )
        blank = good & ~sources & (np.abs(scaled) <= OUTLIER * _rms(scaled[blank]))
    roots *= blank
    levels = (scaled * roots).sum(axis=(1, 2)) / np.square(roots).sum(axis=(1, 2)).clip(1e-300)
    return scaled * blank - levels[:, None, None] * roots, blank


def _rms(values: Array) -> float:
    """From the side below the median, which sources leave alone."""
    low, middle = np.quantile(values[:: len(values) // 20_000 | 1], [0.1587, 0.5])
    return float(middle - low)


def _autocovariance(values: Array, blank: Array, reach: int) -> Array:
    """The mean product of blank pixels at each lag up to `reach`, with zero lag at the middle."""
    shape = [fft.next_fast_len(n + reach, real=True) for n in values.shape[1:]]
    lags = np.ix_(*[np.arange(-reach, reach + 1)] * 2)
    products, pairs = (
        fft.irfft2(np.square(np.abs(fft.rfft2(planes, shape))).sum(axis=0), shape)[lags]
        for planes in (values, blank.astype(float))
    )
    return products / pairs.clip(1)


def _flattened(values: Array, blank: Array) -> tuple[Array, Array, list[float]]:
    """Less a share of each pixel's neighbours; which pixels are then blank; and those shares.

    A mask spreads the strongest frequencies over the weakest, unless the spectrum is about flat.
    """
    shares = []
    for _ in range(2):
        pairs = (blank[..., 1:] & blank[..., :-1]).sum() / blank.sum()
        share = (
            np.vdot(values[..., 1:], values[..., :-1]) / np.vdot(values, values) / max(pairs, 0.1)
        )
        corners = blank[:, 1:, 1:] & blank[:, 1:, :-1] & blank[:, :-1, 1:] & blank[:, :-1, :-1]
        if share < 0.3 or corners.sum() < MIN_BLANK / 2:
            break
        shares.append(share := min(float(share), 0.9))
        values = values[..., 1:] - share * values[..., :-1]
        values, blank = (values[:, 1:] - share * values[:, :-1]) * corners, corners
    return values, blank, shares


class _Spectrum:
    """The measured power at half of the frequencies, the other half being the same."""

    def __init__(self, values: Array, blank: Array, psf: PsfImage, width: float) -> None:
        values, blank, shares = _flattened(values, blank)
        self.reach = max(min(MAX_LAG, min(values.shape[1:]) // 3), 1)
        covariance = _autocovariance(values, blank, self.reach)
        side = len(covariance)
        self._k = k = 2 * np.pi * np.fft.fftfreq(side)
        passed = np.prod([k**0, *(1 + a**2 - 2 * a * np.cos(k) for a in shares)], axis=0)
        # On the axes lie the sky's level and any stripes along rows or columns, which are left out.
        self._used, off_axis = np.outer(k > 0, k != 0), np.outer(k != 0, k != 0)
        measured = np.fft.fft2(np.fft.ifftshift(covariance)).real
        # The errors follow the power nearby. Masks spread a little of all the power everywhere.
        nearby, share = (
            ndimage.uniform_filter(plane, 5, mode="wrap")
            for plane in (measured * off_axis, 1.0 * off_axis)
        )
        errors = ((nearby / share).clip(0) + 0.1 * covariance.max()) * side / np.sqrt(blank.sum())
        self._power, self._errors = (
            (plane / np.outer(passed, passed))[self._used] for plane in (measured, errors)
        )
        squares = np.add.outer(k**2, k**2)[self._used]
        star = np.abs(self._transform(psf.samples / psf.samples.sum(), psf.oversampling)) ** 2
        shapes = (star, *(np.exp(-squares * (factor * width) ** 2) for factor in WIDER))
        self._fluctuations = np.transpose([shape / max(shape.max(), 1e-30) for shape in shapes])

    def _transform(self, images: Array, oversampling: float = 1.0) -> Array:
        along_y, along_x = (
            np.exp(1j * np.outer(self._k, np.arange(n) - (n - 1) / 2) / oversampling)
            for n in images.shape[-2:]
        )
        return (along_y @ images @ along_x.T)[..., self._used]

    def fit(self, functions: Array) -> tuple[Array, float]:
        """The sum of `functions` that is the noise's covariance, and a χ² with the fit's costs."""
        noise, fits = self._transform(functions).real.T, []
        # Whether the sky has power on the scale of the PSF matters most, as that is like noise.
        for first in (0, 1, 2):
            amplitudes, chi2, count = self._solve(noise, self._fluctuations[:, first:])
            fits.append((amplitudes, chi2 + FLUCTUATION_COST * count + LAG_COST * len(functions)))
        amplitudes, score = min(fits, key=lambda fit: fit[1])
        return np.tensordot(amplitudes, functions, 1), score

    def _solve(self, noise: Array, fluctuations: Array) -> tuple[Array, float, int]:
        errors = self._errors
        for _ in range(2):
            basis, triangle = np.linalg.qr(noise / errors[:, None])
            columns = np.column_stack([fluctuations, self._power]) / errors[:, None]
            rest = columns - basis @ (basis.T @ columns)
            strengths, norm = optimize.nnls(rest[:, :-1], rest[:, -1])
            amplitudes = np.linalg.solve(triangle, basis.T @ (columns @ np.r_[-strengths, 1]))
            errors = np.hypot(self._errors, SHAPE_ERROR * fluctuations @ strengths)
        return amplitudes, norm**2, int(np.count_nonzero(strengths))
