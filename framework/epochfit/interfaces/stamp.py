"""A stamp: one exposure near one source, as a model sees it."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.fft

from epochfit.arrays import Array
from epochfit.interfaces.psf import fft_modes
from epochfit.interfaces.rendering import (
    psf_spectra,
    render_shapelets,
    render_spectrum,
    shapelet_spectrum,
)
from epochfit.interfaces.stack import Stack
from epochfit.shapelets import Basis

POINT = Basis.from_gaussians([1.0], [1.0])
# Even a de Vaucouleurs profile that fills its stamp then folds back under 1e-5 of its peak.
PADDING = 4.0


@dataclass(frozen=True, eq=False)
class Stamp:
    """Draws on one exposure's pixels, through the PSF as supplied.

    Lengths are arcsec, west and north of the source's listed position. Results are in nJy a
    pixel for inputs in nJy.
    """

    stack: Stack
    """A stack of this exposure alone, with its pixels, weights, band, time and so on."""

    @property
    def shape(self) -> tuple[int, int]:
        """(ny, nx)."""
        return self.stack.shape

    def offsets(self) -> Array:
        """(2, my, mx): where to sample a surface brightness for `convolve`.

        The grid reaches past the stamp, as the PSF carries light in from there, and is finer
        than the pixels where they undersample the PSF. So its shape is not the stamp's.
        """
        stack, (margin, fine, _) = self.stack, self._grid
        y, x = (np.arange((n + 2 * margin) * fine) / fine - margin for n in self.shape)
        origin = stack.origin[0] + stack.psfs.geometry[0, 1:3]
        return np.tensordot(stack.jacobian[0], np.meshgrid(x - origin[0], y - origin[1]), 1)

    def convolve(self, brightness: Array) -> Array:
        """The image (..., ny, nx) of a surface brightness per arcsec², given at `offsets()`.

        This suits light that is smooth between those points.
        """
        (ny, nx), psfs, (margin, fine, size) = self.shape, self.stack.psfs, self._grid
        modes, geometry, side = fft_modes(size, fine), psfs.geometry[0], size * fine
        # The offsets already hold the PSF's shift.
        transfer = psf_spectra(psfs, modes)[0] * np.exp(1j * geometry[1:3] @ modes)
        transfer += np.exp(geometry[0]) * psfs.psf_residuals[0].spectrum(size, fine)
        transfer *= abs(np.linalg.det(self.stack.jacobian[0]))
        spectrum = scipy.fft.rfft2(np.asarray(brightness, np.float32), (side, side))
        spectrum *= transfer.reshape(side, -1).astype(np.complex64)
        # What wraps round the FFT's period lands in the margin.
        images = scipy.fft.irfft2(spectrum, (side, side))
        return images[..., margin * fine :: fine, margin * fine :: fine][..., :ny, :nx]

    @cached_property
    def _grid(self) -> tuple[int, int, int]:
        """The margin in pixels, the samples in a pixel, and the FFT's period in pixels."""
        psf_residual, width = self.stack.psfs.psf_residuals[0], self.stack.psfs.widths[0]
        margin = int(np.ceil(max(psf_residual.half_width, 5 * width)))
        fine = 2 if width < 1.5 else 1
        return margin, fine, scipy.fft.next_fast_len(max(self.shape) + 2 * margin, real=True)

    def draw_points(self, centres: Array) -> Array:
        """(point, ny, nx): point sources of unit flux at `centres` (point, 2)."""
        return self.draw_basis(POINT, centres, np.zeros((len(centres), 2, 2)))[:, 0]

    def draw_basis(self, basis: Basis, centres: Array, transforms: Array) -> Array:
        """(draw, function, ny, nx): a basis on the ellipses (draw, 2) and (draw, 2, 2)."""
        return self.draw_packed(basis.packed, centres, transforms)

    def draw_packed(
        self, packed: tuple[Array, Array, Array], centres: Array, transforms: Array
    ) -> Array:
        """The same, for a basis as the kernels take it. It may differ from draw to draw."""
        scales, orders, terms = packed
        arguments = self.stack, centres[None], transforms, (scales, orders, terms[None])
        spectrum = shapelet_spectrum(*arguments)
        rest = render_spectrum(
            self.stack, spectrum, shapelet=False, psf_residual=True, padding=PADDING
        )
        shape = (len(centres), terms.shape[-2], *self.shape)
        return render_shapelets(*arguments).reshape(shape) + rest.reshape(shape)

    def draw_fourier(self, transform: Callable[[Array, Array], Array]) -> Array:
        """(image, ny, nx): the light whose transform is `transform(kx, ky)`, (image, mode)."""

        def spectrum(which: Array, modes: Array) -> Array:
            return transform(*self.stack.to_pixels[0].T @ modes)[None]

        images = render_spectrum(
            self.stack, spectrum, shapelet=True, psf_residual=True, padding=PADDING
        )
        return images.reshape(-1, *self.shape)
