"""The model to first order about a fiducial one: the normal equations of Gauss and Newton."""

from collections.abc import Sequence
from functools import cached_property, partial

import numpy as np

from epochfit.arrays import Array
from epochfit.likelihood.coordinates import Coordinates
from epochfit.likelihood.derivatives import parameter_slopes
from epochfit.likelihood.expansion import Expansion
from epochfit.likelihood.exposures import ExposureLikelihood
from epochfit.likelihood.linearization import Linearization
from epochfit.likelihood.member import ParameterValues
from epochfit.likelihood.nuisance import RESIDUAL, Offsets
from epochfit.likelihood.quadratic import Planes, blocks_of, column_order
from epochfit.render.products import many_products


class LinearizedModel:
    """Each member's functions, and its light's slope along each of its coordinates."""

    def __init__(self, linearization: Linearization, band: Array) -> None:
        """`band` (exposure,) numbers the bands from 0."""
        self.linearization, self._band, self._blocks = (
            linearization,
            band,
            blocks_of(linearization.members, band),
        )
        members, poses, stack = linearization.members, linearization.poses, linearization.stack
        self.coordinates = [Coordinates.of(member, stack) for member in members]
        self._origins = [c.at(p.values[None]) for c, p in zip(self.coordinates, poses, strict=True)]
        self._order = column_order(members)
        parts = [members[i].matrix(stack, poses[i].values[None])[:, 0] for i in self._order]
        parts += [
            parameter_slopes(stack, *own)
            for own in zip(members, poses, self.coordinates, linearization.derivatives, strict=True)
        ]
        ends = np.cumsum([0, *(part.shape[1] for part in parts)]).tolist()
        places = list(map(slice, ends, ends[1:]))
        self.functions = [places[self._order.index(i)] for i in range(len(members))]
        """By member: where its functions lie among the `images`."""
        self.slopes = places[len(members) :]
        """By member: where its slopes lie."""
        self.images = np.concatenate(parts, axis=1)
        """Float32 (exposure, image, pixel)."""
        self._sums = many_products(self.images, linearization.weights, linearization.images)

    @cached_property
    def likelihood(self) -> Expansion:
        """Exact at the fiducial φ, and as good as Laplace's approximation near it."""
        return self._expansion(0.0)

    def damped(self, damping: float) -> Expansion:
        """The same, with this much more precision holding the offsets at θ̂."""
        return self._expansion(damping) if damping else self.likelihood

    @property
    def gram(self) -> Array:
        """(exposure, image, image): the weighted products of the `images`."""
        return self._sums[0][0]

    def largest_change(self, values: Sequence[Array]) -> float:
        """The most by which moving to `values` changes a member's image, over its norm."""
        gram, ratios = self.gram, []
        for i, step in enumerate(self._steps(values)):
            own, coefficients = self.functions[i], self.linearization.poses[i].coefficients
            norm = np.einsum("ei,eij,ej->", coefficients, gram[:, own, own], coefficients)
            change = step[0] @ gram[:, self.slopes[i], self.slopes[i]].sum(axis=0) @ step[0]
            ratios.append(change / (norm + 1e-100))
        return float(np.sqrt(max(ratios)))

    def offset_step(self, poses: Sequence[ParameterValues], damping: float) -> Offsets:
        """The step in the offsets that goes with a move to `poses`."""
        linearization, mix = self.linearization, np.empty(self.images.shape[:2])
        steps = self._steps([pose.values[None] for pose in poses])
        for i, (pose, step) in enumerate(zip(poses, steps, strict=True)):
            mix[:, self.functions[i]] = pose.coefficients - linearization.poses[i].coefficients
            mix[:, self.slopes[i]] = step
        products = linearization.gram[:, RESIDUAL] - (mix[:, None] @ self._sums[1][0])[:, 0]
        return linearization.eliminate(damping).solve(products, linearization.expansion)[0]

    def absorbed(self, values: Sequence[Array], coefficients: Array) -> Array:
        """As `Quadratic.absorbed`, with the light's slopes counted too."""
        coupling = self.likelihood.images.coupling[0]
        absorbed = (coefficients @ coupling[:, : coefficients.shape[3]]).sum(axis=1)
        for slopes, steps in zip(self.slopes, self._steps(values), strict=True):
            absorbed += (steps @ coupling[:, slopes].sum(axis=0))[:, None]
        return np.asarray(absorbed)

    def _steps(self, values: Sequence[Array]) -> list[Array]:
        each = zip(self.coordinates, values, self._origins, strict=True)
        return [coordinates.at(own) - origin for coordinates, own, origin in each]

    def _expansion(self, damping: float) -> Expansion:
        planes, count = Planes.for_least_squares(self.linearization, damping), self.images.shape[1]
        total, columns = planes.empty(1, self._blocks, count), self.slopes[0].start
        planes.add(self._sums, self._blocks, total)

        def weights(values: Sequence[Array]) -> Array:
            found = np.ones((count, len(values[0])))
            for own, step in zip(self.slopes, self._steps(values), strict=True):
                found[own] = step.T
            return found

        exact = partial(
            ExposureLikelihood, self.linearization, self.linearization.members, self._band
        )
        return Expansion("tangent", total, np.minimum(np.arange(count), columns), weights, exact)
