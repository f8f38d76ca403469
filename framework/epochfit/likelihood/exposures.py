"""The likelihood on the exposures' own pixels, at a cost linear in exposures."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from epochfit.arrays import Array
from epochfit.likelihood.coordinates import Coordinates
from epochfit.likelihood.derivatives import parameter_slopes
from epochfit.likelihood.linearization import Linearization
from epochfit.likelihood.member import Member, once_if_constant
from epochfit.likelihood.nuisance import BLUR, DISTORTION, LIGHT, SHIFT
from epochfit.likelihood.quadratic import Planes, Quadratic, blocks_of, column_order
from epochfit.render.products import draws_products, normal_products

# Values of the model matrix that are drawn at once, so that they are still in cache when summed.
CHUNK = 400_000
# The offsets follow a draw no further than this, in the PSF's deviations or in ln size and shear.
FURTHEST_SHIFT, FURTHEST_DISTORTION = 4.0, 0.5
# A valley that bends by less than this, in deviations of the noise, is as good as straight.
STRAIGHT = 0.15


@dataclass(frozen=True, eq=False)
class Following:
    """How the exposures' PSFs and astrometry are expected to change with one member's φ.

    A bright source can move by as much as the astrometry allows, while every exposure's offset
    moves back. That valley is straight in the parameters but curved in the pixels, so a fixed
    expansion would wall it in. Each draw is therefore drawn at the offsets θ̂ + t that it is
    expected to have, and J carries it only the rest of the way: Δ becomes Δ − J t.
    """

    coordinates: Coordinates
    origin: Array
    """(coordinate,): the fiducial model's."""
    slopes: Array
    """(exposure, coordinate, 6): the change in the PSFs' geometry."""
    derivatives: Array
    """Float32 (exposure, 6, pixel): the member's share of J."""
    limits: Array
    """(exposure, 1, 6)."""

    @classmethod
    def of(cls, linearization: Linearization, index: int) -> Self:
        member, pose, stack = (
            linearization.members[index],
            linearization.poses[index],
            linearization.stack,
        )
        covariance = linearization.nuisance.geometry_covariance
        derivatives = np.ascontiguousarray(linearization.derivatives[index][:, :6])
        gram = normal_products(derivatives[:, None], linearization.weights, derivatives[:, :0])[0][
            0
        ]
        coordinates = Coordinates.of(member, stack)
        images = parameter_slopes(
            stack, member, pose, coordinates, linearization.derivatives[index]
        )
        cross = normal_products(derivatives[:, None], linearization.weights, images)[1][0]
        slopes = -np.linalg.solve(np.eye(6) + covariance @ gram, covariance @ cross).mT
        slopes[..., 0] = 0.0
        limits = np.full((len(stack), 1, 6), FURTHEST_DISTORTION)
        limits[..., 1:3] = FURTHEST_SHIFT * stack.psfs.widths[:, None, None]
        return cls(coordinates, coordinates.at(pose.values[None])[0], slopes, derivatives, limits)

    def steps(self, values: Array) -> Array:
        """(draw, coordinate): the way from the fiducial model to `values`."""
        return self.coordinates.at(values) - self.origin

    def changes(self, values: Array, which: slice) -> Array:
        """(exposure, draw, 6): t, as a change in the geometry."""
        limits = self.limits[which]
        return (self.steps(values) @ self.slopes[which]).clip(-limits, limits)


def valley_bends(linearization: Linearization) -> bool:
    """Whether the valley of `Following` is long enough for its curve to show.

    All the exposures may move together by as much as their priors allow. To second order that
    blurs the light, of which the calibrations can take up some; and it does more than blur it.
    """
    nuisance, units = linearization.nuisance, np.ones((len(linearization.stack), 5))
    units[:, :2] = (variance := linearization.stack.psfs.widths[:, None] ** 2)
    local, shared = (
        np.square(modes[..., SHIFT.start : DISTORTION.stop]).sum(axis=1) / units
        for modes in (nuisance.local, nuisance.shared)
    )
    # An exposure that has most of the weight can move alone.
    share = linearization.gram[:, LIGHT, LIGHT] / max(linearization.signal_to_noise**2, 1e-100)
    freedom = share**2 @ local + share @ shared
    if freedom.sum() / 2 * linearization.signal_to_noise < STRAIGHT:
        return False
    shift, blur = freedom[:2].sum(), BLUR.start
    products = linearization.gram[:, blur] * shift * variance / 2
    unabsorbed = (
        products[:, blur] @ variance[:, 0] * shift / 2
        - linearization.schur_complement.solve(products)[1]
    )
    rest = (freedom[2:].sum() / 2 + shift**1.5 / 4) * linearization.signal_to_noise
    return bool(unabsorbed + rest**2 > STRAIGHT**2)


class ExposureLikelihood:
    """Draws every model on every pixel, with the calibrations' effects held at the fiducial one."""

    name = "exposures"

    def __init__(
        self, linearization: Linearization, members: Sequence[Member], band: Array
    ) -> None:
        """`band` (exposure,) numbers the bands from 0. `linearization` may be an empty sky."""
        self.linearization, self.members, self.blocks = (
            linearization,
            members,
            blocks_of(members, band),
        )
        self.planes = Planes.on_exposures(linearization)
        self.empty_sky = self.planes.constant
        bends = bool(linearization.poses) and valley_bends(linearization)
        self.following = [
            Following.of(linearization, i) if bends else None for i in range(len(members))
        ]

    def quadratic(self, values: Sequence[Array]) -> Quadratic:
        linearization, follows = self.linearization, any(self.following)
        columns = sum(len(member.model.flux) for member in self.members) + follows
        count, size = len(values[0]), columns * linearization.images.shape[2]
        total = self.planes.empty(count, self.blocks, columns)
        draw_step = max(1, min(count, CHUNK // size))
        exposure_step = max(1, CHUNK // (size * draw_step))
        for first in range(0, len(linearization.stack), exposure_step):
            which = slice(first, first + exposure_step)
            for draws in (slice(start, start + draw_step) for start in range(0, count, draw_step)):
                matrix = self._matrix([own[draws] for own in values], which)
                sums = draws_products(
                    matrix, linearization.weights[which], linearization.images[which]
                )
                self.planes.add(sums, self.blocks, total, which, draws)
        return total.with_last_at_one() if follows else total

    def error(self, values: Sequence[Array], coefficients: Array) -> tuple[float, float]:
        return 0.0, 0.0

    def functions(self, index: int, values: Array, which: slice) -> Array:
        """Float32 (exposure, draw, coefficient, pixel): one member's, at the offsets θ̂ + t."""
        member, following, stack = (
            self.members[index],
            self.following[index],
            self.linearization.stack,
        )
        stack = stack if len(stack.pixels[which]) == len(stack) else stack[which]
        return member.matrix(stack, values, following.changes(values, which) if following else None)

    def _matrix(self, values: Sequence[Array], which: slice) -> Array:
        """Every member's functions and then, if any offsets follow, −J t."""
        parts = [
            once_if_constant(partial(self.functions, i, which=which), values[i], axis=1)
            for i in column_order(self.members)
        ]
        returns = [
            -following.changes(own, which).astype(np.float32) @ following.derivatives[which]
            for following, own in zip(self.following, values, strict=True)
            if following
        ]
        if returns:
            parts.append(sum(returns[1:], returns[0])[:, :, None])
        return parts[0] if len(parts) == 1 else np.concatenate(parts, axis=2)
