"""Gauss–Hermite functions, and their form as derivatives of a Gaussian.

A shapelet of order N has the terms (m, n) with m + n ≤ N, by degree and then by n:
(0,0), (1,0), (0,1), (2,0), (1,1), (0,2), ... The same function is also a sum

    Σ c_mn (−∂x)^m (−∂y)^n g(x, y) = Σ c_mn He_m(x) He_n(y) g(x, y)

over the same terms, with g the unit normal density. Its Fourier transform is then the
polynomial Σ c_mn (−i kx)^m (−i ky)^n times exp(−k²/2), so that a linear map is a substitution
and a convolution is a product of polynomials. The kernels work on these *derivative terms* c.
"""

from functools import cache
from math import factorial, pi, sqrt

import numpy as np
from numpy.polynomial import hermite, hermite_e

from epochfit.arrays import Array


def term_count(order: int) -> int:
    """How many functions a shapelet of this order has."""
    return (order + 1) * (order + 2) // 2


@cache
def term_orders(order: int) -> tuple[Array, Array]:
    """The orders m (along x) and n (along y) of each term."""
    m, n = np.array([(total - n, n) for total in range(order + 1) for n in range(total + 1)]).T
    return m, n


def hermite_functions(order: int, x: Array) -> Array:
    """The orthonormal functions ψ_0 ... ψ_order at `x`, shape (order + 1, *x.shape)."""
    values = np.zeros((order + 2, *np.shape(x)))
    values[1] = np.exp(-0.5 * np.square(x)) / pi**0.25
    for n in range(1, order + 1):
        values[n + 1] = sqrt(2 / n) * x * values[n] - sqrt((n - 1) / n) * values[n - 1]
    return values[1:]


def shapelet_functions(order: int, x: Array, y: Array) -> Array:
    """The orthonormal functions ψ_m(x) ψ_n(y), shape (term, *x.shape)."""
    m, n = term_orders(order)
    return hermite_functions(order, x)[m] * hermite_functions(order, y)[n]


@cache
def to_derivatives(order: int) -> Array:
    """The matrix that takes shapelet coefficients to derivative terms."""
    line = np.zeros((order + 1, order + 1))
    for k in range(order + 1):
        polynomial = hermite.herm2poly(np.eye(k + 1)[k]) / sqrt(2**k * factorial(k) * sqrt(pi))
        line[: k + 1, k] = sqrt(2 * pi) * hermite_e.poly2herme(polynomial)
    m, n = term_orders(order)
    return line[np.ix_(m, m)] * line[np.ix_(n, n)]
