"""From the cells of a row that name images to their planes of pixels."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any

from epochfit.plugin import InputError, limits
from epochfit_plugins.readers import cells
from epochfit_plugins.readers.fits.fits_files import Files, Hdu, card
from epochfit_plugins.readers.fits.planes import ArrayPlane, ComputedPlane, FitsPlane, Plane
from epochfit_plugins.readers.headers.image_units import ImageUnit
from epochfit_plugins.readers.images.noise import given_correlation
from epochfit_plugins.readers.images.pixels import Pixels
from epochfit_plugins.readers.problems import Gap, Problems
from epochfit_plugins.readers.tables.cameras import Camera
from epochfit_plugins.readers.tables.cell_units import POWERS
from epochfit_plugins.readers.tables.rows import NOISE


@dataclass(frozen=True)
class PlaneReader:
    """Reads the planes of one row of the exposure table."""

    row: dict[str, Any]
    camera: Camera
    folder: Path
    files: Files
    problems: Problems
    notes: list[str]
    """Added to, as are the `problems`."""
    hdus: dict[str, Hdu] = field(default_factory=dict)
    """Those that have been read, by column."""

    def plane(self, column: str, like: Plane | None = None) -> Plane:
        """The plane that a cell names or holds, which must have the shape of `like`."""
        cell = self.row.get(column)
        plane: Plane
        if cell is None:
            empty = "the cell is empty."
            raise Gap("psf", empty) if column == "psf" else InputError(empty)
        if like and column in NOISE and (computed := self.camera.computed_noise(column)):
            return ComputedPlane(like.shape, computed)
        if isinstance(cell, str):
            hdu = self.files.image(self.folder, cell)
            for other, used in self.hdus.items():
                if (used.path, used.index) == (hdu.path, hdu.index):
                    raise InputError(
                        f"{hdu} is also the {other}. Pick its own HDU, as in file.fits[2]."
                    )
            self.hdus[column] = hdu
            self._check_choice(column, cell)
            plane = self._in_image_unit(column, hdu)
        else:
            plane = ArrayPlane(cell)
        if like and plane.shape != like.shape:
            sizes = [f"{nx} × {ny}" for ny, nx in (plane.shape, like.shape)]
            name = self.hdus.get(column, "the array")
            raise InputError(f"{name} is {sizes[0]} pixels, but the image is {sizes[1]}.")
        return plane

    def _in_image_unit(self, column: str, hdu: Hdu) -> FitsPlane:
        """A map whose `BUNIT` is not the right power of a flux may only have kept its image's."""
        plane, unit = FitsPlane.of(hdu), ImageUnit(str(card(hdu.header, "BUNIT") or ""))
        if column in POWERS and unit.text and self.camera.unit.nanojanskys():
            factor = unit.factor_to(self.camera.unit, POWERS[column]) or 1.0
            if not math.isclose(factor, 1):
                self.notes.append(f"{column}: multiplied by {factor:.4g}, for its {unit}")
                return replace(plane, scale=plane.scale * factor, zero=plane.zero * factor)
        return plane

    def _check_choice(self, column: str, cell: str) -> None:
        """A mosaic's first map has the right shape for any of its chips, and is wrong."""
        image, hdu = self.hdus.get("image"), self.hdus[column]
        if image is None or not image.name or hdu.name == image.name or cell.endswith("]"):
            return
        if hdu.path != image.path and image.name in [h.name for h in self.files.hdus(hdu.path)]:
            raise InputError(f"the image is {image}, but {cell} means {hdu}. Name the HDU.")

    def _level_or_plane(self, column: str, like: Plane | None) -> Plane | float:
        cell = self.row[column]
        if not cells.is_number(cell):
            return self.plane(column, like)
        if not math.isfinite(cell) or (cell <= 0 and column != "sky"):
            raise InputError(f"{cell} cannot be the {column} of every pixel.")
        return float(cell)

    def pixels(self, image: Plane | None) -> Any:
        """The image with its noise, mask and sky; None if any of them has a problem."""
        row, errors = self.row, len(self.problems.errors)
        kinds = [kind for kind in NOISE if kind in row]
        if len(kinds) != 1:
            given = " and ".join(kinds) or "none"
            self.problems.errors.append(f"give exactly one of {', '.join(NOISE)}, not {given}.")
            self.problems.gaps.update([] if kinds else ["noise"])
        parts = {
            column: self.problems.attempt(column, partial(self._level_or_plane, column, image))
            for column in (*kinds, "sky")
            if column in row
        }
        mask = None
        if "mask" in row and not (cells.is_number(row["mask"]) and row["mask"] == 0):
            mask = self.problems.attempt("mask", lambda: self.plane("mask", image))
        if image is None or len(self.problems.errors) > errors:
            return None
        self.notes.append(f"{image.shape[1]} × {image.shape[0]} pixels, with a {kinds[0]}")
        return Pixels(
            image,
            self._linear_noise(parts[kinds[0]], kinds[0], image),
            kinds[0],  # type: ignore[arg-type]
            mask,
            row.get("mask_bits"),
            parts.get("sky", 0.0),
            row.get("saturation"),
        )

    def _linear_noise(self, noise: Plane | float, kind: str, image: Plane) -> Plane | float:
        """One number for the noise of an asinh image may have been measured as it is stored."""
        if isinstance(noise, Plane) or not isinstance(image, FitsPlane) or not image.asinh:
            return noise
        rows, columns = (slice(max(n // 2 - 128, 0), min(n // 2 + 128, n)) for n in image.shape)
        power = {"sigma": 1, "variance": 2, "weight": -2}[kind]
        factor = image.asinh.noise_factor(noise ** (1 / power), image.gather([(rows, columns)]))
        if factor != 1:
            self.notes.append(f"{kind}: on the asinh scale, so multiplied by {factor**power:.4g}")
        return noise * factor**power

    def correlation(self) -> Any:
        """`auto`, `none`, or the correlation function."""
        cell = self.row.get("noise_correlation", "auto")
        if isinstance(cell, str) and cell in ("auto", "none"):
            return cell
        if cells.is_number(cell):
            raise InputError(f"must be auto, none or an image of the correlation, not {cell}.")
        plane = self.plane("noise_correlation")
        if max(plane.shape) > limits.MAX_PSF_SIDE:
            raise InputError(
                f"is over {limits.MAX_PSF_SIDE} pixels a side. Trim it about its middle."
            )
        return given_correlation(plane.whole().astype(float))
