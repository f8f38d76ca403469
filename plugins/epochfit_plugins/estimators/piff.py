"""A PSF from Piff (Jarvis et al. 2021), which is an optional dependency."""

import logging
from importlib.util import find_spec
from typing import Any, Self

import numpy as np
from pydantic import Field, model_validator

from epochfit.estimation import FWHM_PER_SIGMA
from epochfit.plugin import (
    Array,
    InputError,
    PsfEstimate,
    PsfEstimator,
    PsfImage,
    PsfStars,
    StarStamp,
)

# Each sample of the grid is a free polynomial, with no prior, so each term needs several stars.
STARS_PER_TERM = 5
GRID_SIDE, MAX_GRID_SIDE = 6.0, 31  # FWHM; pixels, as the cost goes as the sixth power
MAX_SNR = 100  # Brighter stars get no more weight, as in Piff's own default.
OUTLIER, MOST_REMOVED, ITERATIONS = 5.5, 0.05, 10  # sigma; the share of stars in one iteration


class Piff(PsfEstimator):
    """Piff's grid of pixels, each a polynomial of the position. It needs the extra `piff`.

    It suits a well sampled PSF of any shape, given some tens of isolated stars.
    """

    name = "piff"

    order: int = Field(2, ge=0, le=4)
    """The highest order of the polynomial in x and y. It is lowered where stars are few."""
    size: int | None = Field(None, ge=5)
    """The grid's side, in pixels. By default 6 FWHM, up to 31. Light beyond it is left out."""

    @model_validator(mode="after")
    def _is_installed(self) -> Self:
        if not find_spec("piff"):
            raise ValueError('Piff is not installed. Install it with: pip install "epochfit[piff]"')
        return self

    def estimate(self, stars: PsfStars) -> PsfEstimate:
        import galsim
        import piff

        fwhm, side = FWHM_PER_SIGMA * np.exp(stars.moments[0]), len(stars.stamps[0].values)
        size = min((self.size or min(int(GRID_SIDE * fwhm), MAX_GRID_SIDE)) | 1, side)
        terms, order = len(stars.stamps) / STARS_PER_TERM, self.order
        while order and (order + 1) * (order + 2) / 2 > terms:
            order -= 1
        quiet = logging.Logger("piff", logging.CRITICAL)
        settings = {
            "model": {"type": "PixelGrid", "scale": 1.0, "size": size},
            "interp": {"type": "BasisPolynomial", "order": order},
            "outliers": {"type": "Chisq", "nsigma": OUTLIER, "max_remove": MOST_REMOVED},
            "max_iter": ITERATIONS,
        }
        model = piff.PSF.process(settings, quiet)
        given = [_piff_star(stamp, number) for number, stamp in enumerate(stars.stamps)]
        try:
            model.fit(given, {0: galsim.PixelScale(1.0)}, None, logger=quiet)
        except RuntimeError as error:
            raise InputError(f"Piff failed: {error}") from None
        kept = [star.data.properties["number"] for star in model.stars if not star.is_flagged]

        def at(pixel: Array) -> PsfImage:
            # Drawn at a whole pixel, a star is at the middle of its image.
            x, y = np.rint(pixel).tolist()
            return PsfImage(model.draw(x, y, stamp_size=size + 4, logger=quiet).array.astype(float))

        return PsfEstimate(at, order, np.isin(np.arange(len(given)), kept))


def _piff_star(stamp: StarStamp, number: int) -> Any:
    """On a sky whose coordinates are the frame's 0-based pixels."""
    import galsim
    import piff

    left, bottom = (stamp.centre - len(stamp.values) // 2).tolist()
    weights = 1 / (stamp.variances + stamp.photons * stamp.values.clip(0).mean())
    weights /= max(np.sum(weights * stamp.values**2 - (weights > 0)) / MAX_SNR**2, 1)
    image, weight = (
        galsim.Image(np.array(plane, float), xmin=left, ymin=bottom, scale=1.0)
        for plane in (stamp.values, weights)
    )
    position = galsim.PositionD(*(stamp.centre + stamp.offsets[0]))
    data = piff.StarData(image, position, weight, properties={"chipnum": 0, "number": number})
    return piff.Star(data, None)
