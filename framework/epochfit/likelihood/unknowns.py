"""The book-keeping of a group's unknowns: whose they are, and which exposures they reach."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epochfit.arrays import Array
from epochfit.interfaces.parameter import Parameter
from epochfit.interfaces.prior import Layout, Prior
from epochfit.likelihood.member import Member, ParameterValues
from epochfit.likelihood.quadratic import Quadratic, column_order
from epochfit.likelihood.space import StandardSpace


@dataclass(frozen=True, eq=False)
class ParameterBlock:
    """One member's share of the unknowns."""

    member: Member
    prior: Prior
    layout: Layout
    parameters: tuple[Parameter, ...]
    """The model's, then the prior's."""
    bands: Array
    """The band number of each block that a band shares."""
    dimensions: slice
    """Its part of a point."""
    coefficients: slice
    """Its part of a draw's coefficients: its (block, coefficient), flattened."""
    columns: slice
    """Its columns of the `Quadratic`."""
    places: Array
    """(block, coefficient): where those that a band shares lie among the shared unknowns."""
    sets: slice
    """Its blocks among the sets of amplitudes."""

    @property
    def has_own(self) -> bool:
        """Whether its prior adds parameters to the model's."""
        return len(self.parameters) > len(self.layout.parameters)

    @cached_property
    def least_flux(self) -> float:
        """The least flux of any function that has some."""
        return float(self.layout.flux[self.layout.flux != 0].min())


class Unknowns:
    """The nonlinear parameters and coefficients of a group under one hypothesis.

    The *shared unknowns* are the coefficients that bands share: all the details, then all the
    amplitudes. A *set* is one member's amplitudes in one band.
    """

    def __init__(
        self,
        members: Sequence[Member],
        priors: Sequence[Prior],
        layouts: Sequence[Layout],
        bands: Sequence[str],
        band: Array,
        position_limit: Callable[[int, float], float],
    ) -> None:
        """`band` (exposure,) indexes `bands`. `position_limit` gives, from a member's index and
        the deviation of its position's prior, the radius in deviations at which that ends."""
        self.members, self.bands, self.band = members, bands, band
        self._first = np.unique(band, return_index=True)[1]
        widths = [len(layout.flux) for layout in layouts]
        order = column_order(members)
        starts = dict(zip(order, np.cumsum([0, *(widths[i] for i in order)]), strict=False))
        shared = [layout for layout in layouts if not layout.per_exposure]
        self.shared_columns = sum(len(layout.flux) for layout in shared)
        self.own_columns = sum(widths) - self.shared_columns
        self.size = sum(len(layout.bands) * len(layout.flux) for layout in shared)
        self.details = sum(len(layout.bands) * int((layout.flux == 0).sum()) for layout in shared)
        self.needs_refinement = self.details > 0 or 1 < len(layouts) < sum(widths)

        self.slots: list[ParameterBlock] = []
        ends = np.zeros(3, int)
        taken = {False: 0, True: self.details}
        for i, (member, prior, layout) in enumerate(zip(members, priors, layouts, strict=True)):
            parameters = prior.parameters(layout)
            numbers = np.array(
                [] if layout.per_exposure else [*map(bands.index, layout.bands)], int
            )
            places = np.zeros((len(numbers), widths[i]), int)
            for carries in taken:
                chosen = np.broadcast_to((layout.flux != 0) == carries, places.shape)
                places[chosen] = taken[carries] + np.arange(chosen.sum())
                taken[carries] += int(chosen.sum())
            new_ends = ends + np.array([len(parameters), np.prod(layout.shape), len(numbers)])
            dimensions, coefficients, sets = map(slice, ends, new_ends)
            columns, ends = slice(starts[i], starts[i] + widths[i]), new_ends
            parts = numbers, dimensions, coefficients, columns, places, sets
            self.slots.append(ParameterBlock(member, prior, layout, parameters, *parts))
        self.dimension = int(ends[0])
        self.position_limits = {
            slot.dimensions.start: position_limit(i, slot.parameters[0].sigma)
            for i, slot in enumerate(self.slots)
            if not (slot.parameters[0].bounds or slot.parameters[1].bounds)
        }
        """By the index of a position: the radius, in deviations, at which its prior ends."""
        every = [parameter for slot in self.slots for parameter in slot.parameters]
        self.space = StandardSpace(every, list(self.position_limits.items()))
        self._index(int(ends[2]))

    def _index(self, n_sets: int) -> None:
        self._band, self._column = np.zeros((2, self.size), int)
        to_flux, owner = np.zeros((2, self.size, n_sets))
        for slot in self.slots:
            self._band[slot.places] = slot.bands[:, None]
            self._column[slot.places] = np.arange(slot.columns.start, slot.columns.stop)
            at = slot.places, np.arange(n_sets)[slot.sets, None]
            to_flux[at], owner[at] = slot.layout.flux, 1.0
        self.detail_sets = owner[: self.details]
        """(detail, set): 1 where a detail scales with that set's flux."""
        self.to_flux = to_flux[self.details :]
        """(amplitude, set): sums amplitudes into fluxes."""
        self.flux_shares = np.abs(to_flux) / np.count_nonzero(to_flux, axis=0)
        """(unknown, set): averages a set's fluxes, were each amplitude to hold all of it."""
        self.places = np.concatenate([slot.places.ravel() for slot in self.slots])
        """Where each coefficient that a band shares lies among the shared unknowns."""
        self.sets = np.nonzero(self.to_flux)[1]
        self.mixed = np.count_nonzero(self.to_flux, axis=0) > 1
        """(set,): whether it has several amplitudes."""
        n = self.shared_columns
        self._entries = (self._band * n + self._column)[:, None] * n + self._column
        self._same_band = self._band[:, None] == self._band
        # Positive amplitudes that the data cannot tell apart give the particles uneven weights.
        # This many leave the outer draws about 97% of their worth.
        most = 2 if self.details else 6 if self.own_columns else 16
        self.particles = min(
            2 + (n_sets > 1) + 2 * bool(self.mixed.any()) + int(self.mixed.sum()), most
        )
        """How many inner draws each outer draw takes."""

    def values(self, points: Array) -> list[Array]:
        """Each member's parameters at `points` (draw, dimension)."""
        values = self.space.to_values(points)
        return [values[:, slot.dimensions] for slot in self.slots]

    def position_offset(self, slot: ParameterBlock, point: Array) -> tuple[float, float]:
        """How far out a member's position is in its normal prior, and where that ends; in
        deviations. A uniform prior has no such distance."""
        if slot.dimensions.start not in self.position_limits:
            return 0.0, np.inf
        (x, y), (dx, dy) = slot.parameters[:2], self.space.to_values(point)[slot.dimensions][:2]
        offset = np.hypot((dx - x.mean) / x.sigma, (dy - y.mean) / y.sigma)
        return float(offset), self.position_limits[slot.dimensions.start]

    def model_values(self, values: Sequence[Array]) -> list[Array]:
        """The same, less the priors' own parameters."""
        return [v[:, : len(s.layout.parameters)] for s, v in zip(self.slots, values, strict=True)]

    def shared_likelihood(self, quadratic: Quadratic) -> tuple[Array, Array]:
        """One whose blocks are bands, as one matrix and vector of the shared unknowns."""
        count = len(quadratic.constant)
        dense = quadratic.precision.reshape(count, -1).take(self._entries, axis=1)
        dense *= self._same_band
        if quadratic.coupling.size:
            coupling = self.gathered(quadratic.coupling)
            dense -= coupling @ coupling.mT
        return dense, np.ascontiguousarray(self.gathered(quadratic.information))

    def gathered(self, blocks: Array) -> Array:
        """An array (draw, band, column, ...) as (draw, shared unknown, ...)."""
        return blocks[:, self._band, self._column]

    def to_blocks(self, shared: Array) -> Array:
        """Shared unknowns (draw, inner, unknown) as a `Quadratic` takes them; own ones are 0."""
        size, count, _ = shared.shape
        blocks = np.zeros((size, len(self._first), count, self.shared_columns + self.own_columns))
        blocks[:, self._band, :, self._column] = shared.transpose(2, 0, 1)
        return blocks[:, self.band] if self.own_columns else blocks

    def from_blocks(self, blocks: Array) -> Array:
        """The coefficients (draw, inner, coefficient), from blocks that are exposures."""
        parts = []
        for slot in self.slots:
            own = blocks[..., slot.columns]
            if not slot.layout.per_exposure:
                own = own[:, self._first[slot.bands]]
            parts.append(own.swapaxes(1, 2).reshape(len(blocks), blocks.shape[2], -1))
        return np.concatenate(parts, axis=2)

    def poses(self, point: Array, coefficients: Array) -> list[ParameterValues]:
        """Each member's state at one point, with one draw of the coefficients."""
        poses = []
        values = self.model_values(self.values(point[None]))
        for slot, own in zip(self.slots, values, strict=True):
            blocks = coefficients[slot.coefficients].reshape(slot.layout.shape)
            if not slot.layout.per_exposure:
                by_band = np.zeros((len(self._first), blocks.shape[1]))
                by_band[slot.bands] = blocks
                blocks = by_band[self.band]
            poses.append(ParameterValues(own[0], blocks))
        return poses

    def blocks_of(self, coefficients: Array) -> Array:
        """Coefficients (draw, inner, coefficient) as a `Quadratic` takes them."""
        size, count, _ = coefficients.shape
        shared = np.empty((size, count, self.size))
        for slot in self.slots:
            if not slot.layout.per_exposure:
                shared[..., slot.places.ravel()] = coefficients[..., slot.coefficients]
        blocks = self.to_blocks(shared)
        for slot in self.slots:
            if slot.layout.per_exposure:
                own = coefficients[..., slot.coefficients].reshape(size, count, *slot.layout.shape)
                blocks[..., slot.columns] = own.swapaxes(1, 2)
        return blocks
