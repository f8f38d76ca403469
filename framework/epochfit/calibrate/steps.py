"""A preparation from end to end. The steps that read pixels take a frame or a tile at a time."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from epochfit.arrays import Array
from epochfit.calibrate import astrometry, findings, source_list
from epochfit.calibrate.agreement import check_agreement
from epochfit.calibrate.detection import Calibrated, Detections, detect
from epochfit.calibrate.extraction import Extraction, extract
from epochfit.calibrate.frame_files import PixelCells, write_pixel_files
from epochfit.calibrate.measurement import Measurement, measure
from epochfit.calibrate.pixels import Unusable, frame_title
from epochfit.calibrate.placement import GRID_CENTRE, Placement, given_affine
from epochfit.calibrate.reference import match_reference
from epochfit.calibrate.registration import KEPT_CELLS, register
from epochfit.calibrate.selection import select
from epochfit.calibrate.source_list import Grid
from epochfit.calibrate.tiles import plan_tiles
from epochfit.calibrate.zeropoints import MAG, ZeroPoints, calibrate_fluxes, stated_zeropoint
from epochfit.config import Estimators
from epochfit.interfaces.detector import Detector
from epochfit.interfaces.psf import FWHM_PER_SIGMA
from epochfit.interfaces.reader import Frame, Frames, PsfImage
from epochfit.interfaces.stack import angular_scale
from epochfit_registry import InputError

MAX_REASONS = 10
TILE_SAMPLING = 4.0  # Detection needs no more pixels than this across the FWHM.

Each = Callable[[str, Callable[[Any, Any], Any], Mapping[int, Any]], dict[int, Any]]
"""Takes a step's title, a task and its items, and gives `task(frames, item)` for each item."""

_STRUCTURE = (
    "The sky has structure well above its noise, from a crowd of faint stars or from nebulosity. "
    "The errors allow for it, but a faint, extended source may be only a knot of it."
)


@dataclass(frozen=True, eq=False)
class Prepared:
    """All that was measured. The mappings hold the frames that are kept, by their numbers."""

    extractions: dict[int, Extraction]
    measurements: dict[int, Measurement]
    zeropoints: ZeroPoints
    astrometry: astrometry.Astrometry
    calibrated: dict[int, Calibrated]
    pixel_cells: dict[int, PixelCells]
    left_out: dict[int, Unusable]
    grid: Grid | None
    added: Array
    """(n, 2): the detections to add, in the units of the source table."""
    confusion: dict[int, float]
    """The `confusion_err` of each frame that is crowded."""
    warnings: list[str]
    """How frames that are kept disagreed with the rest, and what was wrong with the reference."""
    notes: list[str]
    """What could not be checked."""


def file_stem(number: int) -> str:
    """What the names of a frame's files start with."""
    return f"frames/{number:03d}"


def prepare_frames(
    found: Frames, estimators: Estimators, adding: str, refine: bool, folder: Path, each: Each
) -> Prepared:
    """Measure what the frames lack. `adding` is the setting `detect`."""
    frames, left_out = dict(enumerate(found.frames)), dict[int, Unusable]()

    def kept(results: Mapping[int, Any]) -> dict[int, Any]:
        left_out.update({n: r for n, r in results.items() if isinstance(r, Unusable)})
        if len(left_out) == len(frames):
            raise no_frames(found, left_out)
        return {n: results[n] for n in sorted(results) if n not in left_out}

    items: dict[int, Any] = {n: (n, estimators.sky, estimators.noise) for n in frames}
    extractions = kept(each("Measuring the sky", _extract, items))
    registration = register(frames, extractions)
    placements = kept({**registration.placements, **registration.failures})
    seeing = float(
        np.median([FWHM_PER_SIGMA * extractions[n].width * p.scale for n, p in placements.items()])
    )
    reference = match_reference(found, registration, seeing)
    wanted = np.isfinite(reference.positions[:, 0])
    selections = select(frames, extractions, registration, wanted, estimators.psf.stars)
    listed = _listed(found, _grid(found, placements))
    items = {
        n: (n, extractions[n], selections[n], _on_frame(placement, listed), refine, estimators.psf)
        for n, placement in placements.items()
    }
    measured = kept(each("Measuring the stars", _measure, items))
    objects = {n: registration.objects[n][own.detections] for n, own in measured.items()}
    default = astrometry.DEFAULT_ERROR * float(angular_scale(np.array(seeing)))
    # The frames are solved again without any that the rest contradict, so those hurt no other.
    while True:
        fluxes = calibrate_fluxes(frames, measured, objects, reference, refine)
        measured = kept({**measured, **fluxes.failures})
        places = astrometry.calibrate_positions(
            frames, measured, registration, reference, default, refine
        )
        calibrated = {
            n: _calibrated(frames[n], extractions[n], own, places.placements[n], fluxes.values[n])
            for n, own in measured.items()
        }
        agreement = check_agreement(frames, extractions, calibrated, registration)
        rejected = {
            n: Unusable(conflict)
            for n, conflict in agreement.conflicts.items()
            if not frames[n].cells.keys() & KEPT_CELLS
        }
        if not rejected:
            break
        measured = kept({**measured, **rejected})
    grid = _grid(found, placements | places.placements)
    listed = _listed(found, grid)
    detections = Detections.joined([])
    if adding != "none":
        near = listed if adding == "neighbours" else None
        detections = _detect_all(calibrated, estimators.detector, near, each)
    items = {
        n: (n, own, extractions[n].noise, _discs(own.placement, detections), folder, estimators.sky)
        for n, own in calibrated.items()
    }
    cells = each("Writing the sky", _write, items)
    seeing = float(np.median([own.seeing for own in calibrated.values()]))
    added = detections.positions[source_list.unlisted(detections, listed, seeing, adding != "all")]
    added = grid.from_sky(added) if grid else added
    confusion = {n: level for n in calibrated if (level := detections.confusion(n))}
    structure = [_STRUCTURE] if confusion else []
    return Prepared(
        extractions,
        measured,
        fluxes,
        places,
        calibrated,
        cells,
        left_out,
        grid,
        added,
        confusion,
        warnings=[
            *structure,
            *reference.warnings,
            *findings.disagreements(frames, fluxes, places, agreement),
        ],
        notes=list(findings.unchecked(frames, fluxes, places, agreement)),
    )


def _extract(frames: Mapping[int, Frame], item: tuple[Any, ...]) -> Extraction:
    try:
        return extract(frames[item[0]], *item[1:])
    except InputError as error:
        raise Unusable(f"its pixels cannot be read ({error})") from None


def _measure(frames: Mapping[int, Frame], item: tuple[Any, ...]) -> Measurement:
    try:
        return measure(frames[item[0]], *item[1:])
    except np.linalg.LinAlgError:
        raise Unusable("its stars could not be fitted", "psf") from None


def _detect(frames: Mapping[int, Frame], item: tuple[Any, ...]) -> Detections:
    return detect(frames, *item)


def _write(frames: Mapping[int, Frame], item: tuple[Any, ...]) -> PixelCells:
    number, known, noise, sources, folder, estimator = item
    stem = file_stem(number)
    return write_pixel_files(frames[number], known, noise, sources, folder, stem, estimator)


def no_frames(found: Frames, left_out: Mapping[int, Unusable]) -> InputError:
    """The error for when every frame was left out."""
    reasons = [f"{name}: {reason}" for name, reason in found.unreadable]
    reasons += [f"{frame_title(found.frames[n])}: {u.reason}." for n, u in left_out.items()]
    more = [f"... and {len(reasons) - MAX_REASONS} more."] * (len(reasons) > MAX_REASONS)
    cures = [
        f"Supply the column {column} in the table of exposures; `epochfit init` drafts one."
        for column in dict.fromkeys(failure.column for failure in left_out.values())
        if column
    ]
    return InputError("No frame could be prepared.", *reasons[:MAX_REASONS], *more, *cures)


def _grid(found: Frames, placements: Mapping[int, Placement]) -> Grid | None:
    """The first frame's pixels, if no frame has a WCS."""
    first = min(placements)
    if not np.array_equal(placements[first].centre, GRID_CENTRE):
        return None
    if first and found.sources is not None:
        raise InputError(
            f"{frame_title(found.frames[0])}: the sources' x and y are in the pixels of this "
            "first frame, but it could not be registered. Put another first, and use its pixels."
        )
    cells = found.frames[first].cells
    return Grid(placements[first], given_affine(cells), cells.get("pixel_scale", 1.0), first)


def _listed(found: Frames, grid: Grid | None) -> Array:
    """(n, 2): every place on the sky where a listed source is seen."""
    if found.sources is None:
        return np.zeros((0, 2))
    positions = found.sources.positions
    times = [frame.exposure.info.mjd for frame in found.frames]
    return source_list.tracks(found.sources, grid.to_sky(positions) if grid else positions, times)


def _on_frame(placement: Placement, sky: Array) -> Array:
    return placement.to_pixels(sky[placement.covers(sky)])


def _discs(placement: Placement, detections: Detections) -> Array:
    """(n, 3): the pixel and the radius of each detection on a frame."""
    on = placement.covers(detections.positions, 20)
    return np.c_[
        placement.to_pixels(detections.positions[on]), detections.radii[on] / placement.scale
    ]


def _calibrated(
    frame: Frame, extraction: Extraction, own: Measurement, placement: Placement, zeropoint: float
) -> Calibrated:
    scale = frame.exposure.info.flux_scale * np.exp((stated_zeropoint(frame) - zeropoint) / MAG)
    levels, psf = (
        replace(extraction.levels, masked=own.masked),
        PsfImage(own.psf[0], own.oversampling),
    )
    return Calibrated(levels, placement, float(scale), psf, own.width, extraction.correlation)


def _detect_all(
    calibrated: Mapping[int, Calibrated], detector: Detector, near: Array | None, each: Each
) -> Detections:
    scales = [max(own.placement.scale, own.seeing / TILE_SAMPLING) for own in calibrated.values()]
    placements = {n: own.placement for n, own in calibrated.items()}
    tiles = plan_tiles(placements, float(np.quantile(scales, 0.25)), near)
    items = {
        index: (tile, {n: calibrated[n] for n in tile.frames}, detector)
        for index, tile in enumerate(tiles)
    }
    found = each("Detecting", _detect, items)
    return Detections.joined([found[index] for index in items])
