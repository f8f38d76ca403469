"""Gauss–Hermite functions, and their form as derivatives of a Gaussian.

A shapelet of order N has the terms (m, n) with m + n ≤ N, by degree and then by n:
(0,0), (1,0), (0,1), (2,0), (1,1), (0,2), ... The same function is also a sum

    Σ c_mn (−∂x)^m (−∂y)^n g(x, y) = Σ c_mn He_m(x) He_n(y) g(x, y)

over the same terms, with g the unit normal density. Its Fourier transform is then the
polynomial Σ c_mn (−i kx)^m (−i ky)^n times exp(−k²/2), so that a linear map is a substitution
and a convolution is a product of polynomials. The kernels work on these *derivative terms* c.
"""

from functools import cache, reduce
from math import factorial, pi, sqrt

import numpy as np
from numpy.polynomial import hermite, hermite_e
from scipy.linalg import solve_triangular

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


def from_derivatives(order: int, terms: Array) -> Array:
    """The shapelet coefficients (term, ...) that have these derivative terms."""
    return solve_triangular(to_derivatives(order), terms)


def shapelet_transforms(order: int, kx: Array, ky: Array) -> Array:
    """The Fourier transforms ∫ ψ_m ψ_n exp(−i k·x) d²x, shape (term, *kx.shape)."""
    phases = np.array([1, -1j, -1, 1j])[np.add(*term_orders(order)) % 4]
    return 2 * pi * (phases * shapelet_functions(order, kx, ky).T).T


def substitution(order: int, matrix: Array) -> Array:
    """The matrix that takes the terms of a polynomial p(k) to those of p(`matrix` @ k)."""
    result = np.zeros((term_count(order), term_count(order)))
    for column, (m, n) in enumerate(zip(*term_orders(order), strict=True)):
        factors = [matrix[0]] * m + [matrix[1]] * n
        rows = slice(term_count(m + n - 1), term_count(m + n))
        result[rows, column] = reduce(np.convolve, factors, np.ones(1))
    return result


def product(order: int, terms: Array, other_order: int, other_terms: Array) -> Array:
    """The terms of the product of two polynomials."""
    (m, n), (p, q) = term_orders(order), term_orders(other_order)
    degree = np.add.outer(m + n, p + q)
    index = degree * (degree + 1) // 2 + np.add.outer(n, q)
    return np.bincount(index.ravel(), np.outer(terms, other_terms).ravel())


def rotation(order: int, matrix: Array) -> Array:
    """The matrix that takes the coefficients of f(x) to those of f(`matrix`ᵀ x).

    `matrix` is a rotation or a reflection. These alone keep the Gaussian, and so the order.
    """
    return from_derivatives(order, substitution(order, matrix.T) @ to_derivatives(order))


def overlaps(order: int, scale: float, other_order: int, other_scale: float) -> Array:
    """(term, other term): the integrals of Φ(x / scale) Φ(x / other_scale) over the plane."""
    # The integrand is a polynomial times a Gaussian, so this quadrature is exact.
    nodes, weights = hermite.hermgauss((order + other_order) // 2 + 1)
    width = sqrt(2 / (scale**-2 + other_scale**-2))
    first = hermite_functions(order, nodes * width / scale)
    second = hermite_functions(other_order, nodes * width / other_scale)
    line = (first * width * weights * np.exp(nodes**2)) @ second.T
    (m, n), (p, q) = term_orders(order), term_orders(other_order)
    return line[np.ix_(m, p)] * line[np.ix_(n, q)]
