"""Fills the gaps in the exposure table with what the instrument plugins know of each image."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import lru_cache
from pathlib import Path
from typing import Any

from astropy.io import fits

from epochfit.plugin import Array, FitsFile, Hdu, InputError, Instrument, Instruments, Observation
from epochfit_plugins.readers import cells
from epochfit_plugins.readers.fits.fits_files import Files, card, split_reference
from epochfit_plugins.readers.headers.image_units import ImageUnit
from epochfit_plugins.readers.headers.world import has_wcs
from epochfit_plugins.readers.problems import Problems, unreadable
from epochfit_plugins.readers.tables.cell_units import convert_cells
from epochfit_plugins.readers.tables.rows import NOISE, stated_unit
from epochfit_plugins.readers.tables.table import Table

# The fields of an `Observation` that fill the empty cells of the same name as they are.
_PLAIN = ("psf", "sky", "saturation", "flat_fielded", "exposure_time", "wavelength")
_NO_IMAGE = Hdu(Path(), 0, (), (fits.Header(),))


@dataclass(frozen=True)
class Camera:
    """What an instrument says of one row's image."""

    instrument: Instrument | None = None
    said: Observation = Observation(image=_NO_IMAGE)  # noqa: RUF009 (it is frozen)
    own: frozenset[str] = frozenset()
    """The columns whose cells are the instrument's own maps."""
    supplied: tuple[str, ...] = ()
    """The columns that it filled."""
    refusal: str | None = None
    """Why it cannot describe the file."""

    @property
    def name(self) -> str:
        return self.instrument.name if self.instrument else "generic"

    @property
    def unit(self) -> ImageUnit:
        """The image's."""
        return ImageUnit(self.said.unit or self.said.image.text("BUNIT"))

    def computed_noise(self, column: str) -> Callable[[slice, slice], Array] | None:
        """The instrument's own noise map, if it has to be worked out."""
        if not (self.instrument and column in self.own) or getattr(self.said, column).shape:
            return None
        with unreadable(self.said.image.path, f"a noise map of the instrument {self.name}"):
            return self.instrument.read_noise(self.said)


class Cameras:
    """Asks the instruments about the images of one table."""

    def __init__(self, instruments: Instruments, files: Files, folder: Path) -> None:
        self._instruments, self._files, self._folder = instruments, files, folder
        # A mosaic's chips are usually in neighbouring rows.
        self._ask_of_path = lru_cache(maxsize=4)(
            lambda path, name: self._ask(files.described(path), name)
        )

    def complete(
        self, table: Table, rows: Sequence[dict[str, Any]], problems: Problems
    ) -> list[Camera]:
        """Add to each row what its instrument supplies."""
        cameras = []
        for index, row in enumerate(rows):
            cameras.append(Camera())
            with problems.at(table.place(index)):
                cameras[-1] = camera = self._complete(table, row)
                convert_cells(table, row, camera.unit, problems.warnings)
        scales = list(_grid_scales(rows, cameras))
        # A frame with no WCS among others that have one does not put them all on a plain grid.
        if len(scales) == len(rows) and not any("pixel_scale" in row for row in rows):
            for row in rows:
                row["pixel_scale"] = scales[0]
        return cameras

    def _ask(self, file: FitsFile, name: str | None) -> tuple[Any, list[Observation], str | None]:
        instrument = self._instruments.choose(file, name)
        try:
            found = self._instruments.observations(instrument, file) if instrument else []
        except InputError as error:
            return instrument, [], " ".join(error.problems)
        return instrument, found, None

    def _complete(self, table: Table, row: dict[str, Any]) -> Camera:
        name, cell = row.get("instrument"), row.get("image")
        if isinstance(cell, str):
            try:
                image = self._files.image(self._folder, cell)
            except InputError:  # It is reported when the row is read.
                return Camera()
            index, (instrument, found, refusal) = image.index, self._ask_of_path(image.path, name)
            unit = str(card(image.header, "BUNIT") or card(image.primary, "BUNIT") or "")
        else:
            header = row["wcs"] if isinstance(row.get("wcs"), fits.Header) else fits.Header()
            file = FitsFile(Path(), (Hdu(Path(), 0, (2, 2), (header,)),))
            index, (instrument, found, refusal) = 0, self._ask(file, name)
            unit = stated_unit(table, row, "image")
        said = next((each for each in found if each.image.index == index), None)
        if said is None:
            return Camera(instrument, Observation(image=_NO_IMAGE, unit=unit), refusal=refusal)
        if unit and not isinstance(cell, str):
            said = replace(said, unit=unit)
        before = set(row)
        self._fill(row, said, (*_PLAIN, "mask", *(() if before & {*NOISE} else NOISE)))
        own = {c for c in (*NOISE, "mask") if self._is_same(row.get(c), getattr(said, c))}
        if "mask" in own or self._is_named_as_mask(row.get("mask"), instrument):
            self._fill(row, said, ("mask_bits",))
        has_map = any(getattr(said, kind) for kind in NOISE)
        uniform = all(cells.is_number(row[kind]) for kind in NOISE if kind in row)
        if own & {*NOISE} or (uniform and not has_map):
            self._fill(row, said, ("gain",))
        supplied = tuple(column for column in row if column not in before)
        return Camera(instrument, said, frozenset(own), supplied)

    @staticmethod
    def _fill(row: dict[str, Any], said: Observation, columns: Sequence[str]) -> None:
        for column in columns:
            if (value := getattr(said, column)) is not None:
                is_hdu = isinstance(value, Hdu)
                row.setdefault(column, f"{value.path}[{value.index}]" if is_hdu else value)

    def _is_same(self, cell: Any, hdu: Hdu | None) -> bool:
        if hdu and isinstance(cell, str):
            with suppress(InputError):
                given = self._files.pick(
                    self._folder, cell, "map", lambda each: each.is_image or each.is_table
                )
                return given.index == hdu.index and given.path.samefile(hdu.path)
        return False

    def _is_named_as_mask(self, cell: Any, instrument: Instrument) -> bool:
        words = [word for word, column in instrument.words.items() if column == "mask"]
        with suppress(InputError):
            name = split_reference(self._folder, cell)[0].name if isinstance(cell, str) else ""
            return any(word in name for word in words)
        return False


def _grid_scales(rows: Sequence[dict[str, Any]], cameras: Sequence[Camera]) -> Iterator[float]:
    """The instrument's pixel scale, for each row that has no WCS."""
    for row, camera in zip(rows, cameras, strict=True):
        said = camera.said
        if said.pixel_scale and "wcs" not in row and not any(map(has_wcs, said.image.headers)):
            yield said.pixel_scale
