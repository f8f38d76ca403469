"""Checks of the noise map against the blank sky."""

import numpy as np

from epochfit.plugin import Array

MIN_PIXELS = 200
SCATTER_TOLERANCE = 0.15
CORRELATION_TOLERANCE = 0.1
_SIGNIFICANCE = 4  # sigma, beyond each tolerance


def noise_doubts(residuals: Array, weights: Array, blank: Array, kind: str) -> list[str]:
    """Warnings, if the `blank` pixels' noise is not white, or not what the `kind` of map says.

    Differences between pixels are used, so that the wings of sources do not count as noise.
    """
    scaled = residuals * np.sqrt(weights)
    near, count = _half_variance(scaled, blank, 1)
    far, far_count = _half_variance(scaled, blank, 3)
    if min(count, far_count) < MIN_PIXELS:
        return []
    slack = _SIGNIFICANCE / np.sqrt(min(count, far_count))
    doubts = []
    scatter = np.sqrt(far)
    if not abs(np.log(max(scatter, 1e-300))) < SCATTER_TOLERANCE + slack:
        doubts.append(
            f"the sky's scatter is {scatter:.3g} times what the {kind} map says, so the errors "
            f"will be wrong. Is it really a {kind}, in the image's units? (A weight is "
            "1 / variance.)"
        )
    if far and (correlation := 1 - near / far) > CORRELATION_TOLERANCE + slack:
        doubts.append(
            f"the noise is correlated ({correlation:.2f} between neighbouring pixels), as in a "
            "resampled image, so the errors will be too small. Fit the original exposures."
        )
    return doubts


def _half_variance(values: Array, used: Array, lag: int) -> tuple[float, int]:
    """Half the mean square difference at `lag` pixels along both axes, and the pairs counted."""
    squares = np.concatenate(
        [
            (v[lag:] - v[:-lag])[u[lag:] & u[:-lag]] ** 2
            for v, u in ((values, used), (values.T, used.T))
        ]
    )
    if not len(squares):
        return 0.0, 0
    # Hot pixels aside: the cut is at five sigma.
    kept = squares[squares <= 25 * squares.mean()]
    return float(kept.mean() / 2) if len(kept) else np.inf, len(squares)
