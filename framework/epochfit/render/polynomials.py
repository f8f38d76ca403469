"""Polynomials in two variables, stored by degree and then by the power of the second."""

from epochfit.arrays import Array
from epochfit.render.jit import part


@part
def first_term(degree: int) -> int:
    """The index of x^degree; also the number of terms of lower degree."""
    return degree * (degree + 1) // 2


@part
def substitution(a: float, b: float, c: float, d: float, order: int, table: Array) -> None:
    """Fill table[term (m, n), j] with the coefficient of x^(m+n−j) y^j in (ax+by)^m (cx+dy)^n."""
    table[0, 0] = 1.0
    for degree in range(1, order + 1):
        for n in range(degree + 1):
            parent = first_term(degree - 1) + min(n, degree - 1)
            along_x, along_y = (a, b) if n < degree else (c, d)
            row = first_term(degree) + n
            table[row, 0] = 0.0
            for j in range(degree):
                table[row, j] += along_x * table[parent, j]
                table[row, j + 1] = along_y * table[parent, j]


@part
def substitute(terms: Array, order: int, table: Array, out: Array) -> None:
    """Apply a `substitution` table to a polynomial."""
    for degree in range(order + 1):
        first = first_term(degree)
        for j in range(degree + 1):
            total = 0.0
            for n in range(degree + 1):
                total += terms[first + n] * table[first + n, j]
            out[first + j] = total


@part
def multiply(left: Array, left_order: int, right: Array, right_order: int, out: Array) -> None:
    """The product of two polynomials."""
    for term in range(first_term(left_order + right_order + 1)):
        out[term] = 0.0
    for p in range(left_order + 1):
        for q in range(right_order + 1):
            for i in range(p + 1):
                for j in range(q + 1):
                    product = left[first_term(p) + i] * right[first_term(q) + j]
                    out[first_term(p + q) + i + j] += product


@part
def highest(orders: Array) -> int:
    top = 0
    for order in orders:
        top = max(top, order)
    return top


@part
def is_zero(terms: Array, order: int) -> bool:
    """Whether a polynomial has no term up to `order`."""
    total = 0.0
    for term in range(first_term(order + 1)):
        total += abs(terms[term])
    return total == 0.0
