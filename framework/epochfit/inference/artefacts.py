"""Finds the stamps that hold a cosmic ray, a trail or a ghost which the mask missed."""

from functools import cache

import numpy as np

from epochfit.arrays import Array
from epochfit.inference.thresholds import THRESHOLDS
from epochfit.interfaces.stack import Stack
from epochfit.render.pixels import BLOCK, block_sums

# A stamp is compared with this many others. They are the nearest to it in seeing, as fine detail
# that a model lacks shows only on the sharpest.
PEERS = 5
# The widths of a line, and how many angles are tried.
LINE_WIDTHS, LINE_ANGLES = (2, 4, 8), 24


def find_artefacts(stack: Stack, scaled: Array, band: Array) -> dict[int, str]:
    """What stands out in the `scaled` residuals (exposure, pixel), in words, by exposure.

    At most a third of the stamps are named. `band` (exposure,) numbers the bands.
    """
    (sharp, broad, straight), (hint, hint_contrast) = THRESHOLDS.artefact, THRESHOLDS.line_hint
    images, peak = scaled.reshape(stack.pixels.shape), np.abs(scaled).max(axis=1)
    # A trail that straddles one set of blocks lies within the other.
    sums = np.array([block_sums(images, stack.weights, first) for first in (0, BLOCK // 2)])
    chi2, count = sums[(sums[..., 0] - sums[..., 1]).argmax(axis=0), range(len(stack))].T
    spread = np.sqrt(2 * count)
    suspects = np.flatnonzero((peak > sharp) | (chi2 - count > hint * spread))
    strength, excess = np.zeros(len(stack)), np.sqrt((chi2 - count).clip(0) + spread)
    reasons = {}
    line = cache(lambda e: _strongest_line(images[e], stack.weights[e] > 0))
    for e in suspects if len(stack) > 1 else ():
        # A noise map that is too low throughout is no artefact.
        noise = max(1.0, 1.4826 * np.median(np.abs(images[e][stack.weights[e] > 0])))
        others = np.arange(len(stack)) != e
        peers, contrast = np.flatnonzero(others & (band == band[e])), THRESHOLDS.artefact_contrast
        if not len(peers):
            peers, contrast = np.flatnonzero(others), 3 * THRESHOLDS.artefact_contrast
        peers = peers[np.abs(stack.seeing[peers] - stack.seeing[e]).argsort(kind="stable")[:PEERS]]
        lines = np.full(len(stack), np.nan)
        if excess[e] * stack.noise[e] > np.median((excess * stack.noise)[peers]) * hint_contrast:
            for i in [e, *peers]:
                lines[i] = line(i)
        tests = (
            ("a bright or dark spot", peak[e] / noise, sharp, peak * stack.psfs.widths**2),
            ("a patch of light", (chi2[e] / noise**2 - count[e]) / spread[e], broad, excess),
            ("a straight trail", lines[e] / noise, straight, lines),
        )
        for kind, significance, bar, size in tests:
            flux = size * stack.noise
            stands_out = significance > bar and flux[e] > contrast * np.nanmedian(flux[peers])
            if stands_out and significance / bar > strength[e]:
                strength[e] = significance / bar
                reasons[e] = f"{kind} of {significance:.0f}σ that the other exposures lack"
    worst = np.argsort(-strength)[: max(1, len(stack) // 3)]
    return {int(stack.exposures[e]): reasons[e] for e in worst if e in reasons}


def beyond_the_psf(stack: Stack, residual: Array, light: Array, slopes: Array) -> Array:
    """(exposure, pixel): the residuals over their errors, if each PSF may be quite wrong.

    A bright source shows every fault of its PSF, and most of all where it is brightest or the
    seeing is odd. So its place, size and shape are fitted again, by its `slopes` (exposure, 5,
    pixel) in those. So is a halo, and its wings are given no trust.
    """
    weights = stack.weights.reshape(len(stack), -1)
    halo = _halo(stack, np.abs(light))
    error = THRESHOLDS.model_error * np.maximum(np.abs(light), halo)
    root = np.sqrt(weights / (1 + weights * error**2))
    sigma = np.full((len(stack), 6), THRESHOLDS.odd_psf)
    sigma[:, :2] *= 2 * stack.psfs.widths[:, None]
    slopes = np.concatenate([slopes, halo[:, None]], axis=1)
    design, scaled = slopes * sigma[..., None] * root[:, None], residual * root
    mix = np.linalg.solve(design @ design.mT + np.eye(6), design @ scaled[..., None])
    return (scaled - (mix.mT @ design)[:, 0]).astype(np.float32)


def _halo(stack: Stack, light: Array) -> Array:
    """The `light` (exposure, pixel), spread into wings that fall as a PSF's widest do: as r⁻³."""
    from scipy.signal import fftconvolve  # slow to import, and seldom needed

    y, x = (np.arange(1 - n, n) for n in stack.shape)
    core = np.square(2 * stack.psfs.widths)[:, None, None]
    kernel = (1 + (y[:, None] ** 2 + x**2) / core) ** -1.5 / (2 * np.pi * core)
    images = light.reshape(stack.pixels.shape)
    return fftconvolve(images, kernel, "same", axes=(1, 2)).reshape(light.shape)


def _strongest_line(image: Array, used: Array) -> float:
    """The significance of the brightest strip across an image of unit noise."""
    y, x = np.nonzero(used)
    angles = np.linspace(0, np.pi, LINE_ANGLES, endpoint=False)[:, None]
    across = x * np.cos(angles) + y * np.sin(angles)
    strip = np.rint(across - across.min(axis=1, keepdims=True)).astype(int)
    # The angles' strips lie end to end, with gaps that no line spans.
    gap = max(LINE_WIDTHS)
    strip = (strip + gap + (strip.max() + 2 * gap) * np.arange(LINE_ANGLES)[:, None]).ravel()
    values = np.tile(image[used], LINE_ANGLES)
    totals, counts = np.bincount(strip, values).cumsum(), np.bincount(strip).cumsum()
    return max(
        float(((totals[w:] - totals[:-w]) / np.sqrt((counts[w:] - counts[:-w]).clip(1))).max())
        for w in LINE_WIDTHS
    )
