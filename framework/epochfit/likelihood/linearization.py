"""The exposures about a fiducial model, with the calibrations integrated out.

Near the offsets θ̂ an exposure is m(θ) ≈ m(θ̂) + J (θ − θ̂). With θ a unit normal, the integral over
θ is ln L = −½ χ² − ½ ln |H|, where χ² is the least over θ and includes the prior's. The constant
½ Σ ln(w / 2π) is left out until the evidence is stored.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from epochfit.arrays import Array
from epochfit.interfaces.stack import Stack
from epochfit.likelihood.derivatives import IN_GEOMETRY, blurred_psf_residual, geometry_derivatives
from epochfit.likelihood.member import Member, ParameterValues
from epochfit.likelihood.nuisance import (
    ADDITIVE,
    ALONG_AXES,
    BLUR,
    DERIVATIVES,
    DISTORTION,
    GAIN,
    GEOMETRY,
    LIGHT,
    RESIDUAL,
    SHIFT,
    Nuisance,
    Offsets,
)
from epochfit.likelihood.schur_complement import SchurComplement
from epochfit.render.products import many_products

# The neglected second-order term, in deviations of the noise, that is too small to matter.
LINEAR = 0.1
MAX_STEPS = 12
# No step changes an exposure by more than this in ln gain or ln size, or in PSF deviations.
LONGEST_STEP = 0.6


@dataclass(frozen=True, eq=False)
class Linearization:
    """The exposures' likelihood about one fiducial model. Images are (exposure, pixel)."""

    stack: Stack
    """The stamps, with their PSFs moved to θ̂."""
    nuisance: Nuisance
    members: Sequence[Member]
    poses: Sequence[ParameterValues]
    expansion: Offsets
    """θ̂."""
    images: Array
    """Float32 (exposure, image, pixel), in the order that `nuisance` gives."""
    derivatives: Sequence[Array]
    """Each member's `geometry_derivatives`."""

    @property
    def weights(self) -> Array:
        return self.stack.weights.reshape(len(self.stack), -1)

    @property
    def light(self) -> Array:
        """m₀: that of the members, drawn with the shapelet PSFs."""
        return self.images[:, LIGHT]

    def at(self, poses: Sequence[ParameterValues], expansion: Offsets) -> "Linearization":
        """The same members and pixels, about other poses and offsets."""
        return linearize(self.stack, self.nuisance, self.members, poses, expansion)

    @cached_property
    def gram(self) -> Array:
        """(exposure, image, image): the weighted products of the `images`."""
        count, images = self.images.shape[1], self.images
        if self.poses:
            return many_products(images, self.weights, images[:, :0])[0][0]
        # About an empty sky, the light and its derivatives are zero.
        gram, kept = np.zeros((len(images), count, count)), np.r_[RESIDUAL, ADDITIVE:count]
        sums = many_products(images[:, kept], self.weights, images[:, :0])
        gram[:, kept[:, None], kept] = sums[0][0]
        return gram

    def eliminate(self, damping: float) -> SchurComplement:
        if not damping:
            return self.schur_complement
        return SchurComplement.of(self.gram, self.nuisance.local, self.nuisance.shared, damping)

    @cached_property
    def schur_complement(self) -> SchurComplement:
        return SchurComplement.of(self.gram, self.nuisance.local, self.nuisance.shared)

    @cached_property
    def _best(self) -> tuple[Offsets, float]:
        return self.schur_complement.solve(self.gram[:, RESIDUAL], self.expansion)

    @property
    def offsets(self) -> Offsets:
        """The offsets' posterior mean, given the fiducial model."""
        step, start = self._best[0], self.expansion
        return Offsets(start.local + step.local, start.shared + step.shared)

    @cached_property
    def raw_chi2(self) -> float:
        """χ² at θ̂ itself."""
        return float(self.gram[:, RESIDUAL, RESIDUAL].sum()) + self.expansion.square

    @property
    def chi2(self) -> float:
        """χ² at the best offsets."""
        return self.raw_chi2 - self._best[1]

    @cached_property
    def misfit(self) -> float:
        """The χ² beyond what noise explains."""
        count = np.count_nonzero(self.stack.weights)
        return float(max(self.chi2 - count - 5 * np.sqrt(2 * count), 0.0))

    @property
    def signal_to_noise(self) -> float:
        """That of the members' light together, with the calibrations held fixed."""
        return float(np.sqrt(self.gram[:, LIGHT, LIGHT].sum()))

    def residual_mix(self, step: Offsets) -> Array:
        """(exposure, image): the mix of images that is the residual, after a step from θ̂."""
        mix = -self.nuisance.effect(step)
        mix[:, RESIDUAL] += 1
        return mix

    @cached_property
    def best_residual_mix(self) -> Array:
        return self.residual_mix(self._best[0])

    @cached_property
    def residual(self) -> Array:
        """The data less the fiducial model, at the best offsets."""
        return self.image_of(self.best_residual_mix)

    def image_of(self, mix: Array) -> Array:
        return (mix.astype(np.float32)[:, None] @ self.images)[:, 0]

    @cached_property
    def log_likelihood(self) -> float:
        """ln L at the fiducial model, to second order in the shifts."""
        blur = np.vdot(self._blur[:, None] @ self.gram[:, ALONG_AXES], self.best_residual_mix)
        return float(self.schur_complement.log_determinant - 0.5 * self.chi2 + blur)

    @cached_property
    def gradient_mix(self) -> Array:
        """(exposure, image): makes g, such that a small change Δ in the light adds gᵀ W Δ to ln L.

        The best fit over θ alone is biased on each exposure, by terms that would add up over
        many. To first order the integral's dependence on J acts as a change in the data: a
        blur by the shifts that remain uncertain, and a loss of flux to the other modes.
        """
        local = self.nuisance.local
        measured = self._measured(local[..., GEOMETRY].any(axis=2) & ~local[..., SHIFT].any(axis=2))
        change = np.zeros(self.gram.shape[:2])
        change[:, GAIN] = -measured / np.maximum(self.gram[:, GAIN, GAIN], 1e-6)
        change[:, ALONG_AXES] = self._blur
        absorbed = self.schur_complement.solve((self.gram @ change[..., None])[..., 0])[0]
        return self.best_residual_mix + change - self.nuisance.effect(absorbed) + self._carried

    def _measured(self, counted: Array | np.bool) -> Array:
        """(exposure,): how many of the `counted` local modes (exposure, mode) the pixels fix."""
        return ((1 - np.square(self.schur_complement.local_root).sum(axis=1)) * counted).sum(axis=1)

    @property
    def _carried(self) -> Array:
        """The step to the best offsets carries Δ along with the light. That is the same as taking
        the residuals back, of which only the part that pulls on the offsets has any mean effect."""
        pulls = (self.gram[:, GEOMETRY] @ self.best_residual_mix[..., None])[..., 0]
        work, mix = np.zeros((2, *self.gram.shape[:2]))
        work[:, GEOMETRY] = pulls * self.nuisance.effect(self._best[0])[:, GEOMETRY]
        power = np.maximum(np.einsum("eii->ei", self.gram), 1e-6)
        mix[:, ALONG_AXES] = -work[:, SHIFT] / power[:, SHIFT]
        mix[:, GAIN] = (work.sum(axis=1) - work[:, SHIFT].sum(axis=1)) / power[:, GAIN]
        return mix

    @cached_property
    def _blur(self) -> Array:
        """(exposure, 2): half the variance that is left in the shifts along x and y."""
        return 0.5 * np.square(self.schur_complement.local[..., SHIFT]).sum(axis=1)

    def work_on_psfs(self) -> tuple[Array, int]:
        """(member,): each one's share of the χ² that the PSFs' offsets cost in their prior.
        Also how many such offsets there are."""
        nuisance, weighted = (
            self.nuisance,
            (self.residual * self.weights).astype(np.float32)[..., None],
        )
        shapes = slice(DISTORTION.start, BLUR.stop)
        change = nuisance.effect(self.offsets)[:, shapes]
        work = [np.vdot(own[:, 3:IN_GEOMETRY] @ weighted, change) for own in self.derivatives]
        local = np.count_nonzero(nuisance.local[..., shapes].any(axis=2))
        return np.array(work), int(local + nuisance.shared[..., shapes].any(axis=(0, 2)).sum())

    def stepped(self, step: Offsets) -> Offsets:
        """θ̂ after a step, which is cut short where it would leave the linear range far behind."""
        largest = np.abs(self._geometry_change(step)).max(axis=1, keepdims=True)
        share = LONGEST_STEP / np.maximum(largest, LONGEST_STEP)
        start = self.expansion
        return Offsets(start.local + share * step.local, start.shared + share.min() * step.shared)

    @property
    def next_expansion(self) -> Offsets:
        return self.stepped(self._best[0])

    @property
    def nonlinearity(self) -> float:
        """The size, against the noise, of the second-order term on the way to the best offsets;
        or if more, the change in ln |H| as their gains scale J."""
        change = self._geometry_change(self._best[0])
        second = 0.5 * np.sqrt(self.gram[:, LIGHT, LIGHT] @ np.square(change).sum(axis=1) ** 2)
        measured = self._measured(self.nuisance.local[..., GEOMETRY].any(axis=2))
        return float(max(second, 2 * abs(measured @ change[:, 0])))

    def _geometry_change(self, step: Offsets) -> Array:
        change = self.nuisance.effect(step)
        change[:, SHIFT] /= self.stack.psfs.widths[:, None]
        return change[:, GEOMETRY]


def linearize(
    stack: Stack,
    nuisance: Nuisance,
    members: Sequence[Member] = (),
    poses: Sequence[ParameterValues] = (),
    expansion: Offsets | None = None,
) -> Linearization:
    """Expand about the members' `poses` and the offsets `expansion`; by default an empty sky."""
    count, expansion = len(stack), expansion or nuisance.start
    effect = nuisance.effect(expansion)
    stack = stack.with_geometry(effect[:, GEOMETRY])
    images = np.empty((count, effect.shape[1], stack.pixels[0].size), np.float32)
    images[:, RESIDUAL] = stack.pixels.reshape(count, -1)
    images[:, ADDITIVE:] = nuisance.additive
    pairs = list(zip(members, poses, strict=True))
    derivatives = [geometry_derivatives(stack, *pair) for pair in pairs]
    for member, pose in pairs:
        images[:, RESIDUAL] -= blurred_psf_residual(stack, member, pose, effect[:, BLUR])
    images[:, DERIVATIVES] = derivatives[0][:, :IN_GEOMETRY] if pairs else 0.0
    for own in derivatives[1:]:
        images[:, DERIVATIVES] += own[:, :IN_GEOMETRY]
    images[:, LIGHT] = images[:, GAIN]
    images[:, RESIDUAL] -= images[:, LIGHT]
    # The members are drawn at θ̂. Everything else is linear in the offsets.
    linear = effect.astype(np.float32)[:, None]
    if pairs and linear[..., BLUR].any():
        images[:, RESIDUAL] -= (linear[..., BLUR] @ images[:, BLUR])[:, 0]
    if linear[..., ADDITIVE:].any():
        images[:, RESIDUAL] -= (linear[..., ADDITIVE:] @ nuisance.additive)[:, 0]
    for image, light in kernel_images(stack, nuisance, pairs).items():
        images[:, ADDITIVE + image] += light
        images[:, RESIDUAL] -= effect[:, ADDITIVE + image, None] * light
    if members:
        # In a crowd most of the work is in the modes' images.
        members[0].budget.charged(images)
    return Linearization(stack, nuisance, members, poses, expansion, images, derivatives)


def kernel_images(
    stack: Stack, nuisance: Nuisance, pairs: Sequence[tuple[Member, ParameterValues]]
) -> dict[int, Array]:
    """By additive image: the members' light through each of the modes that add to the PSF."""
    found, pairs = {}, [pair for pair in pairs if not pair[0].placement.nominal_psf]
    for image, kernel in nuisance.kernels.items() if pairs else ():
        changed = replace(stack, psfs=replace(kernel, geometry=stack.psfs.geometry))
        found[image] = np.sum([member.image(changed, pose) for member, pose in pairs], axis=0)
    return found


def converge_offsets(linearization: Linearization) -> Linearization:
    """The same model about its best offsets. A bright source's are far outside the linear range."""
    for _ in range(MAX_STEPS):
        if linearization.nonlinearity < LINEAR:
            break
        moved = linearization.at(linearization.poses, linearization.next_expansion)
        if moved.raw_chi2 > linearization.raw_chi2:
            break
        linearization = moved
    return linearization
