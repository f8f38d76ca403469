"""The table of exposures that a preparation writes, and its account of each frame."""

import csv
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits

from epochfit.calibrate.frame_files import psf_hdu, wcs_hdu, write_fits
from epochfit.calibrate.pixels import frame_title
from epochfit.calibrate.placement import Placement
from epochfit.calibrate.psf_errors import PsfErrors, psf_errors
from epochfit.calibrate.steps import Prepared, file_stem
from epochfit.estimation.polynomials import lattice
from epochfit.interfaces.reader import Frame, Frames
from epochfit.sky import to_plane
from epochfit.store.writing import atomic_write

FIRST_COLUMNS = ("image", "band", "mjd", "zeropoint", "sky", "weight", "variance", "sigma", "gain")
OF_A_GIVEN_PSF = ("psf_oversampling", "psf_chip", "psf_pixel_response", "psf_fraction")
SAME_PLACE = 0.005  # pixels, within which a corrected WCS is the header's with an offset


def exposure_rows(
    found: Frames, prepared: Prepared, folder: Path
) -> tuple[list[dict[str, Any]], list[str]]:
    """A row for each frame that is kept, having written its files; and what was done, in words."""
    errors, rows, lines = psf_errors(prepared.measurements), [], []
    for number, frame in enumerate(found.frames):
        name = frame_title(frame)
        if number in prepared.left_out:
            lines.append(f"{name}: left out, as {prepared.left_out[number].reason}.")
            continue
        builder = _Row(frame, number, prepared, folder)
        notes = [
            *builder.pixels(),
            *builder.psf(errors[number]),
            *builder.zeropoint(),
            *builder.place(),
        ]
        rows.append(builder.row)
        lines += [f"{name}:", *(f"  {note}" for note in notes)]
    lines += [f"{name}: left out. {reason}" for name, reason in found.unreadable]
    return rows, lines


class _Row:
    """Each method fills in some cells, and yields what it did."""

    def __init__(self, frame: Frame, number: int, prepared: Prepared, folder: Path) -> None:
        self._frame, self._number, self._prepared, self._folder = frame, number, prepared, folder
        info = frame.exposure.info
        self.row: dict[str, Any] = {"band": info.band}
        self.row |= {"mjd": info.mjd} if np.isfinite(info.mjd) else {}
        self.row |= {name: self._plain(name, cell) for name, cell in frame.cells.items()}
        self.row["band"] = info.band

    def _write(self, hdu: Any, what: str) -> str:
        return write_fits(hdu, self._folder, f"{file_stem(self._number)}-{what}.fits")

    def _plain(self, name: str, cell: Any) -> Any:
        """A cell that a text file can hold: an array or a WCS from Python becomes a file."""
        if hasattr(cell, "to_header"):
            cell = cell.to_header(relax=True)
        if isinstance(cell, fits.Header):
            return self._write(fits.PrimaryHDU(header=cell), f"given-{name}")
        if np.ndim(values := np.asanyarray(cell)) < 2:
            return cell
        if np.ma.is_masked(values):
            values = np.ma.filled(values.astype(float), np.nan)
        values = np.asarray(values, np.uint8 if values.dtype == bool else None)
        return self._write(fits.PrimaryHDU(values), f"given-{name}")

    def _fill(self, **cells: Any) -> None:
        """Set the cells that the user left empty."""
        self.row |= {k: v for k, v in cells.items() if k not in self._frame.cells and v is not None}

    def pixels(self) -> Iterator[str]:
        prepared, number = self._prepared, self._number
        cells, first = prepared.pixel_cells[number], prepared.extractions[number]
        own, levels = prepared.measurements[number], first.levels
        self._fill(**vars(cells))
        made = {"sky": levels.sky, "noise": levels.variance, "psf": own.psf_stars}
        self._fill(measured=" ".join(name for name, value in made.items() if value) or None)
        if levels.sky:
            kind = "a map about " * isinstance(cells.sky, str)
            yield f"sky: {kind}{levels.sky.level:.6g} ± {cells.sky_err:.2g}"
        if levels.variance:
            gain = f", gain {own.gain:.3g}" if np.isfinite(own.gain) else ""
            yield f"noise: {'a map about ' * isinstance(cells.sigma, str)}{first.noise:.4g}{gain}"
        self._fill(gain=own.gain if np.isfinite(own.gain) else None)
        if np.isfinite(levels.saturation):
            self._fill(saturation=levels.saturation)
            yield f"saturation: from {levels.saturation:.6g}"
        if cells.mask:
            yield f"mask: {len(own.masked):,} pixels of cosmic rays, hot pixels and trails"
        if number in prepared.confusion:
            self._fill(confusion_err=prepared.confusion[number])
            yield f"crowd or nebulosity: {self.row['confusion_err']:.3g} nJy rms an arcsec²"
        if "band" in self._frame.gaps:
            yield f"band: none is stated, so it is called {self.row['band']}"

    def psf(self, errors: PsfErrors) -> Iterator[str]:
        own = self._prepared.measurements[self._number]
        self._fill(psf_size_err=errors.size, psf_shape_err=errors.shape)
        if len(errors.basis) and "psf_basis" not in self.row:
            header = fits.Header({"OVERSAMP": own.details_oversampling})
            hdu = fits.PrimaryHDU(errors.basis.astype(np.float32), header)
            self.row["psf_basis"] = self._write(hdu, "psf-basis")
        origin = "given"
        if own.psf_stars:
            self.row = {k: v for k, v in self.row.items() if k not in OF_A_GIVEN_PSF}
            self.row["psf"] = self._write(
                psf_hdu(own.psf, own.oversampling, self._frame.shape), "psf"
            )
            origin = f"from {own.psf_stars} stars, {'varying' if len(own.psf) > 1 else 'constant'}"
        known = self._prepared.calibrated[self._number]
        fwhm = known.seeing / known.placement.scale
        yield f"PSF: {origin}; FWHM {fwhm:.2f} pixels, to {100 * self.row['psf_size_err']:.2g}%"

    def zeropoint(self) -> Iterator[str]:
        found, number = self._prepared.zeropoints, self._number
        if found.origins[number] != "the table":
            self.row["zeropoint"] = round(found.values[number], 5)
            self.row |= {"magnitude_system": "AB"} if "magnitude_system" in self.row else {}
        self._fill(zeropoint_err=found.errors[number])
        if self.row["band"] in found.relative:
            self.row["relative_flux"] = True
        error, origin = self.row["zeropoint_err"], found.origins[number]
        yield f"zero point: {self.row['zeropoint']:.4f} ± {error:.2g} ({origin})"

    def place(self) -> Iterator[str]:
        found, grid, frame = self._prepared.astrometry, self._prepared.grid, self._frame
        placement, stars = found.placements[self._number], found.stars[self._number]
        self._fill(astrom_err=found.errors[self._number])
        result = f"to {self.row['astrom_err']:.2g}″, " + (
            f"by {stars} stars" if stars else "as stated"
        )
        if grid:
            self.row["pixel_scale"] = grid.pixel_scale
            pixels = placement.to_pixels(grid.to_sky(np.array([[0, 0], [100, 0], [0, 100]])))
            affine = np.round([pixels[0], *(pixels[1:] - pixels[0]) / 100], 9) + 0.0
            names = [f"grid_{axis}{term}" for axis in "xy" for term in "0xy"]
            self.row |= dict(zip(names, affine.T.ravel().tolist(), strict=True))
            turn = np.degrees(np.arctan2(affine[1, 1], affine[1, 0]))
            flip = " and mirrored" * bool(np.linalg.det(affine[1:]) < 0)
            x, y = affine[0]
            yield f"place: ({x:+.2f}, {y:+.2f}) pixels, turned {turn:.2f}°{flip}; {result}"
            return
        self.row.pop("pixel_scale", None)
        pixels = lattice(frame.shape)
        moves = to_plane(Placement.of(frame).to_sky(pixels), placement.to_sky(pixels)) * [-1, 1]
        if frame.centre is None or np.ptp(moves, axis=0).max() > 2 * SAME_PLACE * placement.scale:
            self.row |= {"wcs": self._write(wcs_hdu(placement), "wcs")}
            self.row |= {"ra_offset": 0.0, "dec_offset": 0.0}
            yield f"place: a new WCS; {result}"
            return
        east, north = np.round(moves.mean(axis=0), 6) + 0.0
        for name, move in (("ra_offset", east), ("dec_offset", north)):
            self.row[name] = self.row.get(name, 0.0) + move
        yield f"place: moved {east:+.3f}″ east and {north:+.3f}″ north; {result}"


def as_columns(rows: Sequence[Mapping[str, Any]]) -> dict[str, list[Any]]:
    """With the errors last."""
    names = dict.fromkeys(name for row in rows for name in row)
    order = [name for name in FIRST_COLUMNS if name in names]
    order += sorted(names.keys() - order, key=lambda n: (n.endswith("_err"), list(names).index(n)))
    return {name: [row.get(name) for row in rows] for name in order}


def write_csv(columns: Mapping[str, Sequence[Any]], path: Path) -> None:
    """Numbers keep all their digits, and None is an empty cell."""
    with atomic_write(path) as temporary, temporary.open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        # A line that starts with # would be a comment.
        quoting = csv.writer(file, lineterminator="\n", quoting=csv.QUOTE_ALL)
        writer.writerow(columns)
        for row in zip(*columns.values(), strict=True):
            cells = [cell.item() if isinstance(cell, np.generic) else cell for cell in row]
            (quoting if str(cells[0]).lstrip().startswith("#") else writer).writerow(cells)
