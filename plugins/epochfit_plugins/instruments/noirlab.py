"""The Legacy Surveys' three cameras, as NOIRLab's Community Pipeline delivers their images."""

import math
import re
from collections.abc import Iterator, Mapping
from typing import ClassVar

from epochfit.plugin import FitsFile, Hdu, InputError, Instrument, Observation
from epochfit_plugins.instruments.headers import is_from_lsst_pipelines

# The flags of DES up to STREAK, but for STAR, which marks the sound pixels about a bright star.
DES_BAD = 0x7FF & ~0x20


class Decam(Instrument):
    """DECam's calibrated exposures, each with a weight map and a mask in files of their own."""

    name: ClassVar[str] = "decam"
    site: ClassVar[tuple[float, float]] = (-70.8065, -30.1697)
    # A mask holds codes and not bits, and any code marks a bad pixel.
    words: ClassVar[Mapping[str, str]] = {
        **dict.fromkeys(("ooi", "oki"), "image"),
        **{"oow": "weight", "ood": "mask"},
    }
    _camera: ClassVar[str] = "DECAM"
    _magzero_is_zeropoint: ClassVar[bool] = True

    def recognizes(self, file: FitsFile) -> bool:
        named = re.match(self._camera, file.text("INSTRUME").upper()) is not None
        return named and not is_from_lsst_pipelines(file)

    def observations(self, file: FitsFile) -> Iterator[Observation]:
        # The Dark Energy Survey's pipeline leaves PROCTYPE as the camera wrote it.
        level = file.text("PROCTYPE").upper()
        if level == "RAW" and file.text("DESFLAT", "DESIMMSK", "DES_EXT"):
            for image in file.images("SCI"):
                yield Observation(
                    image=image,
                    weight=file.after(image, "WGT"),
                    mask=file.after(image, "MSK"),
                    mask_bits=DES_BAD,
                    identity=_identity(image),
                )
            return
        if level == "RAW":
            raise InputError(
                "it is a raw exposure. Use its InstCal image (ooi), weights (oow) and mask (ood) "
                "from NOIRLab's archive."
            )
        if file.text("PRODTYPE").lower().startswith(("wtmap", "dqmask", "expmap")):
            return
        for image in file.images():
            yield Observation(
                image=image,
                zeropoint=None if self._magzero_is_zeropoint else math.nan,
                identity=None if level == "STACKED" else _identity(image),
                rank=-(level in ("RESAMPLED", "SKYSUB") or "_oki" in file.path.name),
            )


def _identity(image: Hdu) -> str | None:
    exposure = image.text("OBSID")
    return f"{exposure} {image.text('CCDNUM') or image.name}" if exposure else None


class Mosaic(Decam):
    """The Mosaic cameras of the Mayall telescope, whose files are laid out as DECam's."""

    name: ClassVar[str] = "mosaic"
    site: ClassVar[tuple[float, float]] = (-111.5997, 31.9634)
    _camera: ClassVar[str] = r"MOSAIC[ _-]?(3|1)"
    # Its pixels are counts a second, and MAGZERO is about 5 mag from their zero point.
    _magzero_is_zeropoint: ClassVar[bool] = False


class Bok(Mosaic):
    """90Prime on the Bok telescope, whose files are laid out as DECam's."""

    name: ClassVar[str] = "bok"
    _camera: ClassVar[str] = "90PRIME"
