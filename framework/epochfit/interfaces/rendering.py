"""Draws things on a stack's pixels, through its PSFs. No exposure is ever resampled."""

from collections.abc import Callable

import numpy as np
import scipy.fft

from epochfit.arrays import Array
from epochfit.interfaces.psf import PsfStack, fft_modes
from epochfit.interfaces.stack import Stack
from epochfit.render.draw import draw_shapelets
from epochfit.render.fourier import transform_shapelets
from epochfit.render.mixtures import DERIVATIVES, draw_mixtures

Spectrum = Callable[[Array, Array], Array]
"""Given some exposures and wavenumbers (2, mode) in their pixels, the transform (exposure,
image, mode) of what is to be drawn, about the tangent plane's origin."""

# Complex values transformed at once: a few megabytes.
FFT_CHUNK = 250_000


def render_shapelets(
    stack: Stack,
    centres: Array,
    transforms: Array,
    packed: tuple[Array, Array, Array],
    changes: Array | None = None,
    tolerance: float = 0.0,
) -> Array:
    """Float32 (exposure, draw, function, pixel), convolved with the shapelet PSFs.

    `centres` (exposure or 1, draw, 2) and `transforms` (draw, 2, 2) are in the tangent plane.
    `packed` is a basis's scales (draw or 1, component), orders, and terms (exposure or 1, draw or
    1, component, function, term); a basis that all the draws share may lack the axis of draws.
    `changes` (exposure or 1, draw, 6) perturb the PSFs' geometry for each draw. A `tolerance`, the
    error allowed over an image's norm, lets the kernel leave out what the PSF hides.
    """
    model, psfs = _in_pixels(stack, centres, transforms, packed, changes)
    ny, nx = stack.shape
    out = np.zeros((*model[0].shape[:2], model[4].shape[3], ny * nx), np.float32)
    if is_mixture(stack, packed):
        draw_mixtures(model, psfs, nx, out, tolerance, np.zeros((0, 2)))
    else:
        draw_shapelets(model, psfs, nx, out, tolerance)
    return out


def is_mixture(stack: Stack, packed: tuple[Array, Array, Array]) -> bool:
    """Whether a basis is made of plain Gaussians, and the PSFs suit the kernel for those."""
    return not any(packed[1].tolist()) and max(stack.psfs.orders.tolist()) <= 2


def render_derivatives(
    stack: Stack,
    centres: Array,
    transforms: Array,
    packed: tuple[Array, Array, Array],
    tolerance: float,
) -> Array:
    """Float32 (exposure, derivative, pixel): `draw_mixtures`'s, of one draw of one function."""
    model, psfs = _in_pixels(stack, centres, transforms, packed, None)
    pivots = (centres @ stack.to_pixels.mT)[:, 0] + stack.origin + stack.psfs.geometry[:, 1:3]
    ny, nx = stack.shape
    out = np.empty((len(stack), 1, DERIVATIVES, ny * nx), np.float32)
    draw_mixtures(model, psfs, nx, out, tolerance, pivots)
    return out[:, 0]


def _in_pixels(
    stack: Stack,
    centres: Array,
    transforms: Array,
    packed: tuple[Array, Array, Array],
    changes: Array | None,
) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    """The model and the PSFs, as the kernels take them."""
    psfs = stack.psfs
    gains, shifts, ellipses = psfs.placed(changes)
    pixels = centres @ stack.to_pixels.mT + stack.origin[:, None] + shifts
    lead = pixels.shape[:2]
    own = _filled(stack.to_pixels[:, None] @ transforms, (*lead, 2, 2))
    blurs = _filled(ellipses, (*lead, 2, 2)), psfs.scales, psfs.orders, psfs.terms
    return (pixels, own, *_by_draw(*packed)), (*blurs, _filled(gains, lead))


def _by_draw(scales: Array, orders: Array, terms: Array) -> tuple[Array, Array, Array]:
    return (scales, orders, terms) if scales.ndim == 2 else (scales[None], orders, terms[:, None])


def _filled(array: Array, shape: tuple[int, ...]) -> Array:
    out = np.empty(shape)
    out[:] = array
    return out


def shapelet_spectrum(
    stack: Stack, centres: Array, transforms: Array, packed: tuple[Array, Array, Array]
) -> Spectrum:
    """The `Spectrum` of the same arguments as `render_shapelets`; images are (draw, function)."""
    scales, orders, terms = _by_draw(*packed)
    pixels = centres @ stack.to_pixels.mT
    ellipses = stack.to_pixels[:, None] @ transforms

    def spectrum(which: Array, modes: Array) -> Array:
        own = terms[0]
        if len(terms) > 1:
            own = (
                terms[which].repeat(len(transforms) // len(own), axis=1).reshape(-1, *own.shape[1:])
            )
        flat = pixels[which].reshape(-1, 2), ellipses[which].reshape(-1, 2, 2)
        values = transform_shapelets(*flat, scales, orders, own, modes)
        return values.reshape(len(pixels[which]), -1, modes.shape[1])

    return spectrum


def psf_spectra(psfs: PsfStack, modes: Array, frames: Array | None = None) -> Array:
    """(exposure, mode): the shapelet PSFs' transforms, in pixels or in the given `frames`."""
    gains, centres, transforms = (array[:, 0] for array in psfs.placed())
    if frames is not None:
        centres, transforms = (frames @ centres[:, :, None])[:, :, 0], frames @ transforms
    terms = (psfs.terms * gains[:, None, None])[:, :, None]
    centres, transforms = np.ascontiguousarray(centres), np.ascontiguousarray(transforms)
    return transform_shapelets(centres, transforms, psfs.scales, psfs.orders, terms, modes)[:, 0]


def render_spectrum(
    stack: Stack, spectrum: Spectrum, *, shapelet: bool, psf_residual: bool, padding: float
) -> Array:
    """(exposure, image, pixel) by FFT, convolved with either or both parts of the PSFs.

    The nearest periodic copy misses the stamp by `padding` times the source's distance from
    the stamp's far edge, and by at least the PSF's half-width.
    """
    psfs, (ny, nx) = stack.psfs, stack.shape
    farthest = np.maximum(stack.origin, np.array([nx, ny]) - stack.origin).max()
    margin = max(part.half_width for part in psfs.psf_residuals)
    needed = max(farthest + max(margin, padding * farthest), nx, ny)
    size = scipy.fft.next_fast_len(8 * int(np.ceil(needed / 8)), real=True)
    # An undersampled exposure aliases, so it is drawn on a finer grid and then sampled.
    fineness = np.array([part.fineness for part in psfs.psf_residuals])
    if shapelet:
        fineness = np.maximum(fineness, 1 + (psfs.widths < 1.5))
    images, order = [], []
    for fine in sorted(set(fineness.astype(int).tolist())):
        modes, side, alike = fft_modes(size, fine), size * fine, np.flatnonzero(fineness == fine)
        step = max(1, FFT_CHUNK // modes.shape[1])
        for which in (alike[start : start + step] for start in range(0, len(alike), step)):
            origin, parts = stack.origin[which], []
            if shapelet:
                parts.append(psf_spectra(psfs[which], modes) * _point(origin, modes))
            if psf_residual:
                gain, shift = np.exp(psfs.geometry[which, 0]), psfs.geometry[which, 1:3]
                extra = np.array([part.spectrum(size, fine) for part in psfs.psf_residuals[which]])
                parts.append(extra * _point(origin + shift, modes, gain))
            values = spectrum(which, modes) * sum(parts[1:], parts[0])[:, None]
            grids = scipy.fft.irfft2(values.reshape(*values.shape[:2], side, -1), (side, side))
            images.append(fine**2 * grids[..., : ny * fine : fine, : nx * fine : fine])
            order.append(which)
    drawn = np.concatenate(images).reshape(len(stack), -1, ny * nx)
    return drawn if np.ptp(fineness) == 0 else drawn[np.concatenate(order).argsort()]


def _point(centres: Array, modes: Array, flux: Array | None = None) -> Array:
    """`flux` (centre,) × exp(−i k·centre), shape (centre, mode)."""
    terms = np.ones((1, 1, 1, 1)) if flux is None else flux.reshape(-1, 1, 1, 1)
    unit = np.ones((1, 1)), np.zeros(1, int), terms
    nothing = np.zeros((len(centres), 2, 2))
    return transform_shapelets(np.ascontiguousarray(centres), nothing, *unit, modes)[:, 0]
