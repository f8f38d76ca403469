"""Checks of the noise map, and of a given sky, against the blank pixels."""

import numpy as np

from epochfit.plugin import Array, InputError
from epochfit_plugins.estimators.correlation import difference_variance

MIN_PIXELS = 200
SCATTER_TOLERANCE = 0.15
CORRELATION_TOLERANCE = 0.1
# In units of a pixel's noise. A sky that is too high by the first lowers a star's flux by about
# three deviations. Wings can lift a whole cut-out, so the second is for a sky that was left in.
BELOW_SKY, ABOVE_SKY = 0.5, 10.0
_SIGNIFICANCE = 4  # sigma, beyond each tolerance


def noise_warnings(residuals: Array, weights: Array, blank: Array, kind: str) -> list[str]:
    """Warnings, if the `blank` pixels' noise is not white, or not what the `kind` of map says.

    Differences along both axes are used, so that wings and spikes do not count as noise.
    """
    scaled = residuals * np.sqrt(weights)
    near, count = difference_variance(scaled, blank, 1)
    far, far_count = difference_variance(scaled, blank, 3)
    if min(count, far_count) < MIN_PIXELS:
        return []
    slack = _SIGNIFICANCE / np.sqrt(min(count, far_count))
    warnings = []
    scatter = np.sqrt(far)
    if not abs(np.log(max(scatter, 1e-300))) < SCATTER_TOLERANCE + slack:
        warnings.append(
            f"the sky's scatter is {scatter:.3g} times what the {kind} map says, so the errors "
            f"will be wrong. Is it really a {kind}, in the image's units? (A weight is "
            "1 / variance.)"
        )
    if far and (correlation := 1 - np.sqrt(near / far)) > CORRELATION_TOLERANCE + slack:
        warnings.append(
            f"the noise is correlated ({correlation:.2f} between neighbouring pixels), as in a "
            "resampled image, so the errors will be too small. Give its correlation function as "
            "noise_correlation, or fit the original exposures."
        )
    return warnings


def sky_warnings(residuals: Array, noise: float, blank: Array, error: float) -> list[str]:
    """A warning, if the `blank` pixels lie further from the sky than its rms `error` allows."""
    if blank.sum() < MIN_PIXELS:
        return []
    level = float(np.median(residuals[blank]))
    slack = _SIGNIFICANCE * (error + noise / np.sqrt(blank.sum()))
    if -BELOW_SKY * noise - slack < level < ABOVE_SKY * noise + slack:
        return []
    return [
        f"blank pixels lie {level:+.3g} from the given sky, which is {abs(level) / noise:.2g} "
        "times their noise, so fluxes will be wrong. Unless a galaxy fills the image, correct the "
        "sky or leave it out."
    ]


def given_correlation(image: Array) -> Array:
    """A user's image of the correlation function, checked and scaled to 1 at its middle."""
    ny, nx = image.shape
    if not (ny % 2 and nx % 2 and np.isfinite(image).all()):
        raise InputError(
            "a correlation function must be finite, with an odd number of rows and columns."
        )
    if not image[ny // 2, nx // 2] >= np.abs(image).max() > 0:
        raise InputError("a correlation function must be largest at its middle, the lag of zero.")
    side = max(ny, nx)
    image = np.pad(image, [((side - ny) // 2,) * 2, ((side - nx) // 2,) * 2])
    if np.abs(image - image[::-1, ::-1]).max() > 0.05 * image.max() or not image.sum() > 0:
        raise InputError(
            "a correlation function must have a positive sum, and survive a half turn."
        )
    return (image + image[::-1, ::-1]) / (2 * image.max())
