"""Laplace's posterior of some members, as unit normal modes of their linearised model.

About the best fit, a member's light is linear in its coefficients and nearly so in its parameters.
With a normal in place of its prior, its unknowns are then modes like any others.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from epochfit.arrays import Array
from epochfit.likelihood.linearized_model import LinearizedModel
from epochfit.likelihood.nuisance import Offsets, one_hot
from epochfit.likelihood.unknowns import ParameterBlock, Unknowns

STEP = 1e-4  # in deviations of the prior


@dataclass(frozen=True, eq=False)
class _Modes:
    """One member as unit normals, each of which mixes its functions and then its slopes."""

    shared: Array
    """(exposure, mode, image): its parameters, and then any coefficients that bands share."""
    local: Array
    """(exposure, mode, image): a variable's coefficients."""
    offsets: Offsets
    """Their values at the fiducial model."""


class LinearBlend:
    """A group about its best fit."""

    def __init__(self, unknowns: Unknowns, linearized: LinearizedModel, point: Array) -> None:
        """`point` is that of the fiducial model."""
        self._unknowns, self._linearized = unknowns, linearized
        self._images = [
            np.r_[own] for own in zip(linearized.functions, linearized.slopes, strict=True)
        ]
        self._modes = [self._member(i, point) for i in range(len(unknowns.slots))]

    def band_modes(self, *, by_exposure: bool = False) -> tuple[list[Array], Array]:
        """Each member's modes (exposure, mode, image) among the Jacobian's images, and all their
        values at the fiducial model. A variable's coefficients move a whole band together, unless
        they are wanted `by_exposure`."""
        band, mixes, values = self._unknowns.band, [], []
        in_band = one_hot(np.arange(len(band)) if by_exposure else band)
        for own, places in zip(self._modes, self._images, strict=True):
            means = in_band[:, :, None, None] * own.local[:, None]
            modes = np.concatenate([own.shared, means.reshape(len(means), -1, len(places))], axis=1)
            mixes.append(np.zeros((*modes.shape[:2], self._linearized.images.shape[1])))
            mixes[-1][..., places] = modes
            values += [own.offsets.shared, (in_band.T @ own.offsets.local).ravel()]
        return mixes, np.concatenate(values)

    def covariance_root(self) -> tuple[Array, Array]:
        """Laplace's posterior as independent ways, each a step of one deviation in the point (way,
        dimension) and in the coefficients (way, coefficient)."""
        unknowns, images = self._unknowns, self._linearized.likelihood.images
        mixes = self.band_modes(by_exposure=True)[0]
        first = np.unique(unknowns.band, return_index=True)[1]
        mix = np.concatenate(mixes, axis=1)[slice(None) if unknowns.own_columns else first]
        coupling = (mix @ images.coupling[0]).sum(axis=0)
        precision = np.tensordot(mix @ images.precision[0], mix, ((0, 2), (0, 2)))
        return self.as_unknowns(mixes, _root(precision - coupling @ coupling.T))

    def as_unknowns(self, mixes: Sequence[Array], ways: Array) -> tuple[Array, Array]:
        """`ways` (way, mode) in the modes `mixes`, as steps of the point and the coefficients."""
        unknowns = self._unknowns
        points, coefficients = np.zeros((len(ways), unknowns.dimension)), []
        first = np.unique(unknowns.band, return_index=True)[1]
        each = np.split(ways, np.cumsum([mix.shape[1] for mix in mixes])[:-1], axis=1)
        for slot, functions, mix, own in zip(
            unknowns.slots, self._linearized.functions, mixes, each, strict=True
        ):
            count = len(slot.layout.parameters)
            points[:, slot.dimensions][:, :count] = own[:, :count]
            exposures = slice(None) if slot.layout.per_exposure else first[slot.bands]
            steps = own @ mix[exposures, :, functions]
            coefficients.append(steps.swapaxes(0, 1).reshape(len(ways), -1))
        return points, np.hstack(coefficients)

    def _member(self, index: int, point: Array) -> _Modes:
        unknowns, slot = self._unknowns, self._unknowns.slots[index]
        pose, n = self._linearized.linearization.poses[index], len(slot.layout.flux)
        count, p, first = len(unknowns.band), len(pose.values), slot.dimensions.start
        values = unknowns.values(
            point + STEP * np.eye(len(point) + 1)[[-1, *range(first, first + p)], :-1]
        )
        coordinates = self._linearized.coordinates[index].at(values[index][:, :p])
        moves = np.zeros((count, p, n + p))
        moves[:, :, n:] = (coordinates[1:] - coordinates[0]) / STEP
        if slot.layout.per_exposure:
            precision, slope, _ = _normal_prior(slot, values[index][:1], pose.coefficients)
            local = np.eye(n, n + p) / np.sqrt(precision)[..., None]
            return _Modes(
                moves, local, Offsets(-slope / np.sqrt(precision), point[first : first + p])
            )
        in_block = unknowns.band[:, None] == slot.bands
        fitted = pose.coefficients[in_block.argmax(axis=0)]
        precision, slope, ties = _normal_prior(slot, values[index][:1], fitted)
        root = np.linalg.inv(np.linalg.cholesky(np.diag(precision.ravel()) + ties))
        amplitudes = np.zeros((count, len(root), n + p))
        amplitudes[..., :n] = np.einsum("eb,mbc->emc", in_block, root.reshape(-1, *fitted.shape))
        shared = np.append(point[first : first + p], -root @ slope.ravel())
        offsets = Offsets(np.zeros((count, 0)), shared)
        return _Modes(np.concatenate([moves, amplitudes], axis=1), moves[:, :0], offsets)


def _root(precision: Array) -> Array:
    """(way, mode): a root of the covariance, from the data's `precision` on the modes."""
    strength, directions = np.linalg.eigh(precision)
    return (directions / np.sqrt(1 + strength.clip(0))).T


def _normal_prior(
    slot: ParameterBlock, values: Array, fitted: Array
) -> tuple[Array, Array, Array | float]:
    """A normal like the prior near the `fitted` coefficients (block, coefficient): its diagonal
    precision, the slope of its log there, and any further precision that ties them together.

    A bound becomes a logarithmic barrier, which gives a coefficient that is pressed against it
    about the mean and variance that it should have.
    """
    flux = np.abs(fitted @ slot.layout.flux) + 1e-30
    stand_in = slot.prior.stand_in(slot.layout, values, flux[None])

    def full(array: Array | float) -> Array:
        return np.broadcast_to(array, (1, *fitted.shape))[0]

    least, excess = 1e-9 * flux[:, None], fitted - full(stand_in.mean)
    above = 1 / np.maximum(fitted - full(stand_in.lower), least)
    below = 1 / np.maximum(full(stand_in.upper) - fitted, least)
    weight = full(stand_in.sigma) ** -2.0
    precision, slope = weight + above**2 + below**2, above - below - weight * excess
    if stand_in.precision is None:
        return precision, slope, 0.0
    ties = stand_in.precision[0]
    return precision, slope - (ties @ excess.ravel()).reshape(slope.shape), ties
