"""The Fourier (Kaiser) coadd likelihood: a draw costs the same for any number of exposures.

Its value and gradient at the fiducial model are the exposures' own. Only its curvature is
approximate: it gives each exposure one mean weight, and makes the sky periodic.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

import numpy as np
from scipy.linalg import lapack

from epochfit.arrays import Array
from epochfit.core.elimination import Elimination
from epochfit.core.linearization import Linearization, linearize
from epochfit.core.member import Member, once_if_constant
from epochfit.core.nuisance import ADDITIVE, LIGHT, RESIDUAL, Nuisance, one_hot
from epochfit.core.quadratic import Planes, Quadratic, column_order
from epochfit.core.sky_grid import SkyGrid
from epochfit.interfaces.rendering import psf_spectra, render_shapelets
from epochfit.interfaces.stack import Stack
from epochfit.interfaces.stamp import POINT
from epochfit.kernels.coadd import band_grams, filter_spectra, mean_weights, transform_exposures
from epochfit.kernels.products import many_products

# A calibration with less weight than this changes no error bar by as much as 1%.
NEGLIGIBLE = 0.02
# The coadd of an empty sky only finds a start. There a pixel has its exposure's mean weight, unless
# its own is this many times less.
UNEVEN = 10.0
# Exposures' calibrations look much alike on the sky; this many rows a source span them.
ROWS = 24
# Of those, a row is kept if it takes this share of the least curvature that any leaves.
FAINT_ROW = 0.003
# A row takes at most this share of the curvature along it.
WHOLE = 0.999
# Values of the model's transform that are made at once, so that they are in cache when summed.
CHUNK = 200_000
# From this many functions on, their products are quicker as matrix products.
MANY_FUNCTIONS = 8


@dataclass(frozen=True, eq=False)
class _Sums:
    """Each band's exposures, summed on the sky's wavenumbers."""

    root: Array
    """(band, value): that of the weights."""
    gradient: Array
    """(band, value), over that root."""
    spectra: Array
    """Float32 (exposure, image, 2, mode): the transforms of any further images."""
    transfer: Array
    """(exposure, mode): those of the PSFs."""

    @classmethod
    def of(cls, stack: Stack, band: Array, grid: SkyGrid, level: Array, images: Array) -> Self:
        """`level` (exposure,) is each one's weight. The first of `images` (exposure, image, pixel)
        is the weighted gradient."""
        images, in_band = images.reshape(len(stack), -1, *stack.shape), one_hot(band).T
        spectra = transform_exposures(images, stack.origin, stack.jacobian, grid.modes)
        transfer = psf_spectra(stack.psfs, grid.modes, stack.jacobian)
        measure = stack.pixel_area[:, None] * grid.measure
        curvature = (in_band * level) @ (measure * (transfer.real**2 + transfer.imag**2))
        floor = 1e-12 * curvature.max(axis=1, keepdims=True) + 1e-200
        root = np.sqrt(np.maximum(curvature, floor)).repeat(2, axis=1)
        gradient = in_band @ filter_spectra(spectra[:, :1], transfer, measure)[:, 0] / root
        return cls(root, gradient, spectra[:, 1:], transfer)


@dataclass(frozen=True, eq=False)
class Coadd:
    """One plane for each band, of the exposures' residuals about the fiducial model.

    A *value* is the real or the imaginary part of a mode, laid out as a model's transform is.
    """

    modes: Array
    weights: Array
    """Float32 (band, value)."""
    filters: Array
    """Float32 (band, image, value), times the weights: the gradient at α = 0, and the modes."""
    planes: Planes

    @classmethod
    def of_empty_sky(cls, stack: Stack, nuisance: Nuisance, band: Array, grid: SkyGrid) -> Self:
        """One that is only good for finding a start. The modes take their share of the data but
        none of the curvature, so no model can grow without limit by mimicking them."""
        level = _point_weights(stack, grid.centres)
        even = replace(stack, weights=np.minimum(level[:, None, None], UNEVEN * stack.weights))
        about = linearize(even, nuisance)
        gradient = (about.residual * about.weights).astype(np.float32)
        sums = _Sums.of(even, band, grid, level, gradient[:, None])
        nothing = np.zeros((len(sums.root), 0, sums.root.shape[1]))
        return cls._about_fiducial(
            about, band, grid.modes, sums, [grid.beyond * WHOLE] * len(nothing), nothing
        )

    @classmethod
    def of(cls, about: Linearization, band: Array, grid: SkyGrid) -> Self:
        """`band` (exposure,) numbers the bands from 0."""
        stack = about.stack
        level = mean_weights(np.ascontiguousarray(about.light), about.weights, stack.region)
        images, needed = _images(about)
        sums = _Sums.of(stack, band, grid, level, images)
        # Past the Nyquist frequency an image's transform only repeats itself.
        sampled = (np.abs(stack.jacobian.mT @ grid.modes) <= np.pi).all(axis=1)
        measure = (level * stack.pixel_area)[:, None] * grid.measure * sampled
        local, shared = _whitened_modes(about, needed, sums.spectra, sums.transfer, measure)
        rank = ROWS * len(grid.centres) + about.images.shape[1] - ADDITIVE
        rows = [
            _compress(local[band == b].reshape(-1, len(r)) / r, rank)
            for b, r in enumerate(sums.root)
        ]
        shared = np.tensordot(one_hot(band).T, shared, 1) / sums.root[:, None]
        rows, shared = _with_beyond(rows, shared, WHOLE * grid.beyond)
        return cls._about_fiducial(about, band, grid.modes, sums, rows, shared)

    @classmethod
    def _about_fiducial(
        cls,
        about: Linearization,
        band: Array,
        modes: Array,
        sums: _Sums,
        rows: Sequence[Array],
        shared: Array,
    ) -> Self:
        """The images here are whitened: they are multiplied by the root of the weights."""
        root, gradient = sums.root, sums.gradient
        n_rows, n_shared = max(map(len, rows)), shared.shape[1]
        images = np.zeros((len(root), 2 + n_rows + n_shared, root.shape[1]))
        images[:, RESIDUAL], images[:, 2 + n_rows :] = gradient, shared
        for plane, own in zip(images, rows, strict=True):
            plane[2 : 2 + len(own)] = own
        first = np.unique(band, return_index=True)[1]
        for member, pose in zip(about.members, about.poses, strict=True):
            spectra = member.fourier(pose.values[None], modes)[0].view(np.float32)
            images[:, LIGHT] += pose.coefficients[first] @ spectra * root
        picks = np.broadcast_to(np.eye(images.shape[1]), (len(root), *[images.shape[1]] * 2))
        picked = picks[:, RESIDUAL], np.vecdot(images, images[:, LIGHT, None])
        whole = Planes.of(
            *picked, picks[:, 2 : 2 + n_rows], picks[:, 2 + n_rows :], about.log_likelihood
        )
        # The gradient and the fiducial model are needed only as one sum.
        images[:, LIGHT] = (whole.slope[:, None] @ images)[:, 0]
        slope, local, modes_shared = (
            np.ascontiguousarray(mix[..., 1:]) for mix in (picks[:, 1], whole.local, whole.shared)
        )
        planes = Planes(slope, local, modes_shared, whole.constant)
        filters = (images[:, 1:] * root[:, None]).astype(np.float32)
        return cls(modes, np.square(root).astype(np.float32), filters, planes)

    def products(self, matrix: Array) -> tuple[Array, Array]:
        """As `normal_products`, for float32 `matrix` (draw, function, value)."""
        count, n, size = matrix.shape
        products = matrix.reshape(-1, size) @ self.filters.reshape(-1, size).T
        products = products.reshape(count, n, len(self.filters), -1).swapaxes(1, 2)
        if n < MANY_FUNCTIONS:
            gram = band_grams(matrix, self.weights)
        else:
            # So many functions are nearly dependent, and need double precision.
            roots = np.sqrt(self.weights, dtype=float)
            gram = np.empty((count, len(roots), n, n))
            for functions, own in zip(matrix.astype(float), gram, strict=True):
                for root, out in zip(roots, own, strict=True):
                    whitened = functions * root
                    np.matmul(whitened, whitened.T, out=out)
        return gram, np.ascontiguousarray(products, float)


class CoaddLikelihood:
    """The likelihood of some members on a coadd."""

    name = "coadd"

    def __init__(self, coadd: Coadd, members: Sequence[Member]) -> None:
        self._coadd, self._bands = coadd, np.arange(len(coadd.weights))
        self.empty_sky = coadd.planes.constant
        self._order = column_order(members)
        self._transforms = [partial(members[i].fourier, modes=coadd.modes) for i in self._order]
        self._columns = sum(len(member.model.flux) for member in members)
        self._step = max(4, CHUNK // (self._columns * coadd.weights.shape[1]))

    def quadratic(self, values: Sequence[Array]) -> Quadratic:
        coadd, count = self._coadd, len(values[0])
        total = coadd.planes.empty(count, self._bands, self._columns)
        for draws in (slice(start, start + self._step) for start in range(0, count, self._step)):
            pairs = zip(self._transforms, [values[i] for i in self._order], strict=True)
            parts = [once_if_constant(transform, own[draws]) for transform, own in pairs]
            matrix = parts[0] if len(parts) == 1 else np.concatenate(parts, axis=1)
            sums = coadd.products(matrix.view(np.float32))
            coadd.planes.add(sums, self._bands, total, draws=draws)
        return total


def _images(about: Linearization) -> tuple[Array, Array]:
    """What is transformed, as float32 (exposure, image, pixel): the weighted gradient, and then
    the images through which some mode has any weight. Also their places among all the images."""
    stack, nuisance, power = about.stack, about.nuisance, np.einsum("eii->ei", about.gram)
    if nuisance.held:
        power = power - np.einsum("eii->ei", nuisance.held.gram)
    local = (np.square(nuisance.local).sum(axis=1) * power).max(axis=0)
    shared = (np.square(nuisance.shared) * power[:, None]).sum(axis=0).max(axis=0, initial=0.0)
    needed = np.maximum(local, shared) > NEGLIGIBLE
    gradient = about.image_of(about.gradient_mix) * about.weights
    images = np.empty((len(stack), 1 + needed.sum(), gradient.shape[1]), np.float32)
    images[:, 0] = gradient
    np.multiply(about.images[:, needed], stack.region.reshape(len(stack), 1, -1), out=images[:, 1:])
    return images, needed


def _whitened_modes(
    about: Linearization, needed: Array, spectra: Array, transfer: Array, measure: Array
) -> tuple[Array, Array]:
    """The local and the shared modes (exposure, mode, value), as filters on the sky's transform.

    They are whitened under the coadd's own weights, so that no curvature becomes negative.
    """
    count, nuisance = len(spectra), about.nuisance
    local, shared = nuisance.local[..., needed], nuisance.shared[..., needed]
    local, shared = local[:, local.any(axis=(0, 2))], shared[:, shared.any(axis=(0, 2))]
    flat = np.ascontiguousarray(spectra).reshape(count, spectra.shape[1], 2 * measure.shape[1])
    gram = many_products(flat, np.tile(measure, 2), flat[:, :0])[0][0]
    if nuisance.held:
        gram += nuisance.held.gram[:, needed][..., needed]
    modes = Elimination.of(gram, local, shared)
    filtered = filter_spectra(flat.reshape(spectra.shape), transfer, measure)
    return modes.local.astype(np.float32) @ filtered, modes.strong.astype(np.float32) @ filtered


def _point_weights(stack: Stack, centres: Array) -> Array:
    """(exposure,): the mean weight under points at `centres`."""
    (scales, orders, terms), nothing = POINT.packed, np.zeros((len(centres), 2, 2))
    points = render_shapelets(
        stack, centres[None], nothing, (scales, orders, terms[None]), None, 0.01
    )
    return mean_weights(
        points.sum(axis=(1, 2)), stack.weights.reshape(len(stack), -1), stack.region
    )


def _compress(rows: Array, rank: int) -> Array:
    """Fewer whitened `rows` (row, value), orthogonal, with nearly the same rowsᵀ rows and never
    more."""
    if len(rows) < 2:
        return rows
    if len(rows) > 1.5 * rank:
        # A randomised range finder.
        sketch = np.random.default_rng(0).random((rank, len(rows))) - 0.5
        rows = np.linalg.qr(rows @ (sketch @ rows).T)[0].T @ rows
    strength, directions, _ = lapack.dsyev(rows @ rows.T)
    return directions[:, strength > FAINT_ROW * (1 - strength[-1])].T @ rows


def _with_beyond(rows: Sequence[Array], shared: Array, beyond: Array) -> tuple[list[Array], Array]:
    """Each band's rows and the `shared` modes (band, mode, value), with light beyond the pixels.

    That light is as free as any which a calibration can mimic. It takes its share of the curvature
    that the orthogonal `rows` leave, and the shared modes are then whitened under what is left. If
    both took the same curvature, a large galaxy's would be negative.
    """
    extended, overlaps, remaining = [], [], []
    for own, modes in zip(rows, shared, strict=True):
        left, along = np.sqrt(np.maximum(1 - np.vecdot(own, own), 0.0)), beyond @ own.T
        added = beyond - along / (1 + left) @ own
        extended.append(np.vstack([own, added]))
        overlaps.append(modes @ (beyond + along / ((1 + left) * left.clip(1 - WHOLE)) @ own).T)
        remaining.append(modes - overlaps[-1] @ added)
    axes, shares, _ = np.linalg.svd(np.hstack(overlaps), full_matrices=False)
    gain = (1 - np.minimum(shares, WHOLE) ** 2) ** -0.5 - 1
    return extended, (np.eye(len(axes)) + axes * gain @ axes.T) @ np.array(remaining)
