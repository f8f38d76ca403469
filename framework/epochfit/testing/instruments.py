"""The contract of an instrument, on sample files of its camera."""

import math
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from epochfit.interfaces.fits_file import FitsFile, Hdu
from epochfit.interfaces.instrument import Instrument, Observation
from epochfit.interfaces.reader import PsfImage
from epochfit.testing.pickling import as_received
from epochfit.testing.trial import Fault, Trial, require, shaped
from epochfit_registry import InputError

NOISE = ("weight", "variance", "sigma")
ROLES = ("image", *NOISE, "mask", "psf", "sky", "other")
POSITIVE = ("gain", "saturation", "pixel_area", "pixel_scale", "wavelength", "exposure_time")
# The open range of each other number. These catch a JD for an MJD, and a flux for a magnitude.
RANGES = {"zeropoint": (-50, 100), "mjd": (0, 1e6), "mask_bits": (-1, 2**64)}


def check_instrument(instrument: Instrument, trial: Trial) -> None:
    with trial.topic("class"):
        _check_attributes(instrument)
    with trial.topic("other cameras' files"), tempfile.TemporaryDirectory() as folder:
        for file in _strangers(Path(folder)):
            require(
                instrument.fallback or not instrument.recognizes(file),
                "`recognizes` is true of a plain image from another camera.",
            )
    count = 0
    for path in trial.files:
        with trial.topic(path.name):
            count += _check_file(instrument, FitsFile.open(path))
    require(
        count or trial.faults or not trial.files, "it finds no observation in any of the files."
    )


def _check_attributes(instrument: Instrument) -> None:
    for word, role in instrument.words.items():
        require(word.isalpha() and word.islower(), f"the word '{word}' must be lower-case letters.")
        require(role in ROLES, f"'{word}' marks '{role}', which is none of {', '.join(ROLES)}.")
    if instrument.site is not None:
        longitude, latitude = instrument.site
        require(
            abs(longitude) <= 360 and abs(latitude) <= 90,
            "`site` must be the longitude east and then the latitude, in degrees.",
        )


def _strangers(folder: Path) -> list[FitsFile]:
    """An image with a bare header, and one whose HDUs have the commonest names."""
    from astropy.io import fits

    plane = np.zeros((8, 8), np.float32)
    header = fits.Header({"TELESCOP": "Another", "INSTRUME": "Another", "FILTER": "r"})
    planes = [fits.ImageHDU(plane, name=name) for name in ("SCI", "ERR", "DQ")]
    fits.PrimaryHDU(plane).writeto(folder / "bare.fits")
    fits.HDUList([fits.PrimaryHDU(header=header), *planes]).writeto(folder / "another.fits")
    return [FitsFile.open(path) for path in sorted(folder.iterdir())]


def _check_file(instrument: Instrument, file: FitsFile) -> int:
    require(instrument.recognizes(file), f"`recognizes` is false of {file.path.name}.")
    try:
        found = list(instrument.observations(file))
    except InputError as error:
        require(len(str(error).split()) > 5, "a refusal must say what the file is, and what to do.")
        return 0
    for said in found:
        require(isinstance(said, Observation), f"expected an Observation, not {said!r:.60}.")
        require(said.image in file.images(), "`image` must be one of the file's own images.")
        _check_maps(instrument, said)
        _check_values(said)
        _check_psf(instrument, said)
    require(len({said.image for said in found}) == len(found), "an image is listed twice.")
    return len(found)


def _check_maps(instrument: Instrument, said: Observation) -> None:
    maps = {name: hdu for name in (*NOISE, "mask") if (hdu := getattr(said, name)) is not None}
    require(len(maps.keys() & NOISE) < 2, f"give at most one of {', '.join(NOISE)}.")
    for name, hdu in maps.items():
        require(isinstance(hdu, Hdu), f"`{name}` must be an Hdu, not {hdu!r:.60}.")
        require(hdu is not said.image, f"`{name}` is the image itself.")
        if hdu.shape or name == "mask":
            require(hdu.shape == said.image.shape, f"`{name}` does not have the image's shape.")
            continue
        noise = instrument.read_noise(said)
        if noise is None:
            raise Fault(f"`{name}` is no image, so `read_noise` must work it out.")
        values = shaped(
            as_received(noise)(slice(0, 1), slice(0, 2)), (1, 2), name, "(rows, columns)"
        )
        require((values > 0).all(), f"`read_noise` gives {values}, which is not positive.")


def _check_values(said: Observation) -> None:
    ranges: dict[str, Any] = dict.fromkeys(POSITIVE, (0, math.inf)) | RANGES
    for name, (low, high) in ranges.items():
        value = getattr(said, name)
        sound = value is None or (isinstance(value, int | float | np.number) and low < value < high)
        sound |= name == "zeropoint" and isinstance(value, float) and math.isnan(value)
        require(sound, f"`{name}` is {value!r:.60}, not a number between {low:g} and {high:g}.")
    require(
        (said.magnitude_system or "AB").upper() in ("AB", "VEGA", "ST"),
        f"`magnitude_system` is {said.magnitude_system!r}, not AB, Vega or ST.",
    )
    require(
        said.band is None or (isinstance(said.band, str) and len(said.band.split()) == 1),
        f"`band` is {said.band!r:.60}, but must be one word, as it ends the names of columns.",
    )


def _check_psf(instrument: Instrument, said: Observation) -> None:
    if said.psf and (draw := instrument.read_psf(said, FitsFile.open(said.psf.path))):
        psf = as_received(draw)(1.0, 1.0)
        require(isinstance(psf, PsfImage), f"`read_psf` must draw a PsfImage, not {psf!r:.60}.")
        require(psf.samples.ndim == 2 and psf.samples.sum() > 0, "`read_psf` draws no star.")
