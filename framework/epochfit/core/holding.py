"""Treats some members of a blend as linear, so that the others can be sampled without them.

About the group's best fit, a member's light is linear in its coefficients and nearly so in its
parameters. With a normal in place of its prior, it is then a few more modes to integrate out.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from epochfit.arrays import Array
from epochfit.core.derivatives import IN_BLUR, IN_GEOMETRY, blurred_remainder
from epochfit.core.linearization import kernel_images
from epochfit.core.member import Member
from epochfit.core.nuisance import (
    ADDITIVE,
    BLUR,
    DERIVATIVES,
    LIGHT,
    Held,
    Nuisance,
    Offsets,
    one_hot,
)
from epochfit.core.tangent import Tangent
from epochfit.core.unknowns import Slot, Unknowns
from epochfit.core.window import Window
from epochfit.interfaces.stack import Stack
from epochfit.kernels.products import many_products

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

    def __init__(self, unknowns: Unknowns, tangent: Tangent, point: Array) -> None:
        """`point` is that of the fiducial model."""
        self._unknowns, self._tangent = unknowns, tangent
        self._images = [np.r_[own] for own in zip(tangent.functions, tangent.slopes, strict=True)]
        self._modes = [self._member(i, point) for i in range(len(unknowns.slots))]

    def holding(self, held: Sequence[int]) -> tuple[Stack, Nuisance]:
        """The other members' own pixels, less the light of those `held`; and the modes, with
        those of the held members added."""
        about, tangent = self._tangent.about, self._tangent
        free = [member for i, member in enumerate(about.members) if i not in held]
        window, stack = _own_pixels(free, about.stack)
        if about.misfit:
            # The weight that this takes away still tells of the modes, as if it were outside.
            variance = window.cut(self._misfit_variances[:, list(held)].sum(axis=1))
            weights = stack.weights / (1 + stack.weights * variance.reshape(stack.weights.shape))
            stack = replace(stack, weights=weights)
        nuisance, offsets = about.nuisance, about.expansion
        effect = nuisance.effect(offsets)[:, None]
        pairs = [(about.members[i], about.poses[i]) for i in held]
        each = [window.cut(about.derivatives[i][:, :IN_GEOMETRY]) for i in held]
        derivatives = np.sum(each, axis=0)
        light = derivatives[:, 0] + sum(
            blurred_remainder(stack, *pair, effect[:, 0, BLUR]) for pair in pairs
        )
        additive = window.cut(nuisance.additive)
        for image, through_kernel in kernel_images(stack, nuisance, pairs).items():
            additive[:, image] += through_kernel
        light = light + (effect[..., ADDITIVE:] @ additive)[:, 0]
        light += (effect[..., BLUR] @ derivatives[:, IN_BLUR])[:, 0]
        nuisance = replace(nuisance, additive=additive)
        for i in held:
            own, images = self._modes[i], window.cut(tangent.images)[:, self._images[i]]
            nuisance = nuisance.with_images(images, own.local, own.shared)
            offsets = Offsets(
                np.hstack([offsets.local, own.offsets.local]),
                np.append(offsets.shared, own.offsets.shared),
            )
        chosen = np.concatenate([self._images[i] for i in held])
        images = np.concatenate([about.images, tangent.images[:, chosen]], axis=1)
        images[:, LIGHT] = 0.0
        images[:, DERIVATIVES] = sum(about.derivatives[i][:, :IN_GEOMETRY] for i in held)
        weights = stack.weights.reshape(len(stack), -1)
        left = (about.weights - window.paste(weights)).clip(0)
        outside = many_products(images, left, images[:, :0])[0][0]
        count = int(np.count_nonzero(about.weights) - np.count_nonzero(weights))
        lights = np.stack([own[:, 0] for own in each], axis=1)
        nuisance = replace(nuisance, held=Held(derivatives, lights, offsets, outside, count))
        return replace(stack, pixels=stack.pixels - light.reshape(stack.pixels.shape)), nuisance

    def band_modes(self, *, by_exposure: bool = False) -> tuple[list[Array], Array]:
        """Each member's modes (exposure, mode, image) among the tangent's images, and all their
        values at the fiducial model. A variable's coefficients move a whole band together, unless
        they are wanted `by_exposure`."""
        band, mixes, values = self._unknowns.band, [], []
        in_band = one_hot(np.arange(len(band)) if by_exposure else band)
        for own, places in zip(self._modes, self._images, strict=True):
            means = in_band[:, :, None, None] * own.local[:, None]
            modes = np.concatenate([own.shared, means.reshape(len(means), -1, len(places))], axis=1)
            mixes.append(np.zeros((*modes.shape[:2], self._tangent.images.shape[1])))
            mixes[-1][..., places] = modes
            values += [own.offsets.shared, (in_band.T @ own.offsets.local).ravel()]
        return mixes, np.concatenate(values)

    @cached_property
    def _misfit_variances(self) -> Array:
        """(exposure, member, pixel): the errors of members that misfit, as shares of their light.

        Without them, a neighbour's large residuals would judge the faintest details of a model.
        """
        about = self._tangent.about
        square = np.stack([np.square(own[:, 0], dtype=float) for own in about.derivatives], axis=1)
        excess = (about.weights * about.residual**2 - (about.weights > 0))[:, None]
        own = (square / (square.sum(axis=1, keepdims=True) + 1e-100) * excess).sum(axis=(0, 2))
        power = (square * about.weights[:, None]).sum(axis=(0, 2))
        return square * (own.clip(0, power) / (power + 1e-100))[:, None]

    def dependence(self) -> Array:
        """(member, member): each pair's largest canonical correlation, in Laplace's approximation.

        It is at fixed calibrations: what ties members only through those is normal, however strong.
        """
        mixes = self.band_modes()[0]
        every = np.concatenate(mixes, axis=1)
        root = _root((every @ self._tangent.gram @ every.mT).sum(axis=0))
        ends = np.cumsum([own.shape[1] for own in mixes])[:-1]
        bases = [np.linalg.qr(own)[0] for own in np.split(root, ends, axis=1)]
        return np.array([[np.linalg.norm(a.T @ b, 2) for b in bases] for a in bases])

    def covariance_root(self) -> tuple[Array, Array]:
        """Laplace's posterior as independent ways, each a step of one deviation in the point (way,
        dimension) and in the coefficients (way, coefficient)."""
        unknowns, images = self._unknowns, self._tangent.likelihood.images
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
            unknowns.slots, self._tangent.functions, mixes, each, strict=True
        ):
            count = len(slot.layout.parameters)
            points[:, slot.dimensions][:, :count] = own[:, :count]
            exposures = slice(None) if slot.layout.per_exposure else first[slot.bands]
            steps = own @ mix[exposures, :, functions]
            coefficients.append(steps.swapaxes(0, 1).reshape(len(ways), -1))
        return points, np.hstack(coefficients)

    def _member(self, index: int, point: Array) -> _Modes:
        unknowns, slot = self._unknowns, self._unknowns.slots[index]
        pose, n = self._tangent.about.poses[index], len(slot.layout.flux)
        count, p, first = len(unknowns.band), len(pose.values), slot.dimensions.start
        values = unknowns.values(
            point + STEP * np.eye(len(point) + 1)[[-1, *range(first, first + p)], :-1]
        )
        coordinates = self._tangent.coordinates[index].at(values[index][:, :p])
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


def _own_pixels(members: Sequence[Member], stack: Stack) -> tuple[Window, Stack]:
    """The stamps around some members, with no weight beyond their discs."""
    centres = np.array([member.centre.view(stack).origin for member in members])
    window = Window.around(stack, centres, np.array([member.radius for member in members]))
    cut = window.stack(stack)
    offsets, inside = cut.offsets(), np.zeros(cut.region.shape, bool)
    for member in members:
        apart = offsets - member.centre.offsets(stack.mjd)[..., None, None]
        inside |= np.square(apart).sum(axis=1) <= member.radius**2
    return window, replace(cut, weights=cut.weights * inside, region=cut.region & inside)


def _normal_prior(slot: Slot, values: Array, fitted: Array) -> tuple[Array, Array, Array | float]:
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
