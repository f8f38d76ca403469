"""The files that are written for a frame: its sky, noise, mask, PSF and WCS."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import sep
from astropy.io import fits

from epochfit.arrays import Array
from epochfit.calibrate.detection import Calibrated
from epochfit.calibrate.pixels import read_pixels, whole
from epochfit.calibrate.placement import Placement
from epochfit.estimation.blank import LEAST_BLANK, blank_pixels
from epochfit.estimation.polynomials import lattice, powers
from epochfit.interfaces.estimators import BlankSky, SkyEstimator
from epochfit.interfaces.psf import FWHM_PER_SIGMA
from epochfit.interfaces.reader import Frame
from epochfit.store.writing import atomic_write, write_hdus

DEFAULT_SKY_ERROR = 0.02  # of the pixel noise, as in the `sky` calibration
MASK_GROWTH = 1.3  # of a detection's radius


@dataclass(frozen=True)
class PixelCells:
    """The cells for a frame's sky, noise and mask: a number or a file; None where it had them."""

    sky: float | str | None
    sky_err: float
    sigma: float | str | None
    mask: str | None


def write_pixel_files(
    frame: Frame,
    known: Calibrated,
    noise: float,
    sources: Array,
    folder: Path,
    stem: str,
    estimator: SkyEstimator,
) -> PixelCells:
    """Measure the sky again, without the `sources` (n, [x, y, radius]) that all the frames show."""
    levels = known.levels
    cells: dict[str, Any] = dict.fromkeys(("sky", "sigma", "mask"))
    error = frame.exposure.info.columns.get("sky_err", DEFAULT_SKY_ERROR * noise)
    if levels.sky:
        values, variances = read_pixels(frame, levels)
        blank = blank_pixels(values, variances, known.width)
        covered, (x, y, radii) = np.zeros(frame.shape, bool), sources.T
        sep.mask_ellipse(covered, x, y, radii, radii, np.zeros(len(x)), r=MASK_GROWTH)
        if (blank & ~covered).sum() > LEAST_BLANK / 2 * np.isfinite(values).sum():
            blank &= ~covered
        effective = noise * np.sqrt(known.correlation)
        values += levels.sky.image(*whole(frame))
        estimate = estimator.estimate(
            BlankSky(values, blank, effective, FWHM_PER_SIGMA * known.width)
        )
        levels, error = replace(levels, sky=estimate.sky), estimate.error
    for name, surface, power in (("sky", levels.sky, 1), ("sigma", levels.variance, 0.5)):
        if surface and surface.is_flat:
            cells[name] = surface.level**power
        elif surface:
            image = (
                np.abs(surface.image(*whole(frame))) ** power
                if power < 1
                else surface.image(*whole(frame))
            )
            cells[name] = write_fits(fits.PrimaryHDU(image), folder, f"{stem}-{name}.fits")
    if len(levels.masked):
        mask = np.zeros(frame.shape, np.uint8)
        mask[tuple(levels.masked.T)] = 1
        cells["mask"] = write_fits(fits.PrimaryHDU(mask), folder, f"{stem}-mask.fits")
    return PixelCells(sky_err=float(error), **cells)


def write_fits(hdu: Any, folder: Path, name: str) -> str:
    """Write one HDU to the file `name` in a `folder`, and return the name."""
    with atomic_write(folder / name) as temporary:
        write_hdus(hdu, temporary)
    return name


def psf_hdu(images: Array, oversampling: float, shape: tuple[int, int]) -> Any:
    """A PSF that is a polynomial of images: a plain image if it is constant, else as PSFEx's."""
    if len(images) == 1:
        return fits.PrimaryHDU(images[0], fits.Header({"OVERSAMP": oversampling}))
    degree = round((np.sqrt(8 * len(images) + 1) - 3) / 2)
    # PSFEx orders its terms with the power of x varying fastest.
    order = np.lexsort(powers(degree).T)
    dim = f"({images.shape[2]},{images.shape[1]},{len(images)})"
    column = fits.Column("PSF_MASK", f"{images.size}E", dim=dim, array=images[None, order])
    hdu = fits.BinTableHDU.from_columns([column], name="PSF_DATA")
    cards: dict[str, Any] = {"POLNAXIS": 2, "POLNGRP": 1, "POLDEG1": degree}
    for axis, (name, side) in enumerate(zip("XY", shape[::-1], strict=True), 1):
        cards |= {f"POLGRP{axis}": 1, f"POLNAME{axis}": f"{name}_IMAGE"}
        cards |= {f"POLZERO{axis}": (side + 1) / 2, f"POLSCAL{axis}": side / 2}
    cards |= {"PSF_SAMP": 1 / oversampling, "PSFNAXIS": 3}
    cards |= {f"PSFAXIS{axis}": side for axis, side in enumerate(images.shape[::-1], 1)}
    hdu.header.update(cards)
    return hdu


def wcs_hdu(placement: Placement) -> Any:
    """A header with the placement as a tangent plane, with SIP terms if it needs them."""
    pixels = lattice(placement.shape)
    placed = Placement.through(placement.shape, pixels, placement.to_sky(pixels), placement.middle)
    half = np.array(placed.shape[::-1]) / 2
    suffix = "-SIP" * (placed.degree > 1)
    cards: dict[str, Any] = {"CTYPE1": f"RA---TAN{suffix}", "CTYPE2": f"DEC--TAN{suffix}"}
    cards |= {"RADESYS": "ICRS", "CUNIT1": "deg", "CUNIT2": "deg"}
    matrix = placed.jacobian * [[-1], [1]] / 3600
    for i in range(2):
        cards |= {f"CRVAL{i + 1}": placed.centre[i], f"CRPIX{i + 1}": half[i] + 0.5}
        cards |= {f"CD{i + 1}_{j + 1}": matrix[i, j] for j in range(2)}
    if suffix:
        cards |= {"A_ORDER": placed.degree, "B_ORDER": placed.degree}
        in_pixels = placed.coefficients @ np.linalg.inv(placed.jacobian).T
        for (p, q), terms in zip(powers(placed.degree)[3:], in_pixels[3:], strict=True):
            a, b = terms / half[0] ** p / half[1] ** q
            cards |= {f"A_{p}_{q}": a, f"B_{p}_{q}": b}
    return fits.PrimaryHDU(header=fits.Header(cards))
