"""From one row of the exposure table to an exposure."""

import math
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from epochfit.plugin import ExposureInfo, InputError
from epochfit_plugins.readers.fits.fits_files import Files, card, split_reference
from epochfit_plugins.readers.fits.planes import FitsPlane, Plane
from epochfit_plugins.readers.headers import pointing, times, world
from epochfit_plugins.readers.headers.areas import pixel_areas
from epochfit_plugins.readers.headers.bands import Filter
from epochfit_plugins.readers.headers.keywords import Keywords
from epochfit_plugins.readers.headers.mapping import AreaMap, GridMapping, SkyMapping
from epochfit_plugins.readers.images.image import ImageExposure
from epochfit_plugins.readers.images.pixels import Pixels
from epochfit_plugins.readers.problems import Problems, unreadable
from epochfit_plugins.readers.psf.psfs import PsfModel
from epochfit_plugins.readers.tables.cameras import Camera
from epochfit_plugins.readers.tables.depths import Depth
from epochfit_plugins.readers.tables.inspection import Inspection, NoiseModel, inspect
from epochfit_plugins.readers.tables.plane_cells import PlaneReader
from epochfit_plugins.readers.tables.psf_cells import PsfReader
from epochfit_plugins.readers.tables.rows import OWN, PASSED_ON, registration, was_measured
from epochfit_plugins.readers.tables.zeropoints import ZeroPoint, ZeroPointReader


@dataclass(frozen=True)
class Reading:
    """An exposure, with what is needed to compare it with the others."""

    exposure: ImageExposure
    filter: Filter
    depth: Depth
    conversions: tuple[str, ...]
    """Wherever the pixels, the zero point or the band's name are not taken as written."""
    estimates: tuple[str, ...]
    """The notes and conversions that state an estimate, and so are no part of the input."""


class RowReader:
    """Reads each part of an exposure in turn, and keeps going after a problem."""

    def __init__(
        self,
        row: dict[str, Any],
        camera: Camera,
        folder: Path,
        files: Files,
        trust_piff: bool,
        with_sky: bool = True,
    ) -> None:
        """`prepare` measures the sky on the whole frame, so reads a row without `with_sky`."""
        self._camera, self._with_sky = camera, with_sky
        self._row, self._folder, self._files, self._trust_piff = row, folder, files, trust_piff
        self._columns = {name: cell for name, cell in row.items() if name not in OWN}
        self._notes: list[str] = []
        self.problems = Problems()
        self.header = Keywords()
        self._planes = PlaneReader(row, camera, folder, files, self.problems, self._notes)

    def read(self, name: str, pixel_scale: float | None) -> Reading | None:
        """The exposure, on a plain grid if there is a `pixel_scale`; None after any error."""
        reading = self._read(name, pixel_scale)
        if refusal := self._camera.refusal:
            # The table may give all that the instrument would have.
            (self.problems.warnings if reading else self.problems.errors).insert(0, refusal)
        return reading

    def _read(self, name: str, pixel_scale: float | None) -> Reading | None:
        camera = self._camera
        if camera.supplied or (camera.instrument and not camera.instrument.fallback):
            gave = f", which gives {', '.join(camera.supplied)}" * bool(camera.supplied)
            self._notes.append(f"instrument: {camera.name}{gave}")
        image = self.problems.attempt("image", lambda: self._planes.plane("image"))
        pixels = self._planes.pixels(image)
        if image is None:
            self.problems.attempt("psf", lambda: self._psf(None, None))
            return None
        hdu, wcs = self._planes.hdus.get("image"), self._row.get("wcs")
        given = (wcs,) if isinstance(wcs, fits.Header) else ()
        self.header = Keywords((*given, *((hdu.header, hdu.primary) if hdu else ())))
        where = str(hdu or "image")
        if hdu and hdu.index and card(hdu.header, "INHERIT") is False:
            where += " (whose INHERIT = F shuts out the primary header)"
        mapping = self.problems.attempt(where, lambda: self._mapping(image.shape, pixel_scale))
        psf = self.problems.attempt("psf", lambda: self._psf(image, mapping))
        band, mjd = self.problems.attempt(where, self._band), self._mjd()
        zeropoint = self.problems.attempt(where, lambda: self._zeropoint(mapping, band))
        inspection = pixels and self.problems.attempt(where, lambda: self._inspect(pixels, psf))
        if self.problems.errors:
            return None
        self._notes.append(f"PSF: {psf}")
        for cell in self._columns.values():
            # A calibration may read a file that a cell names.
            with suppress(InputError):
                if isinstance(cell, str):
                    self._files.include(split_reference(self._folder, cell)[0])
        areas = self._areas(mapping, zeropoint)
        conversions = self._conversions(image, zeropoint, areas)
        conversions += tuple(note for note in inspection.notes if note.startswith("noise:"))
        if (
            "band" not in self._row
            and [band.name] != self.header.text("BAND", "FILTER").split()[:1]
        ):
            conversions += (band.name,)
        seconds = self._row.get("exposure_time") or times.exposure_time(self.header)
        self._columns = self._circumstances(mapping, mjd, seconds) | self._columns
        depth = Depth.of(inspection.pixels, zeropoint.scale, mapping.pixel_area, seconds)
        self.problems.warnings += depth.warnings(band)
        info = ExposureInfo(
            name=self._row["image"] if hdu else name,
            band=band.name,
            mjd=mjd,
            # The fit scales a PSF to unit sum, so it finds only the light inside the PSF's image.
            flux_scale=zeropoint.scale / self._row.get("psf_fraction", 1.0),
            gain=inspection.gain,
            columns=self._columns,
            folder=self._folder,
            notes=tuple(self._notes),
            whitening=inspection.whitening,
        )
        exposure = ImageExposure(info, inspection.pixels, mapping, psf, areas)
        return Reading(exposure, band, depth, conversions, tuple(inspection.estimates))

    def _circumstances(
        self, mapping: GridMapping | SkyMapping, mjd: float, seconds: float | None
    ) -> dict[str, float]:
        """The columns that the header can give the calibrations and the models."""
        centre = mapping.centre if isinstance(mapping, SkyMapping) else None
        site = self._camera.instrument.site if self._camera.instrument else None
        found = pointing.zenith(self.header, centre, mjd, site)
        if angles := [
            f"{name} {value:.1f}°" for name, value in found.items() if name not in self._row
        ]:
            self._notes.append(f"from the header: {', '.join(angles)}")
        return found | ({"exposure_time": seconds} if seconds else {})

    def _inspect(self, pixels: Pixels, psf: PsfModel | None) -> Inspection:
        correlation = self.problems.attempt("noise_correlation", self._planes.correlation)
        middle = np.array([pixels.image.shape[::-1]]) / 2
        model = NoiseModel(
            "none" if correlation is None else correlation,
            psf.at(middle)[0] if psf else None,
            self._camera.said.relative_noise and pixels.noise_kind in self._camera.own,
        )
        found = inspect(pixels, self._row, self.header, model, self._with_sky)
        self._columns = found.columns | self._columns
        self._notes += found.notes
        self.problems.warnings += found.warnings
        return found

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
            return GridMapping(shape, pixel_scale, registration(self._row))
        cell, hdu = self._row.get("wcs"), self._planes.hdus.get("image")
        if isinstance(cell, str):
            hdu = self._files.pick(self._folder, cell, "WCS", lambda h: world.has_wcs(h.header))
        if hdu and (cell is None or isinstance(cell, str)):
            wcs = world.header_wcs(hdu.header, hdu.primary, hdu, self.problems.warnings)
        else:
            wcs = world.given_wcs(fits.Header() if cell is None else cell, self.problems.warnings)
        to_sky = world.World(wcs, offset)
        with unreadable("its header", "a WCS"):
            mapping = SkyMapping(to_sky, shape)
        self._notes.append(f"WCS: {to_sky}, {math.sqrt(mapping.pixel_area):.4g}″ a pixel")
        return mapping

    def _band(self) -> Filter:
        if "band" in self._row:
            band = Filter.listed(self._row["band"], self._row.get("pupil"), self.header)
        elif named := self._camera.said.band:
            band = Filter.named(named, f"instrument {self._camera.name}", self.header)
        else:
            band = Filter.of(self.header)
        self._notes.append(f"band: {band.name} ({band.origin})")
        return band

    def _mjd(self) -> float:
        seconds = self._row.get("exposure_time")
        if "mjd" in self._row:
            mjd, origin = self._row["mjd"], "the table"
            written, _ = times.mid_exposure(self.header, seconds, [])
            if abs(mjd - written) > 1:
                self.problems.warnings.append(
                    f"the mjd is {mjd:.2f}, but the header has {written:.2f}."
                )
        elif (known := self._camera.said.mjd) is not None:
            mjd, origin = known, f"instrument {self._camera.name}"
        else:
            mjd, origin = times.mid_exposure(self.header, seconds, self.problems.warnings)
        self._notes.append(f"mjd: {mjd} ({origin})")
        return mjd

    def _zeropoint(
        self, mapping: GridMapping | SkyMapping | None, band: Filter | None
    ) -> ZeroPoint:
        # With no mapping or no band the row has failed, and this only looks for more problems.
        area = mapping.pixel_area if mapping else 1.0
        reader = ZeroPointReader(
            self._row, self.header, band or Filter("?", ""), area, self._camera
        )
        zeropoint = reader.read(self.problems.warnings)
        self._notes.append(f"zero point: {zeropoint}")
        return zeropoint

    def _areas(self, mapping: GridMapping | SkyMapping, zeropoint: ZeroPoint) -> AreaMap | None:
        if isinstance(mapping, GridMapping):
            return None
        flat_fielded, remarks = self._row.get("flat_fielded"), self.problems.warnings
        return pixel_areas(
            mapping,
            self.header,
            self._camera.said,
            flat_fielded,
            remarks,
            absolute=zeropoint.absolute,
        )

    def _conversions(
        self, image: Plane, zeropoint: ZeroPoint, areas: AreaMap | None
    ) -> tuple[str, ...]:
        """What is done to the stored values. Those that the zero point's note omits are noted."""
        steps = []
        if isinstance(image, FitsPlane) and image.asinh:
            steps.append("pixels: made linear from their asinh scale (BSOFTEN)")
        elif self.header.get("BSOFTEN"):
            self.problems.warnings.append(
                "the pixels are taken as linear, as BSOFTEN is not in their own FITS header. If "
                "they are on an asinh scale, give the original file; if not, remove the keyword."
            )
        if areas and not zeropoint.absolute:
            steps.append("pixels: each is multiplied by its relative area")
        self._notes += steps
        supplied = (c for c in self._camera.supplied if c not in PASSED_ON and c != "flat_fielded")
        return (*zeropoint.changes, *steps, *supplied)

    def _psf(self, image: Plane | None, mapping: GridMapping | SkyMapping | None) -> PsfModel:
        reader = PsfReader(
            self._row,
            self._camera,
            self._folder,
            self._files,
            self._trust_piff,
            [] if was_measured("psf", self._row) else self.problems.warnings,
        )
        pixel_scale = math.sqrt(mapping.pixel_area) if mapping else None
        return reader.read(image, pixel_scale, lambda: self._planes.plane("psf"))
