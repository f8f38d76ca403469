"""Everything that is integrated out beside the model: the calibrations and the neighbours.

Each *mode* is a unit normal a priori, and adds a combination of a few images to each exposure.
A *local* mode has a value of its own on every exposure. A *shared* one has one value for all.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Self

import numpy as np

from epochfit.arrays import Array
from epochfit.interfaces.calibration import Calibration, Mode
from epochfit.interfaces.psf import PsfResidual, PsfStack
from epochfit.interfaces.reader import PsfImage
from epochfit.interfaces.shared_errors import AROUND
from epochfit.interfaces.stack import Stack
from epochfit.interfaces.whitening import Whitening

# The images of an exposure, in order: the residual; the model's light; the slopes of all the
# light in the PSF's geometry, of which the first is that light itself; its second derivatives
# in xx, yy and xy; and then the additive images.
RESIDUAL, LIGHT, GAIN, SHIFT, DISTORTION, BLUR = 0, 1, 2, slice(3, 5), slice(5, 8), slice(8, 11)
GEOMETRY, DERIVATIVES, ADDITIVE = slice(2, 8), slice(2, 11), 11
ALONG_AXES = slice(8, 10)
_EFFECTS: dict[str, int | slice] = {
    "gain": GAIN,
    "shift": SHIFT,
    "distortion": DISTORTION,
    "blur": BLUR,
}
# The share of its peak below which a change to the PSF is left out.
FAINT_KERNEL = 1e-5
# So is one that could not change the light by this many deviations of the noise.
UNSEEN = 0.2


@dataclass(frozen=True, eq=False)
class Offsets:
    """Values of the modes, in deviations of their priors."""

    local: Array
    """(exposure, mode)."""
    shared: Array
    """(mode,)."""

    @property
    def square(self) -> float:
        """Their χ² under the prior."""
        return float(np.vdot(self.local, self.local) + self.shared @ self.shared)


@dataclass(frozen=True, eq=False)
class Named:
    """One of a calibration's modes, for reporting its inferred value."""

    name: str
    sigma: Array
    """(exposure,): one deviation, in the mode's own unit."""
    index: Array
    """(exposure,): its place among the local or the shared modes."""
    mode: Mode

    @property
    def is_shared(self) -> bool:
        return self.mode.shared is not None


@dataclass(frozen=True, eq=False)
class Nuisance:
    """The modes of some exposures."""

    local: Array
    """(exposure, mode, image): how much of each image one deviation adds."""
    shared: Array
    """(exposure, mode, image)."""
    additive: Array
    """Float32 (exposure, image, pixel): the images that do not depend on the model."""
    kernels: dict[int, PsfStack]
    """By additive image: PSFs through which the model is drawn, and added to that image."""
    named: tuple[Named, ...]

    @classmethod
    def of(cls, calibrations: Sequence[Calibration], stack: Stack, snr: float = np.inf) -> Self:
        """`snr` is that of the light that will be fitted. Changes to the PSF that it could not show
        are left out."""
        modes = [m for c in calibrations for m in c.modes(stack) if _matters(m, stack, snr)]
        count, size = len(stack), stack.pixels[0].size
        adding = [i for i, m in enumerate(modes) if m.pixels is not None or m.psf is not None]
        mix = np.zeros((count, len(modes), ADDITIVE + len(adding)))
        additive, kernels = np.zeros((count, len(adding), size), np.float32), {}
        sigma = np.empty((count, len(modes)))
        for i, mode in enumerate(modes):
            sigma[:, i] = mode.sigma
            for name, place in _EFFECTS.items():
                # Most modes have one effect, and leave the others as their class has them.
                if (effect := getattr(mode, name)) is not getattr(Mode, name):
                    mix[:, i, place] = effect
        for image, i in enumerate(adding):
            mix[:, i, ADDITIVE + image] = 1.0
            if modes[i].pixels is not None:
                additive[:, image].reshape(stack.pixels.shape)[:] = modes[i].pixels
            if modes[i].psf is not None:
                kernels[image] = _kernel(stack, modes[i])
        mix[..., SHIFT] = mix[..., SHIFT] @ stack.to_pixels.mT
        mix[..., BLUR] = mix[..., BLUR] @ _blur_images(stack)
        mix *= sigma[..., None]

        band = np.unique(stack.bands, return_inverse=True)[1]
        local, shared, named = list[int](), [mix[:, :0]], []
        in_band, everywhere, first = one_hot(band)[..., None], np.zeros(count, int), 0
        for i, mode in enumerate(modes):
            if mode.shared is None:
                index = everywhere + len(local)
                local.append(i)
            else:
                by_band = mode.shared == "band"
                shared.append(mix[:, i, None] * in_band if by_band else mix[:, i, None])
                index, first = (
                    first + (band if by_band else everywhere),
                    first + shared[-1].shape[1],
                )
            named.append(Named(mode.name, sigma[:, i], index, mode))
        return cls(mix[:, local], np.concatenate(shared, axis=1), additive, kernels, tuple(named))

    def with_images(self, local: Array, shared: Array) -> Self:
        """With more modes, each of which adds one of these images (exposure, mode, pixel)."""
        if not (count := local.shape[1] + shared.shape[1]):
            return self
        first, picks = self.local.shape[2], np.split(np.eye(count), [local.shape[1]])

        def joined(old: Array, new: Array) -> Array:
            both = np.zeros((len(old), old.shape[1] + len(new), first + count))
            both[:, : old.shape[1], :first], both[:, old.shape[1] :, first:] = old, new
            return both

        additive = np.concatenate([self.additive, local, shared], axis=1, dtype=np.float32)
        local, shared = map(joined, (self.local, self.shared), picks)
        return replace(self, local=local, shared=shared, additive=additive)

    @property
    def start(self) -> Offsets:
        """The offsets to expand about, before anything is fitted."""
        return Offsets(np.zeros(self.local.shape[:2]), np.zeros(self.shared.shape[1]))

    @property
    def geometry_covariance(self) -> Array:
        """(exposure, 6, 6): the prior covariance of each PSF's geometry."""
        modes = np.concatenate([self.local[..., GEOMETRY], self.shared[..., GEOMETRY]], axis=1)
        return modes.mT @ modes

    def shared_names(self, bands: Array, ids: Sequence[str]) -> tuple[str, ...]:
        """The calibrations' shared modes, which come first, as another run would know them.

        `bands` are the exposures'. An added image may be made for the group, which has these `ids`.
        """
        names: list[str] = []
        for mode in (own.mode for own in self.named if own.is_shared):
            each = [f" in {band}" for band in np.unique(bands)] if mode.shared == "band" else [""]
            group = AROUND + ", ".join(ids) if np.asarray(mode.pixels).ndim > 1 else ""
            names += [mode.name + band + group for band in each]
        return tuple(names)

    def effect(self, offsets: Offsets) -> Array:
        """(exposure, image): how much of each image those offsets add."""
        return (offsets.local[:, None] @ self.local)[:, 0] + offsets.shared @ self.shared


def _matters(mode: Mode, stack: Stack, snr: float) -> bool:
    if mode.psf is None or mode.pixels is not None:
        return bool(np.count_nonzero(mode.sigma))
    # A Gaussian PSF of deviation σ has a norm of 1 / (σ √4π).
    norms = np.array([image.norm if image else 0.0 for image in mode.psf])
    share = (mode.sigma * norms * stack.psfs.widths).max() * np.sqrt(4 * np.pi)
    return bool(share > UNSEEN / (snr + 1e-100))


def one_hot(numbers: Array) -> Array:
    """(item, number): 1 where the item has that number."""
    return (numbers[:, None] == np.arange(numbers.max() + 1)).astype(float)


def _blur_images(stack: Stack) -> Array:
    """(exposure, 3, 3): each of a `Mode`'s three blurs, as a mix of the second derivatives."""
    on_sky = stack.typical_width**2 * np.array(
        [[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]]]
    )
    in_pixels = stack.to_pixels[:, None] @ on_sky @ stack.to_pixels[:, None].mT
    return in_pixels[..., [0, 1, 0], [0, 1, 1]] * [0.5, 0.5, 1.0]


def _kernel(stack: Stack, mode: Mode) -> PsfStack:
    """PSFs that are all residual image: drawing through them gives the mode's image."""
    images = zip(mode.psf or (), stack.infos, strict=True)
    psf_residuals = np.array([_psf_residual(image, info.whitening) for image, info in images])
    return replace(stack.psfs, terms=np.zeros_like(stack.psfs.terms), psf_residuals=psf_residuals)


@lru_cache(maxsize=512)
def _psf_residual(image: PsfImage | None, whitening: Whitening | None) -> PsfResidual:
    if image is None:
        return PsfResidual(np.zeros((1, 1)), 1.0)
    samples = whitening.psf(image.samples, image.oversampling) if whitening else image.samples
    # A mode is mostly far narrower than its image, and the FFT grows with that.
    lit = np.abs(samples) >= FAINT_KERNEL * np.abs(samples).max()
    y, x = (min(own.argmax(), own[::-1].argmax()) for own in (lit.any(axis=1), lit.any(axis=0)))
    return PsfResidual(samples[y : len(samples) - y, x : samples.shape[1] - x], image.oversampling)
