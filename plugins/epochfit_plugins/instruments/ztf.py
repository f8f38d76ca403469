"""The products of ZTF's Science Data System."""

import re
from collections.abc import Iterator, Mapping
from typing import ClassVar

from epochfit.plugin import FitsFile, InputError, Instrument, Observation
from epochfit_plugins.instruments.headers import companion

BAD = 6141  # every defined bit but 1 and 11, which mark detected sources
_PRODUCT = re.compile(r"_(sciimg|scimrefdiffimg|refimg)(?=[._])")
_PSFS = {"sciimg": "_sciimgdaopsfcent", "scimrefdiffimg": "_diffimgpsf"}


class Ztf(Instrument):
    """ZTF's science, reference and difference images, with their masks and central PSFs."""

    name: ClassVar[str] = "ztf"
    site: ClassVar[tuple[float, float]] = (-116.8598, 33.3573)
    words: ClassVar[Mapping[str, str]] = {
        **{"sciimg": "image", "refimg": "image", "mskimg": "mask", "refunc": "sigma"},
        **dict.fromkeys(("sciimgdaopsfcent", "diffimgpsf"), "psf"),
        "refcov": "other",
    }

    def recognizes(self, file: FitsFile) -> bool:
        named = file.text("INSTRUME").upper().startswith("ZTF")
        return named or bool(file.path.name.startswith("ztf_") and _PRODUCT.search(file.path.name))

    def observations(self, file: FitsFile) -> Iterator[Observation]:
        if re.search(r"_c\d\d_[obdf]\.fits", file.path.name):
            raise InputError("it is a raw ZTF exposure. Use the sciimg file of a quadrant.")
        match = _PRODUCT.search(file.path.name)
        product = match[1] if match else "sciimg"
        psf = None
        if match and product in _PSFS:
            psf = file.beside(_PRODUCT.sub(_PSFS[product], file.path.name))
        for image in file.images()[:1]:
            yield Observation(
                image=image,
                sigma=companion(file, image, "_refimg", "_refunc"),
                gain=image.number("GAIN") if product == "sciimg" else None,
                mask=companion(file, image, "_(sciimg|scimrefdiffimg)", "_mskimg"),
                mask_bits=BAD,
                psf=next(iter(psf.images()), None) if psf else None,
                magnitude_system="AB",
                identity=f"{file.path.name[: match.start()]} {product == 'refimg'}"
                if match
                else None,
                rank=int(product == "sciimg"),
            )
