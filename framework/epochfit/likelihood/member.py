"""A member of a group: one model at one place, drawn by the fastest route that it offers."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from epochfit.arrays import Array
from epochfit.interfaces.composite import CompositeModel
from epochfit.interfaces.model import FourierModel, Model, ShapeletModel
from epochfit.interfaces.rendering import (
    Spectrum,
    render_shapelets,
    render_spectrum,
    shapelet_spectrum,
)
from epochfit.interfaces.stack import Stack
from epochfit.interfaces.stamp import Stamp
from epochfit.interfaces.trails import TrailModel, render_trails, trail_spectrum
from epochfit.likelihood.budget import Budget
from epochfit.likelihood.window import Window

# A stamp holds most of its source. What folds back from further out matters less still in the
# PSF's residual image, which is about a per cent of it.
PADDING, PSF_RESIDUAL_PADDING = 2.0, 1.3
# That residual is far below the noise beyond this many times the radius of its pixels or light.
PSF_RESIDUAL_REACH = 1.3


@dataclass(frozen=True, eq=False)
class Placement:
    """Where a source's own tangent plane lies in its group's."""

    offset: Array
    """(2,), in arcsec, at the time `mjd`."""
    rotation: Array
    """(2, 2), from the source's axes to the group's. It matters only near a pole."""
    position: Array
    epoch: float
    motion: Array | None = None
    """(2,): its listed proper motion, in arcsec a day, which its plane follows."""
    drift: Array | None = None
    """(2,): that motion less the group's own."""
    mjd: float = np.nan
    nominal_psf: bool = False
    """Whether it is drawn through the PSFs as they are stated, whatever the offsets."""
    lifetime: tuple[float, float] | None = None
    """The MJDs before and after which its variable light is 0; either may be NaN."""
    followed: Array | None = None
    """(2,): a listed motion that its stamps follow, but that its plane leaves to the model."""

    def absent(self, mjd: Array) -> Array:
        """(exposure,): whether each of these times is outside its lifetime."""
        first, last = self.lifetime or (np.nan, np.nan)
        return (mjd < first) | (mjd > last)

    def offsets(self, mjd: Array) -> Array:
        """(exposure or 1, 2): its offset at these times."""
        if self.drift is None:
            return self.offset[None]
        return self.offset + np.nan_to_num(mjd - self.mjd)[:, None] * self.drift

    def view(self, stack: Stack) -> Stack:
        """The same stamps, in the source's own plane."""
        if self.nominal_psf:
            stack = stack.with_geometry(stack.psfs.geometry * [1, 1, 1, 0, 0, 0])
        if self.followed is not None:
            stack = replace(stack, motion=self.rotation.T @ self.followed)
        if self.position is stack.position and self.drift is None:
            return stack
        origin = stack.origin + (stack.to_pixels @ self.offsets(stack.mjd)[..., None])[..., 0]
        jacobian = self.rotation.T @ stack.jacobian
        return replace(
            stack, origin=origin, jacobian=jacobian, position=self.position, epoch=self.epoch
        )

    def of(self, model: Model) -> "Placement":
        """For a model that fits its own motion, the plane stays at the listed position."""
        if self.motion is None or not model.moves:
            return self
        offset = self.offset - self.motion * (self.mjd - self.epoch)
        drift = -self.motion if self.drift is None else self.drift - self.motion
        return replace(self, offset=offset, motion=None, drift=drift, followed=self.motion)


@dataclass(frozen=True, eq=False)
class ParameterValues:
    """One state of a member."""

    values: Array
    """(parameter,): the model's φ."""
    coefficients: Array
    """(exposure, coefficient): α as it reaches each exposure."""


@dataclass(frozen=True, eq=False)
class Member:
    """Draws with the shapelet PSF where the model allows; `psf_residual` is then the rest.

    `changes` (exposure or 1, draw, 6) perturb the PSFs' geometry, differently for each draw.
    """

    model: Model
    centre: Placement
    """Where its pixels are centred."""
    per_exposure: bool = False
    tolerance: float = 0.0
    """The error that is allowed in its images, over their norm."""
    radius: float = np.inf
    """That of its pixels, in arcsec."""
    reach: float = 0.0
    """How far out its light shows, in arcsec."""
    budget: Budget = field(default_factory=Budget)
    """That which pays for drawing it."""

    @cached_property
    def placement(self) -> Placement:
        """Where its model's positions are measured from."""
        return self.centre.of(self.model)

    @cached_property
    def parts(self) -> list[tuple["Member", Array, slice]]:
        """A composite's parts, with the places of their parameters and of their functions."""
        parts = self.model.parts if isinstance(self.model, CompositeModel) else ()
        # They share one position, so one plane, even if only some of them move.
        shared = replace(self, centre=self.placement)
        # Under a `variable` prior of the whole, every part varies.
        alike = not any(part.sharing.per_exposure for part in parts)
        varies = [self.per_exposure and (alike or part.sharing.per_exposure) for part in parts]
        return [
            (replace(shared, model=part.model, per_exposure=own), part.places, part.functions)
            for part, own in zip(parts, varies, strict=True)
        ]

    def is_active(self, stack: Stack) -> Array:
        """(exposure, coefficient): false where a variable is known to be absent.

        Its images are 0 there, so those coefficients keep their prior, and integrate to 1.
        """
        if self.parts:
            return np.hstack([part.is_active(stack) for part, _, _ in self.parts])
        present = ~(self.per_exposure & self.centre.absent(stack.mjd))
        return np.repeat(present[:, None], len(self.model.flux), axis=1)

    def _where_active(self, stack: Stack, coefficients: Array) -> Array:
        return coefficients * self.is_active(stack) if self.centre.lifetime else coefficients

    @property
    def has_transform(self) -> bool:
        """Whether `fourier` gives its light, on every exposure."""
        if self.parts:
            return all(part.has_transform for part, _, _ in self.parts)
        return not self.model.moves and isinstance(self.model, FourierModel)

    def matrix(self, stack: Stack, values: Array, changes: Array | None = None) -> Array:
        """Float32 (exposure, draw, coefficient, pixel), for `values` (draw, parameter)."""
        if self.parts:
            each = [part.matrix(stack, values[:, own], changes) for part, own, _ in self.parts]
            return np.concatenate(each, axis=2)
        images = self.budget.charged(self._matrix(stack, values, changes))
        return images * self.is_active(stack)[:, None, :, None] if self.centre.lifetime else images

    def _matrix(self, stack: Stack, values: Array, changes: Array | None) -> Array:
        view, model = self.placement.view(stack), self.model
        if isinstance(model, ShapeletModel):
            scales, orders, terms = model.packed(values)
            ellipses = model.centres(view, values), model.transforms(values)
            packed = scales, orders, terms[None]
            return render_shapelets(view, *ellipses, packed, changes, self.tolerance)
        if isinstance(model, TrailModel):
            line = model.centres(view, values), model.sweeps(view, values)
            return render_trails(view, *line, changes)
        if changes is None:
            return self._general_matrix(view, values)
        draws = zip(_perturbed(view, changes), values, strict=True)
        return np.concatenate([self._general_matrix(s, v[None]) for s, v in draws], axis=1)

    def light(self, stack: Stack, pose: ParameterValues, changes: Array) -> Array:
        """Float32 (exposure, change, pixel): A α under each of the `changes`."""
        values = np.repeat(pose.values[None], changes.shape[1], axis=0)
        return self.lights(stack, values, pose.coefficients, changes)

    def lights(
        self, stack: Stack, values: Array, coefficients: Array, changes: Array | None = None
    ) -> Array:
        """Float32 (exposure, draw, pixel): A α at each of `values` (draw, parameter)."""
        if self.parts:
            first, *others = (
                part.lights(stack, values[:, own], coefficients[:, functions], changes)
                for part, own, functions in self.parts
            )
            return sum(others, first)
        if isinstance(self.model, ShapeletModel):
            view = self.placement.view(stack)
            shapelet = self.shapelet(view, values, coefficients)
            images = render_shapelets(view, *shapelet, changes, self.tolerance)
            return self.budget.charged(images)[:, :, 0]
        matrix = self.matrix(stack, values, changes)
        return (coefficients.astype(np.float32)[:, None, None] @ matrix)[:, :, 0]

    def psf_residual(self, stack: Stack, pose: ParameterValues) -> Array | float:
        """(exposure, pixel): what the PSFs as supplied add to the `light`, near the member."""
        radius = np.array([PSF_RESIDUAL_REACH * max(self.radius, self.reach)])
        window = Window.around(stack, self.centre.view(stack).origin[None], radius)
        if window.is_whole:
            return self._psf_residual(stack, pose)
        near = self._psf_residual(window.stack(stack), pose)
        return window.paste(near) if isinstance(near, np.ndarray) else near

    def _psf_residual(self, stack: Stack, pose: ParameterValues) -> Array | float:
        if self.parts:
            return sum(
                part._psf_residual(
                    stack, ParameterValues(pose.values[own], pose.coefficients[:, functions])
                )
                for part, own, functions in self.parts
            )
        view, model, values = self.placement.view(stack), self.model, pose.values[None]
        # A mover's plane may have its origin far off the stamp, which would enlarge the FFT.
        near = self.centre.view(stack)
        back = (view.jacobian @ (view.origin - near.origin)[..., None]).mT
        mix = self._where_active(stack, pose.coefficients)
        if isinstance(model, ShapeletModel):
            centres, transforms, summed = self.shapelet(view, values, pose.coefficients)
            spectrum = shapelet_spectrum(near, centres + back, transforms, summed)
            mix = np.ones((1, 1), np.float32)
        elif isinstance(model, TrailModel):
            centres = model.centres(view, values) + back
            spectrum = trail_spectrum(near, centres, model.sweeps(view, values))
        elif isinstance(model, FourierModel) and not model.moves:
            spectrum = _fourier_spectrum(model, near, values)
        else:
            return 0.0
        images = render_spectrum(
            near, spectrum, shapelet=False, psf_residual=True, padding=PSF_RESIDUAL_PADDING
        )
        return (mix[:, None] @ images)[:, 0]

    def image(self, stack: Stack, pose: ParameterValues) -> Array:
        """(exposure, pixel): the member as the exposures record it."""
        return self.light(stack, pose, np.zeros((1, 1, 6)))[:, 0] + self.psf_residual(stack, pose)

    def fourier(self, values: Array, modes: Array) -> Array:
        """Complex64 (draw, coefficient, mode), at wavenumbers (2, mode) of its own plane."""
        if self.parts:
            return np.hstack([part.fourier(values[:, own], modes) for part, own, _ in self.parts])
        assert isinstance(self.model, FourierModel)
        spectra = self.budget.charged(self.model.fourier(values, *modes))
        return np.ascontiguousarray(spectra, dtype=np.complex64)

    def shapelet(
        self, view: Stack, values: Array, coefficients: Array
    ) -> tuple[Array, Array, tuple[Array, Array, Array]]:
        """The ellipse, and the basis summed into one function for each exposure."""
        model = self.model
        assert isinstance(model, ShapeletModel)
        scales, orders, terms = model.packed(values)
        summed = self._where_active(view, coefficients)[:, None, None, None] @ terms
        return model.centres(view, values), model.transforms(values), (scales, orders, summed)

    def _general_matrix(self, view: Stack, values: Array) -> Array:
        model, shape = self.model, (len(values), len(self.model.flux), *view.shape)
        if isinstance(model, FourierModel) and not model.moves:
            spectrum = _fourier_spectrum(model, view, values)
            images = render_spectrum(
                view, spectrum, shapelet=True, psf_residual=False, padding=PADDING
            )
        else:
            stamps = [Stamp(view[e : e + 1]) for e in range(len(view))]
            images = np.array([model.matrix(stamp, values) for stamp in stamps])
            if images.shape[1:] != shape:
                raise ValueError(f"{model.name}.matrix gave shape {images.shape[1:]}, not {shape}")
        return np.ascontiguousarray(images, dtype=np.float32).reshape(len(view), *shape[:2], -1)


def _perturbed(stack: Stack, changes: Array) -> Iterator[Stack]:
    for change in changes.swapaxes(0, 1):
        yield stack.with_geometry(stack.psfs.geometry + change)


def _fourier_spectrum(model: FourierModel, view: Stack, values: Array) -> Spectrum:
    def spectrum(which: Array, modes: Array) -> Array:
        each = [model.fourier(values, *k) for k in view.to_pixels[which].mT @ modes]
        return np.reshape(each, (len(each), -1, modes.shape[1]))

    return spectrum


def once_if_constant(draw: Callable[[Array], Array], values: Array, axis: int = 0) -> Array:
    """`draw(values)`, whose draws are along `axis`. A member that is held still is drawn once."""
    if len(values) > 1 and (values[0] == values[-1]).all() and (values == values[0]).all():
        return np.repeat(draw(values[:1]), len(values), axis=axis)
    return draw(values)
