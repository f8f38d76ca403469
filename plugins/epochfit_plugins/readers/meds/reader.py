"""The reader of MEDS files, which hold each source's cut-outs from every exposure."""

import hashlib
import math
from collections.abc import Iterator
from dataclasses import replace
from os import PathLike
from typing import Any, ClassVar

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pydantic import Field, field_validator

from epochfit.plugin import (
    Array,
    ExposureInfo,
    InputError,
    Reader,
    SettingsPath,
    Sources,
    Survey,
    to_plane,
)
from epochfit_plugins.readers import cells
from epochfit_plugins.readers.fits.fits_files import Files
from epochfit_plugins.readers.headers import magnitudes
from epochfit_plugins.readers.headers.bands import Filter, band_name, name_bands
from epochfit_plugins.readers.images.noise import noise_warnings
from epochfit_plugins.readers.images.sampling import typical_noise
from epochfit_plugins.readers.images.sky import blank_pixels
from epochfit_plugins.readers.meds.cutouts import CutoutExposure
from epochfit_plugins.readers.meds.meds_file import MedsFile
from epochfit_plugins.readers.problems import Problems, abridged, unreadable
from epochfit_plugins.readers.psf.psf_checks import psf_warning
from epochfit_plugins.readers.tables.sources import read_sources
from epochfit_plugins.readers.tables.table import Table
from epochfit_plugins.readers.tables.table_files import load_table

SAME_SOURCE = 1.0  # arcsec within which two files must place an id


class Meds(Reader):
    """MEDS files, in place of the two tables. Their sources are matched by id."""

    name: ClassVar[str] = "meds"

    files: list[SettingsPath] | dict[str, SettingsPath] = Field(min_length=1)
    """A file, a list of files, or a table of them by band."""
    skip_coadd: bool = True
    """Leave out each source's first cut-out, which by convention is the coadd of the others."""
    zeropoint: float | None = None
    """The AB magnitude of one unit of the cut-outs. By default the files' own."""
    mask_bits: int | None = None
    """The bits of `bmask` that make a pixel bad. By default any."""

    @field_validator("files", mode="before")
    @classmethod
    def _listed(cls, given: Any) -> Any:
        return [given] if isinstance(given, str | PathLike) else given

    def read(self) -> Survey:
        problems, files = Problems(), Files()
        opened: list[tuple[MedsFile, Filter, Sources]] = []
        named = (
            self.files.items() if isinstance(self.files, dict) else ((None, f) for f in self.files)
        )
        for band, path in named:
            with problems.at(), unreadable(path, "MEDS"):
                file = MedsFile(path, files, self.mask_bits)
                if any(file.path.samefile(other.path) for other, _, _ in opened):
                    raise InputError(f"{path}: listed twice, so its pixels would count twice.")
                if listed := read_sources(_catalogue(file), None, problems):
                    used = Filter(band_name(band), "the settings") if band else file.filter()
                    opened.append((file, used, listed))
        problems.raise_errors()
        sources = _merge([listed for _, _, listed in opened])
        exposures: list[CutoutExposure] = []
        bands = name_bands([used for _, used, _ in opened], problems.warnings)
        for (file, _, listed), band in zip(opened, bands, strict=True):
            with problems.at(), unreadable(file.path, "MEDS"):
                exposures += self._exposures(file, band, _rows(file, listed, sources), problems)
        problems.raise_errors()
        if not exposures:
            raise InputError(
                *abridged(problems.warnings, 5), "reader.files: no image is left to fit."
            )
        settings = (self.skip_coadd, self.zeropoint, self.mask_bits, bands)
        fingerprint = hashlib.sha256(f"{settings}{files.digest()}".encode()).hexdigest()
        return Survey(sources, exposures, fingerprint, tuple(problems.warnings), files.sampled)

    def _exposures(
        self, file: MedsFile, band: str, rows: Array, problems: Problems
    ) -> Iterator[CutoutExposure]:
        by_image = file.cutouts(rows, skip_first=self.skip_coadd)
        if not by_image:
            cure = (
                " beyond the first. Set skip_coadd = false to fit that" if self.skip_coadd else ""
            )
            raise InputError(f"{file.path}: no source has a cut-out{cure}.")
        for image, cutouts in by_image.items():
            name = f"{file.path.name} image {image}"
            if flags := file.image_cell("image_flags", image, 0):
                problems.warnings.append(f"{name}: left out, as its image_flags are {flags}.")
                continue
            given = self.zeropoint
            zeropoint, origin = file.zeropoint(image) if given is None else (given, "the settings")
            mjd = file.image_cell("mjd", image, math.nan)
            notes = (
                f"{len(cutouts)} cut-outs of {file.image_cell('image_path', image, '').strip()}",
                f"zero point: {zeropoint:.4f} ({origin})",
                "sky: already subtracted",
                *(["each source's first cut-out is skipped as the coadd"] * self.skip_coadd),
            )
            info = ExposureInfo(
                name=name,
                band=band,
                mjd=mjd if cells.is_missing(mjd) else cells.mjd(mjd),
                flux_scale=magnitudes.flux_scale(zeropoint),
                folder=file.path.parent,
                notes=notes,
            )
            yield _inspected(CutoutExposure(info, cutouts, file.pixels, file.psf), problems)


def _catalogue(file: MedsFile) -> Table:
    return load_table({name: file.objects[name] for name in ("id", "ra", "dec")}, str(file.path))


def _merge(catalogues: list[Sources]) -> Sources:
    """Every id once, in order of first appearance."""
    if len({catalogue.ids.type for catalogue in catalogues}) > 1:
        raise InputError("reader.files: the files' ids are of different types.")
    every = pa.concat_arrays([catalogue.ids for catalogue in catalogues])
    ids = every.unique()
    positions = np.concatenate([catalogue.positions for catalogue in catalogues])
    return Sources(ids, positions[pc.index_in(ids, every).to_numpy()])


def _rows(file: MedsFile, listed: Sources, sources: Sources) -> Array:
    """The place in `sources` of each of a file's objects."""
    rows = pc.index_in(listed.ids, sources.ids).to_numpy()
    apart = np.hypot(*to_plane(sources.positions[rows], listed.positions).T)
    if apart.max() > SAME_SOURCE:
        raise InputError(
            f"{file.path}: the id {listed.ids[int(apart.argmax())]} is {apart.max():.1f}″ from "
            "the same id in an earlier file. Fit different tiles in separate runs."
        )
    return rows


def _inspected(exposure: CutoutExposure, problems: Problems) -> CutoutExposure:
    """Check one cut-out's noise and PSF, and note the size of its noise."""
    cutout = exposure.cutouts[len(exposure.cutouts) // 2 :][:1]
    [(values, weights)] = exposure.whole(cutout)
    blank = blank_pixels(values, weights)
    warnings = noise_warnings(values, weights, blank, "weight")
    warnings += filter(None, map(psf_warning, exposure.psfs(cutout["row"], cutout["pixel"])))
    problems.warnings += [f"{exposure.info.name}: {warning}" for warning in warnings]
    noise = typical_noise(weights) / exposure.info.flux_scale
    return replace(exposure, pixels=replace(exposure.pixels, typical_noise=noise))
