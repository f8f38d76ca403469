"""A stamp: one exposure near one source, as a model sees it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.fft

from epochfit.arrays import Array
from epochfit.psf import fft_modes
from epochfit.rendering import psf_spectra, render_shapelets, render_spectrum, shapelet_spectrum
from epochfit.shapelets import Basis
from epochfit.stack import Stack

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
        """(2, ny, nx): where each pixel lies. Sample a surface brightness here to `convolve`."""
        shift = self.stack.jacobian[0] @ self.stack.psfs.geometry[0, 1:3]
        return self.stack.offsets()[0] - shift[:, None, None]

    def convolve(self, brightness: Array) -> Array:
        """The image of a surface brightness (..., ny, nx), per arcsec², given at `offsets()`.

        This suits light that is smooth across a pixel and lies within the stamp.
        """
        (ny, nx), psfs = self.shape, self.stack.psfs
        size = scipy.fft.next_fast_len(2 * max(nx, ny), real=True)
        modes, geometry = fft_modes(size, 1), psfs.geometry[0]
        # The offsets already hold the PSF's shift.
        transfer = psf_spectra(psfs, modes)[0] * np.exp(1j * geometry[1:3] @ modes)
        transfer += np.exp(geometry[0]) * psfs.remainders[0].spectrum(size, 1)
        flux = brightness * abs(np.linalg.det(self.stack.jacobian[0]))
        spectrum = scipy.fft.rfft2(flux, (size, size)) * transfer.reshape(size, -1)
        return scipy.fft.irfft2(spectrum, (size, size))[..., :ny, :nx]

    def draw_points(self, centres: Array) -> Array:
        """(point, ny, nx): point sources of unit flux at `centres` (point, 2)."""
        return self.draw_basis(POINT, centres, np.zeros((len(centres), 2, 2)))[:, 0]

    def draw_basis(self, basis: Basis, centres: Array, transforms: Array) -> Array:
        """(draw, function, ny, nx): a basis on the ellipses (draw, 2) and (draw, 2, 2)."""
        scales, orders, terms = basis.packed
        arguments = self.stack, centres[None], transforms, (scales, orders, terms[None])
        spectrum = shapelet_spectrum(*arguments)
        rest = render_spectrum(
            self.stack, spectrum, shapelet=False, remainder=True, padding=PADDING
        )
        shape = (len(centres), basis.size, *self.shape)
        return render_shapelets(*arguments).reshape(shape) + rest.reshape(shape)

    def draw_fourier(self, transform: Callable[[Array, Array], Array]) -> Array:
        """(image, ny, nx): the light whose transform is `transform(kx, ky)`, (image, mode)."""

        def spectrum(which: slice, modes: Array) -> Array:
            return transform(*self.stack.to_pixels[0].T @ modes)[None]

        images = render_spectrum(
            self.stack, spectrum, shapelet=True, remainder=True, padding=PADDING
        )
        return images.reshape(-1, *self.shape)
