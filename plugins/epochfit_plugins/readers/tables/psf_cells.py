"""From a row's PSF columns to its PSF model."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from epochfit.plugin import InputError, PsfImage
from epochfit_plugins.readers.fits.fits_files import Files, Hdu, split_reference
from epochfit_plugins.readers.fits.planes import Plane
from epochfit_plugins.readers.problems import unreadable
from epochfit_plugins.readers.psf import psf_grids, psf_headers, psfs
from epochfit_plugins.readers.psf.piff_files import Piff, is_piff
from epochfit_plugins.readers.psf.psf_checks import light_warning
from epochfit_plugins.readers.tables.cameras import Camera


@dataclass(frozen=True)
class PsfReader:
    """Reads the PSF of one row of the exposure table."""

    row: dict[str, Any]
    camera: Camera
    folder: Path
    files: Files
    trust_piff: bool
    warnings: list[str]
    """Added to."""

    def read(
        self, image: Plane | None, pixel_scale: float | None, plane: Callable[[], Plane]
    ) -> psfs.PsfModel:
        """The PSF of `image`, whose pixels are `pixel_scale` arcsec wide, if that is known.

        `plane` reads the `psf` cell as a plain image.
        """
        cell = self.row.get("psf")
        if isinstance(cell, str):
            path, selector = split_reference(self.folder, cell)
            if instrument := self.camera.instrument:
                with unreadable(path, f"a PSF of the instrument {instrument.name}"):
                    if draw := instrument.read_psf(self.camera.said, self.files.described(path)):
                        return psfs.InstrumentPsf(draw, instrument.name)
            if is_piff(self.files.hdus(path)):
                self._ignore_image_columns("Piff")
                middle = np.array(image.shape[::-1] if image else (0, 0)) / 2
                return Piff.of(path, self.row.get("psf_chip"), self.trust_piff, middle)
            hdu = self.files.pick(
                self.folder, cell, "PSF", lambda hdu: hdu.is_image or psfs.is_psfex(hdu)
            )
            if hdu.is_table:
                if selector is None and sum(map(psfs.is_psfex, self.files.hdus(path))) > 1:
                    raise InputError(
                        f"{path} has a model for each chip. Pick one, as in {cell}[2]."
                    )
                self._ignore_image_columns("PSFEx")
                return psfs.read_psfex(hdu)
            if psf_grids.is_grid(hdu):
                return self._grid(hdu, pixel_scale)
            return self._image(plane(), hdu.header, pixel_scale)
        return self._image(plane(), fits.Header(), pixel_scale)

    def _image(
        self, plane: Plane, header: fits.Header, pixel_scale: float | None
    ) -> psfs.ConstantPsf:
        psfs.check_side(plane.shape)
        samples = plane.whole().astype(float)
        oversampling, remarks = self._oversampling(psf_headers.sampling(header, pixel_scale))
        if warning := light_warning(PsfImage(samples, oversampling), "psf_fraction" in self.row):
            self.warnings.append(warning)
        if width := self._missing_pixel(header, oversampling, max(plane.shape)):
            samples = psfs.with_pixel_response(samples, width)
            remarks += ", of the optics alone and now convolved with the pixel"
        return psfs.ConstantPsf(PsfImage(samples, oversampling), remarks)

    def _grid(self, hdu: Hdu, pixel_scale: float | None) -> psf_grids.PsfGrid:
        said = self.camera.said
        grid = psf_grids.read_grid(
            hdu, self.row.get("psf_chip", said.psf_chip), said.detector_origin
        )
        written = psf_headers.sampling(hdu.header, pixel_scale)
        if psf_grids.is_stdpsf(hdu):
            written = psf_headers.Sampling(psf_grids.STDPSF_OVERSAMPLING, "STDPSF format")
        oversampling, _ = self._oversampling(written)
        width = self._missing_pixel(hdu.header, oversampling, grid.rows)
        grid = replace(grid, oversampling=oversampling, pixel_width=width)
        (middle,) = grid.at(np.array([[grid.x.mean(), grid.y.mean()]]))
        if warning := light_warning(middle, "psf_fraction" in self.row):
            self.warnings.append(warning)
        return grid

    def _missing_pixel(self, header: fits.Header, oversampling: float, side: int) -> float | None:
        """The width in samples of the pixel response, if the PSF is still to be given it."""
        width = psf_headers.missing_pixel(header)
        if self.row.get("psf_pixel_response", width is None):
            return None
        width = width or oversampling
        if width > side:
            raise InputError(f"a pixel is {width:g} samples wide, which is more than the PSF.")
        return width

    def _oversampling(self, written: psf_headers.Sampling | None) -> tuple[float, str]:
        """The table's, or else the header's with a remark that says so."""
        given = self.row.get("psf_oversampling")
        if written is None:
            return given or 1.0, ""
        claim = f"by its {written.keyword} the PSF has {written.oversampling:.4g} samples a pixel"
        if given is None:
            if not written.certain and written.oversampling != 1:
                self.warnings.append(f"{claim}, which is used. If not, give psf_oversampling.")
            return written.oversampling, f" ({written.keyword})"
        agree = math.isclose(given, written.oversampling, rel_tol=psf_headers.SAME_SCALE)
        if written.certain and not agree:
            self.warnings.append(
                f"psf_oversampling is {given:g}, but {claim}. Leave it empty to use the header's."
            )
        return given, ""

    def _ignore_image_columns(self, maker: str) -> None:
        for column in ("psf_oversampling", "psf_pixel_response"):
            if self.row.get(column, 1) != 1:
                self.warnings.append(f"{column} is ignored: {maker} has its own.")
