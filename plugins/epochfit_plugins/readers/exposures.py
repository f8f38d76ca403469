"""From one row of the exposure table to an exposure."""

import hashlib
import math
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from epochfit.plugin import ExposureInfo, InputError
from epochfit_plugins.readers import background, cells, keywords, psfs, world
from epochfit_plugins.readers.fits_files import Files, Hdu, split_reference
from epochfit_plugins.readers.image import ImageExposure
from epochfit_plugins.readers.mapping import GridMapping, SkyMapping
from epochfit_plugins.readers.noise import noise_doubts
from epochfit_plugins.readers.pixels import Pixels
from epochfit_plugins.readers.planes import ArrayPlane, FitsPlane, Plane
from epochfit_plugins.readers.problems import Problems, unreadable
from epochfit_plugins.readers.rows import NOISE, OWN

DEFAULT_SKY_ERROR = 0.02  # of the pixel noise, as in the sky calibration


class RowReader:
    """Reads each part of an exposure in turn, and keeps going after a problem."""

    def __init__(self, row: dict[str, Any], folder: Path, files: Files, digest: Any) -> None:
        self._row, self._folder, self._files = row, folder, files
        self._digest: hashlib._Hash = digest
        self._hdus: dict[str, Hdu] = {}
        self._columns = {name: cell for name, cell in row.items() if name not in OWN}
        self._notes: list[str] = []
        self.problems = Problems()

    def exposure(self, name: str, pixel_scale: float | None) -> ImageExposure | None:
        """The exposure, on a plain grid if there is a `pixel_scale`; None after any error."""
        image = self._attempt("image", lambda: self._plane("image"))
        pixels = self._pixels(image)
        psf = self._attempt("psf", self._psf)
        if image is None:
            return None
        hdu, wcs = self._hdus.get("image"), self._row.get("wcs")
        given = (wcs,) if isinstance(wcs, fits.Header) else ()
        header = keywords.Keywords((*given, *((hdu.header, hdu.primary) if hdu else ())))
        where = str(hdu or "image")
        mapping = self._attempt(where, lambda: self._mapping(image.shape, pixel_scale))
        band = self._attempt(where, lambda: self._stated("band", header.band))
        mjd = self._stated("mjd", header.mjd)
        scale = self._attempt(where, lambda: self._flux_scale(header, mapping))
        pixels = pixels and self._attempt(where, lambda: self._inspect(pixels))
        if self.problems.errors:
            return None
        self._notes.append(f"PSF: {psf}")
        info = ExposureInfo(
            name=self._row["image"] if hdu else name,
            band=band,
            mjd=mjd,
            flux_scale=scale,
            gain=self._row.get("gain", math.inf),
            columns=self._columns,
            folder=self._folder,
            notes=tuple(self._notes),
        )
        return ImageExposure(info, pixels, mapping, psf)

    def _attempt(self, place: str, step: Any) -> Any:
        with self.problems.at(place):
            return step()
        return None

    def _plane(self, column: str, like: Plane | None = None) -> Plane:
        cell = self._row.get(column)
        plane: Plane
        if cell is None:
            raise InputError("the cell is empty.")
        if isinstance(cell, str):
            hdu = self._files.image(self._folder, cell)
            for other, used in self._hdus.items():
                if (used.path, used.index) == (hdu.path, hdu.index):
                    raise InputError(
                        f"{hdu} is also the {other}. Pick its own HDU, as in file.fits[2]."
                    )
            self._hdus[column] = hdu
            self._check_choice(column, cell)
            plane = FitsPlane.of(hdu)
        else:
            plane = ArrayPlane(cell)
            self._digest.update(np.ascontiguousarray(plane.values))
        if like and plane.shape != like.shape:
            sizes = [f"{nx} × {ny}" for ny, nx in (plane.shape, like.shape)]
            name = self._hdus.get(column, "the array")
            raise InputError(f"{name} is {sizes[0]} pixels, but the image is {sizes[1]}.")
        return plane

    def _check_choice(self, column: str, cell: str) -> None:
        """A mosaic's first map has the right shape for any of its chips, and is wrong."""
        image, hdu = self._hdus.get("image"), self._hdus[column]
        if image is None or not image.name or hdu.name == image.name or cell.endswith("]"):
            return
        if hdu.path != image.path and image.name in [h.name for h in self._files.hdus(hdu.path)]:
            raise InputError(f"the image is {image}, but {cell} means {hdu}. Name the HDU.")

    def _level_or_plane(self, column: str, like: Plane | None) -> Plane | float:
        cell = self._row[column]
        if not cells.is_number(cell):
            return self._plane(column, like)
        if not math.isfinite(cell) or (cell <= 0 and column != "sky"):
            raise InputError(f"{cell} cannot be the {column} of every pixel.")
        return float(cell)

    def _pixels(self, image: Plane | None) -> Any:
        row, errors = self._row, len(self.problems.errors)
        kinds = [kind for kind in NOISE if kind in row]
        if len(kinds) != 1:
            self.problems.errors.append(
                f"give exactly one of weight, variance and sigma, not {' and '.join(kinds) or 'none'}."
            )
        parts = {
            column: self._attempt(column, lambda c=column: self._level_or_plane(c, image))
            for column in (*kinds, "sky")
            if column in row
        }
        mask = None
        if "mask" in row and not (cells.is_number(row["mask"]) and row["mask"] == 0):
            mask = self._attempt("mask", lambda: self._plane("mask", image))
        if image is None or len(self.problems.errors) > errors:
            return None
        self._notes.append(f"{image.shape[1]} × {image.shape[0]} pixels, with a {kinds[0]}")
        return Pixels(
            image,
            parts[kinds[0]],
            kinds[0],  # type: ignore[arg-type]
            mask,
            row.get("mask_bits"),
            parts.get("sky", 0.0),
            row.get("saturation"),
        )

    def _inspect(self, pixels: Pixels) -> Pixels:
        """Look at a sample of the pixels, to check the noise and to estimate any missing sky."""
        given = "sky" in self._row
        sample = background.Sample.of(
            pixels, background.CHECK_CELLS if given else background.SKY_CELLS
        )
        noise = sample.noise()
        pixels = replace(pixels, typical_noise=noise)
        if np.isnan(noise) and (given or sample.values.shape == sample.shape):
            self.problems.warnings.append(
                "every pixel sampled is masked, not finite or of no weight. A mask is non-zero "
                "where pixels are bad."
            )
            return pixels
        if given:
            residuals = sample.values
            blank, _ = background.blank_pixels(residuals, sample.weights > 0)
            self._notes.append("sky: given")
        else:
            estimate = background.estimate_sky(sample)
            residuals, blank = estimate.residuals, estimate.blank
            pixels = replace(pixels, sky=estimate.sky)
            self._notes.append(f"sky: estimated as {estimate.level:.6g} ± {estimate.error:.2g}")
            if estimate.error > DEFAULT_SKY_ERROR * noise:
                self._columns.setdefault("sky_err", estimate.error)
        self.problems.warnings += noise_doubts(residuals, sample.weights, blank, pixels.noise_kind)
        return pixels

    def _mapping(
        self, shape: tuple[int, int], pixel_scale: float | None
    ) -> GridMapping | SkyMapping:
        offset = (self._row.get("ra_offset", 0.0), self._row.get("dec_offset", 0.0))
        if pixel_scale is not None:
            if any(offset):
                raise InputError("ra_offset and dec_offset need a WCS, and sources by ra and dec.")
            if not math.isclose(self._row.get("pixel_scale", math.nan), pixel_scale, rel_tol=1e-6):
                raise InputError(f"cut-outs share one grid, so need pixel_scale {pixel_scale:g}.")
            self._notes.append(f"no WCS: {pixel_scale:g}″ a pixel")
            return GridMapping(shape, pixel_scale)
        cell, hdu = self._row.get("wcs"), self._hdus.get("image")
        if isinstance(cell, str):
            hdu = self._files.pick(self._folder, cell, "WCS", lambda h: "CTYPE1" in h.header)
        if hdu and (cell is None or isinstance(cell, str)):
            wcs = world.header_wcs(hdu.header, hdu.primary, hdu, self.problems.warnings)
        else:
            wcs = world.given_wcs(fits.Header() if cell is None else cell, self.problems.warnings)
        to_sky = world.World(wcs, offset)
        with unreadable("its header", "a WCS"):
            mapping = SkyMapping(to_sky, shape)
        self._digest.update(to_sky(np.array([[0, 0], [0, shape[0]], shape[::-1]])).round(9))
        self._notes.append(f"WCS: {to_sky}, {math.sqrt(mapping.pixel_area):.4g}″ a pixel")
        return mapping

    def _stated(self, column: str, from_header: Any) -> Any:
        value, origin = (self._row[column], "the table") if column in self._row else from_header()
        self._notes.append(f"{column}: {value} ({origin})")
        return value

    def _flux_scale(self, header: keywords.Keywords, mapping: Any) -> float:
        if "zeropoint" in self._row:
            scale, origin = keywords.flux_scale(self._row["zeropoint"]), "the table"
        else:
            area = mapping.pixel_area if mapping else 1.0
            scale, origin, _ = header.flux_scale(area, self.problems.warnings)
        zeropoint = keywords.NJY_ZEROPOINT - 2.5 * math.log10(scale)
        self._notes.append(f"zero point: {zeropoint:.4f} ({origin})")
        return scale

    def _psf(self) -> psfs.PsfModel:
        cell, oversampling = self._row.get("psf"), self._row.get("psf_oversampling", 1.0)
        if isinstance(cell, str):
            path, selector = split_reference(self._folder, cell)
            hdu = self._files.pick(
                self._folder, cell, "PSF", lambda hdu: hdu.is_image or psfs.is_psfex(hdu)
            )
            if hdu.is_table:
                if selector is None and sum(map(psfs.is_psfex, self._files.hdus(path))) > 1:
                    raise InputError(
                        f"{path} has a model for each chip. Pick one, as in {cell}[2]."
                    )
                if oversampling != 1:
                    self.problems.warnings.append("psf_oversampling is ignored: PSFEx has its own.")
                return psfs.read_psfex(hdu)
        return psfs.ConstantPsf.of(self._plane("psf"), oversampling)
