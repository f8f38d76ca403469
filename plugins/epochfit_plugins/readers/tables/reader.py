"""The usual reader: a table of exposures and a table of sources."""

import hashlib
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Annotated, Any, ClassVar

from astropy.io import fits
from pydantic import AfterValidator, PlainSerializer, TypeAdapter, ValidationInfo

from epochfit.plugin import Frames, InputError, Reader, SettingsPath, Survey, limits
from epochfit_plugins.readers.fits.fits_files import Files
from epochfit_plugins.readers.headers.bands import name_bands
from epochfit_plugins.readers.headers.mapping import SkyMapping
from epochfit_plugins.readers.images.image import ImageExposure
from epochfit_plugins.readers.problems import Problems
from epochfit_plugins.readers.tables import rows, sources
from epochfit_plugins.readers.tables.cameras import Cameras
from epochfit_plugins.readers.tables.checks import cross_checks
from epochfit_plugins.readers.tables.checks.source_checks import source_warnings
from epochfit_plugins.readers.tables.depths import unequal_depths
from epochfit_plugins.readers.tables.exposures import Reading, RowReader
from epochfit_plugins.readers.tables.frames import read_frames, shared_pixel_scale
from epochfit_plugins.readers.tables.motions import motion_warnings
from epochfit_plugins.readers.tables.repeats import repeats
from epochfit_plugins.readers.tables.table_files import load_table


def _resolve(given: Any, info: ValidationInfo) -> Any:
    if isinstance(given, str | PathLike):
        return TypeAdapter(SettingsPath).validate_python(given, context=info.context)
    if not hasattr(given, "__len__"):
        raise ValueError(f"expected a file's name or a table, not {given!r:.60}.")
    return given


def _describe(given: Any) -> str:
    return str(given) if isinstance(given, Path) else "(in memory)"


TableSetting = Annotated[
    Any, AfterValidator(_resolve), PlainSerializer(_describe, when_used="json")
]


class Tables(Reader):
    """Images and sources that are listed in two tables."""

    name: ClassVar[str] = "tables"

    exposures: TableSetting
    """A CSV, ECSV, FITS, Parquet or VOTable file. From Python, also a table or a list of dicts."""
    sources: TableSetting = None
    """Likewise, or a dict of columns. Without it, `run` and `prepare` detect the sources."""

    trust_piff: bool = False
    """Load Piff files whatever their pickles hold. Such a file can run any code."""

    def frames(self, reference: Path | None = None) -> Frames:
        return read_frames(
            self.exposures, self.sources, reference, self.trust_piff, self.instruments()
        )

    def read(self) -> Survey:
        problems = Problems()
        listed = table = found = None
        files, entries, cameras = Files(), [], []
        with problems.at():
            if self.sources is None:
                raise InputError("sources: this key is required, unless `run` is to detect them.")
            listed = load_table(self.sources, "sources", sources.KNOWN)
        with problems.at():
            loaded = load_table(self.exposures, "exposures", rows.KNOWN, limits.MAX_EXPOSURES)
            read = list(rows.read_rows(loaded, problems))
            known = Cameras(self.instruments(), files, loaded.folder).complete(
                loaded, read, problems
            )
            rows.check_columns(loaded, problems, {c for each in known for c in each.supplied})
            table, entries, cameras = loaded, read, known
        pixel_scale = shared_pixel_scale(entries, listed)
        if listed and (table or sources.has_sky_positions(listed)):
            found = sources.read_sources(listed, pixel_scale, problems)
        readings, placements = [], []
        for index, (row, camera) in enumerate(zip(entries, cameras, strict=True)):
            assert table
            reader = RowReader(row, camera, table.folder, files, self.trust_piff)
            if reading := reader.read(f"exposure {index}", pixel_scale):
                readings.append(reading)
            if pixel_scale and not rows.REGISTRATION.keys() & row.keys():
                placements.append(reader.header.placement())
            elif pixel_scale:
                placements.append(None)
            place = table.place(index)
            problems.errors += [f"{place}: {text}" for text in reader.problems.errors]
            name = f" ({row['image']})" if isinstance(row.get("image"), str) else ""
            problems.warnings += [f"{place}{name}: {text}" for text in reader.problems.warnings]
        problems.raise_errors()
        assert listed and table and found
        warnings: list[str] = []
        bands = name_bands([reading.filter for reading in readings], warnings)
        exposures = list(map(_in_band, readings, bands))
        digest = hashlib.sha256((table.digest() + files.digest()).encode())
        digest.update(sources.sources_digest(found).encode())
        former = digest.copy()
        for reading, band, row in zip(readings, bands, entries, strict=True):
            digest.update(_interpretation(reading, band, row, reading.estimates).encode())
            former.update(_interpretation(reading, band, row, ()).encode())
        if repeated := repeats(exposures, [camera.said for camera in cameras]):
            for each in (digest, former):
                each.update(repr(list(repeated)).encode())
            warnings += [
                f"{table.place(row)} ({exposures[row].info.name}): {reason}"
                for row, reason in repeated.items()
            ]
            kept = [row for row in range(len(exposures)) if row not in repeated]
            table = replace(table, taken=kept)
            exposures, readings = [exposures[r] for r in kept], [readings[r] for r in kept]
            bands = [bands[row] for row in kept]
            placements = [each for row, each in enumerate(placements) if row not in repeated]
        warnings += [
            *source_warnings(listed, found, [exposure.mapping for exposure in exposures]),
            *motion_warnings(listed, found, exposures),
            *unequal_depths(table, bands, [reading.depth for reading in readings]),
            *cross_checks.survey_warnings(table, listed, found, exposures, placements),
            *problems.warnings,
            *cross_checks.coverage_warnings(table, found, exposures),
        ]
        return Survey(
            found,
            exposures,
            digest.hexdigest(),
            tuple(dict.fromkeys(warnings)),
            files.sampled,
            _former_fingerprint=former.hexdigest() if former.digest() != digest.digest() else None,
        )


def _in_band(reading: Reading, band: str) -> ImageExposure:
    info = reading.exposure.info
    if band == info.band:
        return reading.exposure
    notes = (*info.notes, f"band: renamed {band}, as another filter is also called {info.band}")
    return replace(reading.exposure, info=replace(info, band=band, notes=notes))


def _interpretation(
    reading: Reading, band: str, row: dict[str, Any], ignored: tuple[str, ...]
) -> str:
    """What a fingerprint needs of an exposure, beyond the contents of its files and cells.

    It is empty for a file that is taken as it stands, so that stored runs stay resumable.
    The `ignored` notes are left out.
    """
    info, mapping = reading.exposure.info, reading.exposure.mapping
    notes = tuple(note for note in info.notes if note not in ignored)
    text = "".join(step for step in reading.conversions if step not in ignored)
    text += band if band != info.band else ""
    # A header or a WCS in memory counts by what was made of it.
    if "wcs" in row and isinstance(mapping, SkyMapping):
        return f"{text}{notes}{mapping.digest}"
    return f"{text}{notes}" if isinstance(row.get("wcs"), fits.Header) else text
