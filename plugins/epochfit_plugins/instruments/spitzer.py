"""The products of Spitzer's Infrared Array Camera."""

import re
from collections.abc import Iterator, Mapping
from typing import ClassVar

from epochfit.plugin import FitsFile, InputError, Instrument, Observation
from epochfit_plugins.instruments.headers import bits, companion

WAVELENGTHS = {"1": 3550.0, "2": 4493.0, "3": 5731.0, "4": 7872.0}  # nm, by channel
BAD = bits(3, *range(8, 15))  # those that the pipeline's own mosaics leave out
_MAPS = re.compile(r"[_.](m|c?b)?(unc|cov|std|i?msk|rmsk|dmsk)\.fits")
# A channel and a request; then, for a frame, its exposure and its place in that.
_NAME = re.compile(r"SPITZER_(I\d_\d+)_\d+_\d+_")
# Each product of a mosaic has a number of its own in the archive.
_MOSAIC = r"_[A-Z]\d+_maic"


class Irac(Instrument):
    """IRAC's mosaics (`maic`) and calibrated frames (`bcd`, `cbcd`)."""

    name: ClassVar[str] = "irac"
    words: ClassVar[Mapping[str, str]] = {
        **dict.fromkeys(("maic", "bcd", "cbcd"), "image"),
        **dict.fromkeys(("munc", "bunc", "cbunc"), "sigma"),
        **{"bimsk": "mask", "mcov": "other"},
    }

    def recognizes(self, file: FitsFile) -> bool:
        return file.text("INSTRUME").upper() == "IRAC"

    def observations(self, file: FitsFile) -> Iterator[Observation]:
        if "_dce." in file.path.name:
            raise InputError("it is a raw IRAC frame. Use its _cbcd.fits, or the _maic.fits.")
        for image in [] if _MAPS.search(file.path.name) else file.images()[:1]:
            channel, start = image.text("CHNLNUM"), image.number("MJD_OBS")
            named = _NAME.match(file.path.name)
            frame = named and "bcd." in file.path.name
            yield Observation(
                image=image,
                sigma=companion(file, image, _MOSAIC, "_*_munc")
                or companion(file, image, r"bcd(?=\.)", "bunc"),
                mask=companion(file, image, r"c?bcd(?=\.)", "bimsk"),
                mask_bits=BAD,
                band=f"IRAC{channel}" if channel in WAVELENGTHS else None,
                wavelength=WAVELENGTHS.get(channel),
                mjd=start and start + (image.number("EXPTIME") or 0.0) / 2 / 86400,
                identity=named[0] if named and frame else None,
                rank=int("_cbcd." in file.path.name),
                made_from=f"SPITZER_{named[1]}_" if named and not frame else None,
            )
