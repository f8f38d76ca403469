"""A point that moves in a straight line while the shutter is open."""

import math
from abc import abstractmethod
from functools import cache
from typing import ClassVar

import numpy as np

from epochfit.arrays import Array
from epochfit.interfaces.model import Model
from epochfit.interfaces.rendering import Spectrum, render_shapelets, render_spectrum
from epochfit.interfaces.stack import Stack
from epochfit.interfaces.stamp import PADDING, POINT, Stamp

# Gauss and Legendre's rule, with two nodes and this many more for each σ of the PSF, draws a
# trail to 1e-4 of its peak.
NODES = 0.9

_rule = cache(np.polynomial.legendre.leggauss)


class TrailModel(Model):
    """A model that is a line of even brightness on each exposure."""

    moves: ClassVar[bool] = True

    @abstractmethod
    def centres(self, stack: Stack, values: Array) -> Array:
        """(exposure, draw, 2): where the point is at mid-exposure."""

    @abstractmethod
    def sweeps(self, stack: Stack, values: Array) -> Array:
        """(exposure, draw, 2): how far it moves during the exposure."""

    def matrix(self, stamp: Stamp, values: Array) -> Array:
        stack = stamp.stack
        line = self.centres(stack, values), self.sweeps(stack, values)
        spectrum = trail_spectrum(stack, *line)
        rest = render_spectrum(stack, spectrum, shapelet=False, psf_residual=True, padding=PADDING)
        return (render_trails(stack, *line)[:, :, 0] + rest).reshape(-1, 1, *stamp.shape)


def render_trails(
    stack: Stack, centres: Array, sweeps: Array, changes: Array | None = None
) -> Array:
    """Float32 (exposure, draw, 1, pixel): as `render_shapelets`, for trails of unit flux."""
    lengths = np.linalg.norm(sweeps @ stack.to_pixels.mT, axis=2).max(axis=1)
    # A trail that is far longer than its stamp is a poor guess, and need not be exact.
    longest = (np.minimum(lengths, 2 * max(stack.shape)) / stack.psfs.widths).max()
    places, weights = _rule(2 + math.ceil(NODES * longest))
    (scales, orders, terms), nothing = POINT.packed, np.zeros((centres.shape[1], 2, 2))
    first, *others = (
        render_shapelets(
            stack, centres + x / 2 * sweeps, nothing, (scales, orders, w / 2 * terms[None]), changes
        )
        for x, w in zip(places, weights, strict=True)
    )
    return sum(others, first)


def trail_spectrum(stack: Stack, centres: Array, sweeps: Array) -> Spectrum:
    """The `Spectrum` of the same trails."""
    middles, lines = centres @ stack.to_pixels.mT, sweeps @ stack.to_pixels.mT

    def spectrum(which: Array, modes: Array) -> Array:
        phases, across = ((own[which] @ modes).astype(np.float32) for own in (middles, lines))
        return np.exp(-1j * phases) * np.sinc(across / np.float32(2 * np.pi))

    return spectrum
