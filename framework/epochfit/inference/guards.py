"""The last guards, which flag a wrong result without knowing its cause."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from epochfit.arrays import Array
from epochfit.flags import Flag
from epochfit.inference.thresholds import THRESHOLDS
from epochfit.interfaces.stack import Stack
from epochfit.render.pixels import aperture_sums


@dataclass(frozen=True, eq=False)
class Appearance:
    """One fitted member on its stamps. Images are float32 (exposure, pixel)."""

    stack: Stack
    """Seen from the member's listed position."""
    band: Array
    """(exposure,): numbers the bands."""
    light: Array
    residual: Array
    flux: Array
    """(exposure,): the model's total, in nJy."""
    offset: Array
    """(2,): arcsec from the listed position to the fitted one."""
    position_sigma: float
    """Arcsec: the deviation of that offset's prior."""
    reach: float
    """Arcsec: how far its light stands above the noise."""


def pixel_guards(seen: Appearance) -> set[Flag]:
    """What simple sums of the pixels say against a fit."""
    stack = seen.stack
    images = np.stack([seen.light, seen.residual], axis=1)
    gain = np.exp(stack.psfs.geometry[:, 0])

    def aperture(offset: Array, widths: Array) -> tuple[Array, Array]:
        """The model at the stated zero point, and the data, in deviations of each band."""
        centres = stack.origin + stack.to_pixels @ offset
        light, residual, weight = aperture_sums(images, stack.weights, centres, widths).T
        error = np.sqrt(np.bincount(seen.band, weight)) + 1e-100
        model, data = (np.bincount(seen.band, sums) for sums in (light / gain, light + residual))
        return model / error, data / error

    def disagrees(model: Array, data: Array) -> Array:
        return np.abs(data - model) > np.maximum(
            THRESHOLDS.guard_significance, THRESHOLDS.gross * np.fmax(*np.abs([model, data]))
        )

    widths, pixel = stack.psfs.widths, np.sqrt(stack.pixel_area)
    model, data = aperture(np.zeros(2), widths)
    centred = np.linalg.norm(aperture(seen.offset, widths)[0])
    wrong_here = disagrees(model, data)
    on_stamp = np.einsum("ep,ep->e", seen.light, stack.region.reshape(seen.light.shape)) / gain
    shared = np.linalg.norm(model) / max(float(centred), 1e-100)
    least_shared, deviations = THRESHOLDS.left_its_place
    unlikely = np.hypot(*seen.offset) > deviations * seen.position_sigma
    strayed = unlikely and shared < least_shared
    deserted = (
        shared < THRESHOLDS.gross
        and (
            data - model > np.maximum(THRESHOLDS.guard_significance, THRESHOLDS.flank_error * model)
        ).any()
    )
    found = {
        # A model that must be positive flees from a negative source, and so never feels it.
        Flag.PRIOR_EDGE: (wrong_here & (data < 0)).any(),
        Flag.APERTURE_MISMATCH: wrong_here.any()
        or disagrees(*aperture(seen.offset, np.maximum(seen.reach / 2 / pixel, widths))).any(),
        Flag.OTHER_LIGHT: centred > THRESHOLDS.guard_significance and (strayed or deserted),
        Flag.OFF_STAMP: np.abs(on_stamp).sum() < THRESHOLDS.gross * np.abs(seen.flux).sum(),
    }
    return {flag for flag, raised in found.items() if raised}


def has_bad_chi2(chi2: float, pixels: int, simpler: Iterable[float]) -> bool:
    """Whether a χ² is absurd, or clearly worse than that of any `simpler` model."""
    least, (margin, share) = min(simpler, default=np.inf), THRESHOLDS.chi2_margin
    allowed = least + margin + share * max(least - pixels, 0.0)
    return not chi2 < min(THRESHOLDS.absurd_chi2 * pixels, allowed)
