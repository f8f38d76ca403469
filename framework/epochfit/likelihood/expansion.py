"""Likelihoods whose draws touch no pixel, as each model image is a polynomial in the parameters.

The products of the polynomial's images are summed once. They then give the `Quadratic` of any draw,
for any model whose posterior is narrow: it needs nothing of a model but its matrix.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Self

import numpy as np

from epochfit.arrays import Array
from epochfit.likelihood.coordinates import Coordinates
from epochfit.likelihood.exposures import ExposureLikelihood
from epochfit.likelihood.member import Member
from epochfit.likelihood.quadratic import Quadratic, column_order
from epochfit.render.products import contract, many_products

# Values of the exact draws that are held at once.
CHUNK = 1_000_000
# The most images in an expansion. That admits a bulge and disc, but no rich basis.
MAX_IMAGES = 200
# A polynomial is followed to this many times the spread of the points that it was fitted to. Far
# beyond, it is no model's image, and may fit whatever the model cannot.
FURTHEST = 20.0


@dataclass(frozen=True, eq=False)
class Expansion:
    """Each of the model's functions is a weighted sum of fixed images."""

    name: str
    images: Quadratic
    """One draw, whose columns are those images."""
    function: Array
    """(image,): the column that each belongs to. One more column has a coefficient of 1."""
    weights: Callable[[Sequence[Array]], Array]
    """From each member's values to the images' weights (image, draw)."""
    exact: Callable[[], ExposureLikelihood]
    """What it approximates."""

    @property
    def empty_sky(self) -> float:
        return float(self.images.constant[0])

    def quadratic(self, values: Sequence[Array]) -> Quadratic:
        fixed = self.images
        arrays = fixed.information[0], fixed.precision[0], fixed.coupling[0]
        summed = contract(np.ascontiguousarray(self.weights(values)), self.function, *arrays)
        by_draw = (array.transpose(-1, *range(array.ndim - 1)) for array in summed)
        return Quadratic(fixed.constant.repeat(len(values[0])), *by_draw).with_last_at_one()

    def error(self, values: Sequence[Array], coefficients: Array) -> tuple[float, float]:
        exact, own = (each.quadratic(values).at(coefficients) for each in (self.exact(), self))
        return float(np.mean(exact - own)), float(np.std(exact - own))


def image_count(members: Sequence[Member]) -> int:
    """The size of the members' expansion."""
    return sum(_term_count(member) * len(member.model.flux) for member in members)


def expand(exact: ExposureLikelihood, values: Sequence[Array]) -> Expansion:
    """The expansion that matches exact draws over each member's `values` (draw, parameter)."""
    linearization, order = exact.linearization, column_order(exact.members)
    terms = [
        Polynomial.of(member, Coordinates.of(member, linearization.stack), own)
        for member, own in zip(exact.members, values, strict=True)
    ]
    following = [(i, own) for i, own in enumerate(exact.following) if own]
    # The last column is −J t. Without that, an image of zeros keeps its place.
    sizes = [_term_count(exact.members[i]) for i in order for _ in exact.members[i].model.flux]
    sizes.append(sum(len(own.origin) for _, own in following) or 1)
    total, size = exact.planes.empty(1, exact.blocks, sum(sizes)), linearization.images.shape[2]
    step = max(1, CHUNK // (size * sum(sizes)))
    for which in (slice(first, first + step) for first in range(0, len(linearization.stack), step)):
        parts = [terms[i].images(exact.functions(i, terms[i].draws, which)) for i in order]
        parts += [-f.slopes[which].astype(np.float32) @ f.derivatives[which] for _, f in following]
        parts += [] if following else [np.zeros_like(parts[0][:, :1])]
        sums = many_products(
            np.concatenate(parts, axis=1), linearization.weights[which], linearization.images[which]
        )
        exact.planes.add(sums, exact.blocks, total, which)

    def weights(values: Sequence[Array]) -> Array:
        steps = [own.steps(values[i]).T for i, own in following] or [0 * values[0][:, 0]]
        return np.vstack([*(terms[i].weights(values[i]) for i in order), *steps], dtype=float)

    function = np.repeat(np.arange(len(sizes)), sizes)
    return Expansion("expansion", total, function, weights, lambda: exact)


def _term_count(member: Member) -> int:
    """The number of terms of a second-order polynomial in a member's parameters."""
    count = len(member.model.parameters)
    return (count + 1) * (count + 2) // 2


@dataclass(frozen=True, eq=False)
class Polynomial:
    """Each function to second order in the coordinates. It is fitted to exact draws over the
    posterior, where it is better than a Taylor series."""

    draws: Array
    functions: int
    coordinates: Coordinates
    centre: Array
    whitener: Array

    @classmethod
    def of(cls, member: Member, coordinates: Coordinates, values: Array) -> Self:
        """`values` (draw, parameter) are spread like the posterior, in no order."""
        count = _term_count(member)
        draws = values[: count * 3 // 2 + 4]
        points = coordinates.at(draws)
        centre = points.mean(axis=0)
        _, spread, axes = np.linalg.svd((points - centre) / np.sqrt(len(points)), False)
        whitener = axes / np.maximum(spread, 1e-9 * spread[0] + 1e-30)[:, None]
        return cls(draws, len(member.model.flux), coordinates, centre, whitener)

    def images(self, drawn: Array) -> Array:
        """(exposure, function × term, pixel), from `draws` (exposure, draw, function, pixel)."""
        solver = np.linalg.pinv(self._terms(self.draws).T, rcond=1e-4).astype(np.float32)
        # Differences keep the digits that single precision would lose in the sum.
        first = drawn[:, 0].copy()
        drawn -= first[:, None]
        images = solver @ drawn.swapaxes(1, 2)
        images[:, :, 0] += first
        return images.reshape(len(drawn), -1, drawn.shape[3])

    def weights(self, values: Array) -> Array:
        return np.tile(self._terms(values), (self.functions, 1))

    def _terms(self, values: Array) -> Array:
        x = np.ones((values.shape[1] + 1, len(values)))
        x[1:] = self.whitener @ (self.coordinates.at(values) - self.centre).T
        x[1:] /= np.maximum(np.linalg.norm(x[1:], axis=0) / FURTHEST, 1.0)
        first, second = _pairs(len(x))
        return x[first] * x[second]


@cache
def _pairs(count: int) -> tuple[Array, ...]:
    return np.triu_indices(count)
