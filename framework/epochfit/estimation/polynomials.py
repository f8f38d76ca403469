"""Polynomials of the position on a frame."""

import numpy as np

from epochfit.arrays import Array


def powers(degree: int) -> Array:
    """(term, 2): the powers of x and y in a polynomial, in order of degree."""
    return np.array([(n - j, j) for n in range(degree + 1) for j in range(n + 1)])


def monomials(points: Array, degree: int) -> Array:
    """(n, term) at `points` (n, 2)."""
    table, exponents = points[..., None] ** np.arange(degree + 1), powers(degree)
    return table[:, 0, exponents[:, 0]] * table[:, 1, exponents[:, 1]]


def to_unit(pixels: Array, shape: tuple[int, int]) -> Array:
    """Pixels (n, 2), scaled so that the frame spans −1 to 1 on each axis."""
    half = np.array(shape[::-1]) / 2
    return (pixels + 0.5 - half) / half


def lattice(shape: tuple[int, int], count: int = 15) -> Array:
    """(count², 2): pixels that cover a frame evenly, out to its edges."""
    x, y = (np.linspace(-0.5, side - 0.5, count) for side in shape[::-1])
    return np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2)
