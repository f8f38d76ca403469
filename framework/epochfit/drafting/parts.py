"""What each HDU in a folder is for, by its instrument or else by its name and its file's."""

import re
from collections import Counter
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from epochfit.interfaces.fits_file import FitsFile, Hdu
from epochfit.interfaces.instrument import Instrument, Instruments, Observation
from epochfit.wavelengths import usual_wavelength
from epochfit_registry import InputError

NOISE = ("weight", "variance", "sigma")
# The endings that say nothing of a file's role, unlike the middle of a.psf.fits.
_PACKAGING = re.compile(r"(\.(fits?|fts|fz|gz|bz2))+(?=\.|$)", re.IGNORECASE)
# The words that mark each role in a file's name or an HDU's. Instruments add their own.
_ROLES = {
    word: role
    for role, words in {
        "image": "image images img im sci science fitim",
        "weight": "weight weights wht wgt wt invvar ivar ivm",
        "variance": "variance variances var",
        "sigma": "sigma err error rms unc uncert uncertainty noise",
        "mask": "mask masks msk dq flag flags flg bpm",
        "psf": "psf psfs psfex psfcat psfexcat psfim piff epsf stdpsf stpsf webbpsf",
        "sky": "sky bkg bkgd background",
        "other": "seg segm segmentation ctx con area resid",
    }.items()
    for word in words.split()
}
# POPPY writes one PSF in up to four forms. The first here is the finest and the most complete.
_POPPY_FORMS = ("OVERDIST", "OVERSAMP", "DET_DIST", "DET_SAMP")


@dataclass(frozen=True, eq=False)
class Part:
    """One HDU, or a whole Piff file."""

    hdu: Hdu
    selector: str
    """What follows the file's name to pick it, such as `[SCI]`."""
    role: str
    words: tuple[str, ...]
    """Those of its path that are not about its role."""
    chip: str
    """What tells it from the file's other HDUs of the same role."""
    said: Observation | None = None
    """What an instrument says of an image."""
    band: str | None = None
    """The band that the HDU's name carries, if any."""

    @property
    def title(self) -> str:
        """As messages give it: with no folder."""
        return self.hdu.path.name + self.selector


def selector(file: FitsFile, hdu: Hdu) -> str:
    """Nothing for a file's only plane; else its name in brackets if that will do, or its number."""
    if [each for each in file if _holds_plane(each)] == [hdu]:
        return ""
    unique = [each.name for each in file].count(hdu.name) == 1
    return f"[{hdu.name if unique and re.fullmatch(r'[A-Z][A-Z0-9_.]*', hdu.name) else hdu.index}]"


class PartReader:
    """Reads the files of one folder."""

    def __init__(self, folder: Path, instruments: Instruments) -> None:
        self._folder, self._instruments = folder, instruments
        self._roles = _ROLES | {w: r for i in instruments.members for w, r in i.words.items()}

    def read(self, file: FitsFile) -> list[Part]:
        """A file's parts. An `InputError` says why an instrument refuses it."""
        if (creator := file.text("CREATOR")).startswith("epochfit "):
            raise InputError(f"it is the output of `{creator}`.")
        role, words = self._of_path(file.path)
        if any(hdu.name == "PSF_WCS" for hdu in file):
            return [Part(file.hdus[0], "", "psf", words, "")]
        held = [hdu for hdu in file if _holds_plane(hdu)]
        if forms := [hdu for name in _POPPY_FORMS for hdu in held if hdu.name == name]:
            role, held = "psf", forms[:1]
        said, decides = self._ask(file, role) if not forms else ({}, False)
        parts, counts = [], Counter[str]()
        for hdu in held:
            own = self._role(hdu, role)
            if decides and hdu.index in said:
                own = "image"
            elif decides and (own == "image" or (said and own in NOISE)):
                own = "other"
            counts[own] += 1
            marked, rest = _read_name(hdu.name, self._roles)
            unique = hdu.name and [each.name for each in held].count(hdu.name) == 1
            chip = " ".join(rest) if unique and rest and len(held) > 1 else str(counts[own])
            chip = hdu.name if unique and not marked else chip
            band = _band_in(hdu.name, self._roles) if marked else None
            picked = selector(file, hdu)
            parts.append(Part(hdu, picked, own, words, chip, said.get(hdu.index), band))
        return parts

    def _ask(self, file: FitsFile, role: str | None) -> tuple[dict[int, Observation], bool]:
        """The observation in each HDU, and whether those are the file's only images."""
        instrument = self._instruments.choose(file)
        is_map = role not in (None, "image")
        if instrument and not instrument.fallback and role == "psf" and file.images():
            _refuse_psf(instrument, file)
        if instrument is None or (is_map and len(file.images()) < 2):
            return {}, False
        found = self._instruments.observations(instrument, file)
        # Maps often keep their image's header, but never hold a noise map of their own.
        maps = (getattr(each, kind) for each in found for kind in NOISE)
        if is_map and not any(hdu and hdu.path == file.path for hdu in maps):
            return {}, False
        return {each.image.index: each for each in found}, not instrument.fallback

    def _of_path(self, path: Path) -> tuple[str | None, tuple[str, ...]]:
        role, words = _read_name(_PACKAGING.sub("", path.name), self._roles)
        parent = str(path.relative_to(self._folder).parent)
        parent_role, parent_words = _read_name(parent, self._roles)
        if parent_role and not parent_words:  # as in weights/a.fits
            role = role or parent_role
        return "psf" if path.suffix == ".psf" else role, parent_words + words

    def _role(self, hdu: Hdu, of_file: str | None) -> str:
        if len(hdu.shape) != 2 or hdu.path.suffix == ".psf":
            return "psf"
        own, _ = _read_name(hdu.name, self._roles)
        # An image less its sky may be called IMAGE_SKY, and every product's HDU may be called SCI.
        if own == "image" or (own == "sky" and re.match(r"(IMAGE|SCI)[\W_]", hdu.name)):
            return of_file or "image"
        return own or of_file or "image"


def _refuse_psf(instrument: Instrument, file: FitsFile) -> None:
    """Pass on the instrument's reason, if it says that no exposure can have this PSF."""
    try:
        instrument.read_psf(Observation(image=file.images()[0]), file)
    except InputError:
        raise
    except Exception:  # It needs a real exposure, and is asked again when that is read.
        return


def _read_name(name: str, roles: Mapping[str, str]) -> tuple[str | None, tuple[str, ...]]:
    """The role that a name marks, and its other words."""
    # A role may follow a number with no break, as in G265911mask.
    words = re.findall(r"[^\W\d_]+|\d+", name.lower())
    marked = [roles[word] for word in words if word in roles]
    # A product is often named by adding a word to its image's name.
    role = next((role for role in reversed(marked) if role != "image"), "image" if marked else None)
    if "psf" in marked and {*marked} & {*NOISE, "mask"}:  # as in ivm_psf, the weights of a star
        role = "other"
    return role, tuple(word for word in words if word not in roles)


def _band_in(name: str, roles: Mapping[str, str]) -> str | None:
    """What is left of an HDU's name, such as SCI_F200W, if that is a band's."""
    rest = "_".join(word for word in re.split(r"[\W_]+", name) if word.lower() not in roles)
    return rest if usual_wavelength(rest) else None


def _holds_plane(hdu: Hdu) -> bool:
    if len(hdu.shape) == 3:
        return bool(hdu.text("DET_YX0", "NXPSFS"))
    columns = hdu.headers[0]["TTYPE*"].values() if not hdu.shape else ()
    return len(hdu.shape) == 2 or "PSF_MASK" in (str(name).upper() for name in columns)
