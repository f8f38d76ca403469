"""Images in which a pixel's flux is its value times its area.

That holds for a surface brightness. It also holds for counts that were divided by a flat field,
which makes a uniform sky uniform whatever the pixels' areas.
"""

from dataclasses import replace

import numpy as np

from epochfit.plugin import Observation
from epochfit_plugins.readers.headers.image_units import ImageUnit
from epochfit_plugins.readers.headers.keywords import Keywords
from epochfit_plugins.readers.headers.mapping import AreaMap, SkyMapping

# From the smallest pixel to the largest. Half of it is the default error of a zero point.
NOTABLE_SPREAD = 0.02
_NOMINAL_TOLERANCE = 0.3  # A nominal area that is further off is from before a resampling.


def pixel_areas(
    mapping: SkyMapping,
    header: Keywords,
    said: Observation,
    flat_fielded: bool | None,
    remarks: list[str],
    *,
    absolute: bool,
) -> AreaMap | None:
    """Each pixel's area over that for which the zero point holds; None if values are fluxes.

    `flat_fielded` is the table's cell or the instrument's. `absolute` is whether the flux scale
    was worked out from BUNIT, in which case it holds at the image's middle.
    """
    unit = ImageUnit(said.unit or header.text("BUNIT"))
    if unit.per_area and absolute:
        return mapping.area_map()
    if flat_fielded is False and not unit.per_area:
        return None
    areas = mapping.area_map()
    if flat_fielded or unit.per_area:
        ratio = mapping.pixel_area / _nominal_area(header, said, mapping.pixel_area)
        return replace(areas, coefficients=areas.coefficients * ratio)
    if not absolute and (spread := _spread(areas)) > NOTABLE_SPREAD:
        remarks.append(
            f"its pixels' areas differ by {spread:.1%}, and fluxes will be wrong by as much if a "
            "flat field has made the sky uniform. Add a flat_fielded column: true if so, and "
            "false if a star gives the same counts anywhere on the image."
        )
    return None


def _nominal_area(header: Keywords, said: Observation, middle: float) -> float:
    """The area, in square arcsec, of the pixel for which an observatory states zero points."""
    stated = [said.pixel_area or 0.0]
    if header.text("CTYPE1").endswith("-SIP"):  # The distortion is zero at the reference pixel.
        stated.append(_reference_area(header))
    return next((area for area in stated if abs(area / middle - 1) < _NOMINAL_TOLERANCE), middle)


def _reference_area(header: Keywords) -> float:
    def determinant(name: str, diagonal: float) -> float:
        terms = {(i, j): header.number(f"{name}{i}_{j}") for i in (1, 2) for j in (1, 2)}
        a, b, c, d = (diagonal * (i == j) if v is None else v for (i, j), v in terms.items())
        return a * d - b * c

    steps = (header.number("CDELT1") or 1.0) * (header.number("CDELT2") or 1.0)
    return abs(determinant("CD", 0.0) or determinant("PC", 1.0) * steps) * 3600**2


def _spread(areas: AreaMap) -> float:
    steps = np.linspace(0, 1, 5)
    points = np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
    return float(np.ptp(areas.at(points * areas.shape[::-1])))
