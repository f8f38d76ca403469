"""Shift and add: finds a moving point that no single exposure shows."""

import numpy as np
from scipy.ndimage import gaussian_filter

from epochfit.plugin import Array, Stack

# Tracks are tried out to this many deviations of the prior.
RADIUS = 4.5
# Adjacent tracks are this far apart, in rms over the exposures, in deviations of the PSF. Half
# way between them a star keeps 94% of its signal.
STEP = 1.0
# Beyond about this many tracks the step grows instead, which costs the faintest stars.
MAX_TRACKS = 500_000
# The tracks that are returned, and the steps between any two of them.
CANDIDATES, APART = 8, 2.5


def search_tracks(stack: Stack, design: Array) -> Array:
    """The most probable distinct tracks (track, parameter), best first.

    A track's parameters are unit normal a priori, and `design` (exposure, parameter, 2) turns
    them into arcsec west and north. The star has one positive flux in each band.
    """
    steps, axes = _lattice(stack, design)
    tracks = steps @ axes
    to_pixels = (axes @ design @ stack.to_pixels.mT).astype(np.float32)
    score = -0.5 * np.square(tracks).sum(axis=1)
    # One empty pixel all round takes whatever falls off the stamp.
    last = np.array(stack.shape[::-1])[:, None] + 1
    origins, across = (stack.origin[..., None] + 1.5).astype(np.float32), steps.T.copy()
    for band in np.unique(stack.bands):
        sums = np.zeros(len(steps), complex)
        for e in np.flatnonzero(stack.bands == band).tolist():
            x, y = (to_pixels[e].T @ across + origins[e]).astype(np.intp).clip(0, last)
            sums += np.pad(_matched(stack, e), 1)[y, x]
        score += 0.5 * sums.real.clip(0) ** 2 / (sums.imag + 1e-300)
    chosen: list[int] = []
    while len(chosen) < CANDIDATES and np.isfinite(score.max()):
        chosen.append(best := int(score.argmax()))
        score[np.square(steps - steps[best]).sum(axis=1) < APART**2] = -np.inf
    return tracks[chosen]


def _matched(stack: Stack, exposure: int) -> Array:
    """(ny, nx): Σ w P z + i Σ w P², for a Gaussian P on each pixel. One look-up gets both."""
    width, weights = stack.psfs.widths[exposure], stack.weights[exposure]
    signal = gaussian_filter(weights * stack.pixels[exposure], width, mode="constant")
    weight = gaussian_filter(weights, width / np.sqrt(2), mode="constant")
    return signal + 1j * weight / (4 * np.pi * width**2)


def _lattice(stack: Stack, design: Array) -> tuple[Array, Array]:
    """Whole steps (track, axis) within the prior, and each axis's step (axis, parameter).

    The axes are those along which tracks part independently, so an epoch far from the
    exposures, which ties the position to the motion, costs no more than it must.
    """
    moved = design @ stack.to_pixels.mT / stack.psfs.widths[:, None, None]
    strength, directions = np.linalg.eigh((moved @ moved.mT).mean(axis=0))
    lengths = STEP / np.sqrt(strength.clip(1e-6))
    # A ball of four or five dimensions fills at most a third of its box.
    while np.prod(2 * (RADIUS // lengths) + 1) > 3 * MAX_TRACKS:
        lengths *= 1.1
    counts = (RADIUS // lengths).astype(int)
    steps = np.indices(2 * counts + 1, np.float32).reshape(len(counts), -1).T
    steps -= counts
    return steps[np.square(steps) @ lengths**2 <= RADIUS**2], (directions * lengths).T
