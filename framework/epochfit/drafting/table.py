"""Pairs each image in a folder with its noise map, mask, PSF and sky."""

import math
import os
import re
from collections import Counter, defaultdict
from dataclasses import dataclass, field
from pathlib import Path

from epochfit.drafting.parts import NOISE, Part, PartReader, selector
from epochfit.interfaces.fits_file import FitsFile, Hdu
from epochfit.interfaces.instrument import Instruments, Observation
from epochfit.notices import some_of
from epochfit_registry import InputError

COLUMNS = ("image", *NOISE, "mask", "mask_bits", "psf", "sky", "band", "zeropoint", "pixel_scale")
# Marks a folder that `prepare` wrote, whose files are no frames.
PREPARATION = "preparation.json"
_TAKEN = re.compile(r"\.(fits?|fts|psf|piff|fz|gz|bz2)$", re.IGNORECASE)
_OTHER_FORMATS = {
    ".asdf": "These are in ASDF, as Roman's files are. Save the image, its errors and a FITS WCS",
    ".xisf": "These are PixInsight's XISF files. Save as FITS",
}
# The keywords from which the reader can take each of these.
_BAND_KEYS = ("BAND", "FILTER", "FILTER1", "FILTER2", "FILTER01", "FILTNAM1", "ESO INS FILT1 NAME")
_ZEROPOINT_KEYS = ("MAGZERO", "MAGZP", "ZEROPT", "PHOTFLAM")
_WCS_KEYS = ("CTYPE1", "AMDX1")


@dataclass
class Draft:
    """An exposure table, in which a cell that must still be filled is empty."""

    rows: list[dict[str, str]] = field(default_factory=list)
    doubts: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    """The files that each remark is about: what a row lacks, and what could not be settled."""
    left_out: dict[str, list[str]] = field(default_factory=lambda: defaultdict(list))
    """The files that have no row, by the reason."""
    on_sky: bool = False
    """Whether any image has a WCS."""

    def notes(self) -> list[str]:
        """One sentence for each reason and each doubt."""
        return [_summary(*item) for item in (*self.left_out.items(), *self.doubts.items())]


def _summary(what: str, names: list[str]) -> str:
    return re.sub(r"[\x00-\x1f\x7f]", " ", f"{what}: {some_of(names)}.")


def draft_table(folder: Path, out: Path, instruments: Instruments) -> Draft:
    """A row for each image in `folder` or below it, in order of name, with paths from `out`."""
    if not folder.is_dir():
        raise InputError(f"{folder}: not a folder.")
    draft, reader, parts = Draft(), PartReader(folder, instruments), []
    prepared = {path.parent for path in folder.rglob(PREPARATION)}
    for path in sorted(folder.rglob("*")):
        if path.name.startswith(".") or not path.is_file() or prepared.intersection(path.parents):
            continue
        if reason := _OTHER_FORMATS.get(path.suffix.lower()):
            draft.left_out[reason].append(path.name)
        elif _TAKEN.search(path.name):
            parts += _read(path, reader, draft)
    _Pairing(parts, out, draft).pair()
    if not draft.rows:
        raise InputError(f"{folder}: holds no FITS image that could be read.", *draft.notes())
    return draft


def _read(path: Path, reader: PartReader, draft: Draft) -> list[Part]:
    reason = "These could not be read as FITS"
    try:
        file = FitsFile.open(path)
    except InputError:
        pass
    else:
        try:
            return reader.read(file)
        except InputError as error:
            reason = f"Left out, as {' '.join(error.problems)} That concerns"
    draft.left_out[reason].append(path.name)
    return []


class _Pairing:
    """Adds the rows to a draft."""

    def __init__(self, parts: list[Part], out: Path, draft: Draft) -> None:
        self._parts, self._out, self._draft = parts, out.resolve(), draft
        self._selectors = {(part.hdu.path, part.hdu.index): part.selector for part in parts}
        self._used: set[Path] = set()
        # A map that an instrument claims is no image, whatever its own name and header say.
        claimed = {
            (hdu.path, hdu.index)
            for part in parts
            if part.said
            for hdu in _maps(part.said).values()
        }
        self._images = [
            p for p in parts if p.role == "image" and (p.hdu.path, p.hdu.index) not in claimed
        ]
        self._chips = Counter(image.hdu.path for image in self._images)
        self._owned = {image.words for image in self._images}
        self._named = defaultdict(list)
        for part in parts:
            self._named[part.words].append(part)

    def pair(self) -> None:
        draft, copies = self._draft, defaultdict(list)
        repeats = Instruments.repeats({n: p.said for n, p in enumerate(self._images) if p.said})
        for number, image in enumerate(self._images):
            if number in repeats:
                reason = "Left out, as another product of the same exposure is listed"
                draft.left_out[reason].append(image.title)
                self._used.update(hdu.path for hdu in _maps(image.said).values())
                continue
            draft.rows.append(self._row(image))
            draft.on_sky |= bool(image.hdu.text(*_WCS_KEYS))
            copies[image.words, image.chip, image.hdu.shape].append(image.title)
        if repeated := [t for titles in copies.values() if len(titles) > 1 for t in titles]:
            draft.doubts["Keep one row of any that are the same exposure"].extend(repeated)
        paths = {part.hdu.path for part in self._parts if part.role != "other"}
        if spare := sorted(path.name for path in paths - self._used - set(self._chips)):
            draft.doubts["No image was found to go with"].extend(spare)

    def _row(self, image: Part) -> dict[str, str]:
        said = image.said or Observation(image=image.hdu)
        row = {"image": self._reference(image.hdu)}
        row |= {role: self._reference(hdu) for role, hdu in _maps(said).items()}
        for role in (*NOISE, "mask", "psf", "sky"):
            if row.keys() & (NOISE if role in NOISE else [role]):
                continue
            found = self._candidates(image, role)
            self._used.update(part.hdu.path for part in found)
            if len(found) == 1:
                row[role] = self._reference(found[0].hdu)
            elif found:
                self._draft.doubts[f"Choose among several files for the {role} of"].append(
                    image.title
                )
        if said.mask and said.mask_bits is not None:
            row["mask_bits"] = str(said.mask_bits)
        if image.band and not (said.band or image.hdu.text(*_BAND_KEYS)):
            row["band"] = image.band
        for column, doubt in _gaps(said, row).items():
            row[column] = ""
            self._draft.doubts[doubt].append(image.title)
        return row

    def _reference(self, hdu: Hdu) -> str:
        """As the exposure table gives it."""
        self._used.add(hdu.path)
        picked = self._selectors.get((hdu.path, hdu.index))
        if picked is None:
            file = FitsFile.open(hdu.path) if hdu.shape else None
            picked = selector(file, file.hdus[hdu.index]) if file else f"[{hdu.index}]"
        folder = os.path.relpath(hdu.path.parent.resolve(), self._out)
        return Path(folder, hdu.path.name).as_posix() + picked

    def _candidates(self, image: Part, role: str) -> list[Part]:
        """Those whose words start the image's name; for a PSF, else those of its band."""
        for count in range(len(image.words), -1, -1):
            words = image.words[:count]
            nearby = self._named[words] if words == image.words or words not in self._owned else []
            if found := _matches(image, role, nearby, self._chips[image.hdu.path]):
                return found
        if role != "psf":
            return []
        free = [p for p in self._parts if p.role == role and p.words not in self._owned]
        found = [part for part in free if _filters(part.hdu) & _filters(image.hdu, named=False)]
        detector = image.hdu.text("DETECTOR").replace("LONG", "5")
        own = [part for part in found if part.hdu.text("DET_NAME", "DETECTOR") == detector]
        return own or found


def _maps(said: Observation | None) -> dict[str, Hdu]:
    cells = {role: getattr(said, role, None) for role in (*NOISE, "mask", "psf", "sky")}
    return {role: cell for role, cell in cells.items() if isinstance(cell, Hdu)}


def _filters(hdu: Hdu, *, named: bool = True) -> set[str]:
    """The filter in the header; for a PSF with none there, each word of its file's name."""
    keys = [key for key in (*_BAND_KEYS, "PUPIL") if not hdu.text(key).upper().startswith("CLEAR")]
    stated = {hdu.text(key).lower().partition(" ")[0] for key in keys} - {""}
    return stated or (set(re.split(r"[\W_]+", hdu.path.name.lower())) if named else set())


def _matches(image: Part, role: str, candidates: list[Part], chips: int) -> list[Part]:
    shape, path = image.hdu.shape, image.hdu.path
    found = [p for p in candidates if p.role == role and (role == "psf" or p.hdu.shape == shape)]
    found = [part for part in found if part.hdu.path == path] or found
    if chips > 1 or len(found) > 1:
        # PSFEx keeps its chips in order, under one name.
        same = [part for part in found if part.chip in (image.chip, "")]
        return same or ([] if role != "psf" and chips > 1 else found)
    return found


def _gaps(said: Observation, row: dict[str, str]) -> dict[str, str]:
    """The columns that are still to be filled for an image, and what to tell the user."""
    image, gaps = said.image, {}
    if not row.keys() & NOISE:
        gaps["sigma"] = "Give a weight, variance or sigma (a file or a number) for"
    if "psf" not in row:
        gaps["psf"] = "Give a psf (a PSFEx or Piff file, or an image of a star) for"
    if not (said.band or "band" in row or image.text(*_BAND_KEYS)):
        gaps["band"] = "Give the band of"
    physical = re.search(r"jy|jansky|magg|nmgy", said.unit or image.text("BUNIT"), re.IGNORECASE)
    stated = image.text(*_ZEROPOINT_KEYS) or image.number("FLUXMAG0")
    if not (physical or stated) if said.zeropoint is None else math.isnan(said.zeropoint):
        gaps["zeropoint"] = "Give the zeropoint (the AB magnitude of one image unit) of"
    if not (said.pixel_scale or image.text(*_WCS_KEYS)):
        gaps["pixel_scale"] = (
            "With no WCS, images must share one pixel grid. Give the pixel_scale (arcsec) of"
        )
    return gaps
