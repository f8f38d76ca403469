"""The PSF as a compound shapelet, plus the residual image that makes it exactly as supplied."""

from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property, lru_cache
from typing import Self

import numpy as np
from scipy.special import expit

from epochfit.arrays import Array
from epochfit.interfaces.reader import PsfImage
from epochfit.render.draw import draw_shapelets
from epochfit.render.geometry import perturb_ellipses
from epochfit.render.moments import adaptive_moments
from epochfit.render.products import normal_products
from epochfit.shapelets.hermite import term_count

# The components' sizes, in units of the best Gaussian's, span a Moffat's core and wings.
SCALES = np.array([0.62, 1.0, 1.75, 3.4])
DEFAULT_ORDERS = (0, 2, 2, 0)
FWHM_PER_SIGMA = 2.3548
# ln gain; shift in x and y (pixels); ln size; g1 and g2 along the pixel axes.
GEOMETRY_SIZE = 6
# A residual image keeps its transforms on grids of up to the first side, and its last two up to
# the second.
SMALL_GRID, LARGE_GRID = 96, 256
# PSFs that differ by less than this share of their norm have the same size, to 0.3%.
ALIKE = 0.003
NOTHING = PsfImage(np.zeros((1, 1)))
# Samples cannot tell a wave just inside their Nyquist frequency from its alias just outside. The
# two share it in a ratio whose log has this slope, as in a Moffat PSF two samples wide. Giving it
# all to the first makes a star ring between the samples, which a tiny galaxy would smooth away.
ALIAS_SLOPE = 4.0
# That matters where the best Gaussian's deviation is under this many samples.
ALIASED = 1.5


@dataclass(frozen=True, eq=False)
class PsfResidual:
    """An image that is added to a shapelet PSF, and convolved by FFT."""

    samples: Array
    oversampling: float
    aliased: bool = False
    """Whether the PSF has detail that is finer than its samples."""
    whole: PsfImage = NOTHING
    """The PSF that it is the residual of, of unit sum."""
    _spectra: dict[tuple[int, int], Array] = field(default_factory=dict, repr=False)

    @property
    def half_width(self) -> float:
        """In exposure pixels."""
        return max(self.samples.shape) / (2 * self.oversampling)

    @cached_property
    def norm(self) -> float:
        """The root of the sum of its squares, on the exposure's pixels."""
        return PsfImage(self.samples, self.oversampling).norm

    @property
    def fineness(self) -> int:
        """The samples in each exposure pixel that drawing it takes."""
        return int(np.clip(np.ceil(self.oversampling * (1 + self.aliased) - 0.1), 1, 4))

    def spectrum(self, size: int, fine: int) -> Array:
        """Its transform at the `fft_modes(size, fine)`, flattened."""
        if (size, fine) in self._spectra:
            return self._spectra[size, fine]
        ny, nx = self.samples.shape
        aliased = self.aliased and fine >= self.fineness
        along_y = _waves(ny, self.oversampling, size, fine, False, aliased)
        along_x = _waves(nx, self.oversampling, size, fine, True, aliased)
        rows = (self.samples.astype(np.float32) @ along_x.view(np.float32)).view(np.complex64)
        spectrum = (along_y.T @ rows).ravel()
        # Small grids recur from source to source, and a large one from step to step of a fit.
        if size * fine > SMALL_GRID:
            for key in [key for key in self._spectra if key[0] * key[1] > SMALL_GRID][:-1]:
                del self._spectra[key]
        if size * fine <= LARGE_GRID:
            self._spectra[size, fine] = spectrum
        return spectrum


def _wavenumbers(size: int, fine: int, half: bool) -> Array:
    return 2 * np.pi * (np.fft.rfftfreq if half else np.fft.fftfreq)(size * fine, 1 / fine)


@lru_cache(maxsize=16)
def fft_modes(size: int, fine: int) -> Array:
    """Wavenumbers (2, mode) of a real FFT over `size` pixels with `fine` samples in each."""
    modes = np.meshgrid(_wavenumbers(size, fine, True), _wavenumbers(size, fine, False))
    return np.reshape(modes, (2, -1))


@lru_cache(maxsize=512)
def _waves(
    count: int, oversampling: float, size: int, fine: int, half: bool, aliased: bool
) -> Array:
    x = (np.arange(count) - (count - 1) / 2) / oversampling
    k = _wavenumbers(size, fine, half)
    beyond = np.abs(k) / oversampling - np.pi
    within = expit(-ALIAS_SLOPE * beyond) if aliased else beyond < 1e-9
    return (np.exp(-1j * np.outer(x, k)) * within).astype(np.complex64)


@dataclass(frozen=True, eq=False)
class Psf:
    """One PSF, in exposure pixels about the middle of the image that was supplied."""

    centre: Array
    transform: Array
    """(2, 2): the lower triangular root of the adaptive second moments."""
    scales: Array
    terms: Array
    """(component, term): derivative terms."""
    psf_residual: PsfResidual

    def with_residual_of(self, image: PsfImage) -> "Psf | None":
        """Another PSF with the same shapelets, if it is so like this one that they serve."""
        whole, total = self.psf_residual.whole, image.samples.sum()
        if (image.samples.shape, image.oversampling) != (whole.samples.shape, whole.oversampling):
            return None
        samples = image.samples / (total if 0 < total < np.inf else np.nan)
        change = samples - whole.samples
        if not np.vdot(change, change) < (ALIKE * whole.norm / whole.oversampling) ** 2:
            return None
        whole = PsfImage(samples, whole.oversampling)
        psf_residual = PsfResidual(
            self.psf_residual.samples + change, whole.oversampling, self.psf_residual.aliased, whole
        )
        return Psf(self.centre, self.transform, self.scales, self.terms, psf_residual)


def fit_psf(image: PsfImage, orders: Sequence[int] = DEFAULT_ORDERS) -> Psf | None:
    """Scale an image to unit sum and fit it; None if it is no PSF."""
    samples = np.array(image.samples, dtype=float, order="C")
    if not (np.isfinite(samples).all() and samples.sum() > 0):
        return None
    samples /= samples.sum()
    ny, nx = samples.shape
    row, column = divmod(int(samples.argmax()), nx)
    guess = max(np.count_nonzero(samples > samples[row, column] / 2) / (np.pi * np.log(4)), 0.5)
    x, y, xx, xy, yy = adaptive_moments(samples, np.array([column, row, guess, 0, guess], float))
    if not (0 <= x < nx and 0 <= y < ny and max(xx, yy) < max(nx, ny) ** 2):
        return None
    transform = np.array([[xx, 0], [xy, np.sqrt(xx * yy - xy * xy)]]) / np.sqrt(xx)
    # A component must stay on the image, or the residual could not cancel its wings; and one
    # finer than the samples would invent what lies between them.
    widest = min(x + 1, nx - x, y + 1, ny - y) / (3.5 * np.sqrt(max(xx, yy)))
    scales = np.minimum(SCALES, max(widest, 1.0))
    usable = (scales * np.sqrt(min(xx, yy)) > 0.7) & (scales > 1.15 * np.append(0, scales[:-1]))
    usable[1] = True
    free = usable[:, None] & (
        np.arange(term_count(max(orders))) < [[term_count(n)] for n in orders]
    )
    design = _design(samples.shape, np.array([x, y]), transform, scales, np.array(orders), free)
    target = samples.astype(np.float32).reshape(1, 1, -1)
    sums = normal_products(design[None, None], np.ones((1, ny * nx)), target)
    gram, projection = sums[0][0, 0], sums[1][0, 0, :, 0]
    if not gram.diagonal().all():
        # The image is a single row or column, on which some term vanishes.
        return None
    # The ridge only matters where an undersampled image leaves terms undetermined.
    solution = np.linalg.solve(gram + 1e-7 * np.diag(gram.diagonal()), projection)
    terms = np.zeros(free.shape)
    terms[free] = solution
    fitted = (solution.astype(np.float32) @ design).reshape(ny, nx)
    aliased, whole = bool(min(xx, yy) < ALIASED**2), PsfImage(samples, image.oversampling)
    psf_residual = PsfResidual(samples - fitted, image.oversampling, aliased, whole)
    centre = np.array([x - (nx - 1) / 2, y - (ny - 1) / 2]) / image.oversampling
    return Psf(centre, transform / image.oversampling, scales, terms, psf_residual)


def _design(
    shape: tuple[int, ...], centre: Array, ellipse: Array, scales: Array, orders: Array, free: Array
) -> Array:
    """Each free term on the samples: the kernel's own sum, with a point for a PSF."""
    component, term = np.nonzero(free)
    terms = np.zeros((1, len(scales), len(term), free.shape[1]))
    terms[0, component, np.arange(len(term)), term] = 1
    out = np.zeros((1, 1, len(term), shape[0] * shape[1]), np.float32)
    one = np.ones((1, 1))
    point = (np.zeros((1, 1, 2, 2)), one, np.zeros(1, int), one[None], one)
    basis = scales[None], orders, terms[None]
    draw_shapelets((centre[None, None], ellipse[None, None], *basis), point, shape[1], out, 0.0)
    return out[0, 0]


@dataclass(frozen=True, eq=False)
class PsfStack:
    """The PSFs of a stack's exposures, as arrays that lead with the exposure."""

    centres: Array
    transforms: Array
    scales: Array
    terms: Array
    psf_residuals: Array
    """Objects: each a `PsfResidual`."""
    geometry: Array
    """(exposure, 6): how the calibrations have changed each PSF; see `GEOMETRY_SIZE`."""
    orders: Array

    @classmethod
    def of(cls, psfs: Sequence[Psf], orders: Sequence[int] = DEFAULT_ORDERS) -> Self:
        return cls(
            np.array([psf.centre for psf in psfs]),
            np.array([psf.transform for psf in psfs]),
            np.array([psf.scales for psf in psfs]),
            np.array([psf.terms for psf in psfs]),
            np.array([psf.psf_residual for psf in psfs]),
            np.zeros((len(psfs), GEOMETRY_SIZE)),
            np.array(orders),
        )

    def __getitem__(self, which: slice | Array) -> Self:
        each = (own.name for own in fields(self) if own.name != "orders")
        return replace(self, **{name: getattr(self, name)[which] for name in each})

    @property
    def widths(self) -> Array:
        """(exposure,): the deviation of each PSF's best Gaussian, in pixels."""
        return np.sqrt(self.transforms[:, 0, 0] * self.transforms[:, 1, 1])

    @cached_property
    def half_width(self) -> float:
        """That of the widest residual image, in pixels."""
        return max(psf_residual.half_width for psf_residual in self.psf_residuals)

    @cached_property
    def residual_share(self) -> float:
        """The rms of the residual images' norms, over the PSFs'. A Gaussian of deviation σ and unit
        flux has a norm of 1 / (σ √4π)."""
        norms = np.array([psf_residual.norm for psf_residual in self.psf_residuals]) * self.widths
        return float(np.sqrt(4 * np.pi * np.mean(norms**2)))

    @cached_property
    def refitted(self) -> "PsfStack":
        """The same PSFs, with the default orders."""
        return self.of([psf for own in self.psf_residuals if (psf := fit_psf(own.whole))])

    def placed(self, changes: Array | None = None) -> tuple[Array, Array, Array]:
        """Gains, centres and transforms, each (exposure, draw, ...), after the geometry and
        any further `changes` (exposure or 1, draw, 6) to it."""
        geometry = self.geometry[:, None] if changes is None else self.geometry[:, None] + changes
        return perturb_ellipses(self.centres, self.transforms, np.ascontiguousarray(geometry))
