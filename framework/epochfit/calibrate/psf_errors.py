"""The errors of each frame's PSF: the formal ones, and what held-out stars show beyond them."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from epochfit.arrays import Array
from epochfit.calibrate.measurement import Measurement
from epochfit.estimation.scatter import measure_scatter, scatter_by_frame

DEFAULT_SIZE, DEFAULT_SHAPE = 0.01, 0.005  # as in the `psf` calibration
DEFAULT_DETAIL = 0.005
# Each mode costs the fit an image, so only those of this share of the first's variance are kept.
MAX_MODES, LEAST_MODE = 3, 0.3


@dataclass(frozen=True, eq=False)
class PsfErrors:
    size: float
    shape: float
    basis: Array
    """(mode, side, side): independent changes of one sigma, sampled as the `details` are."""


def psf_errors(measured: Mapping[int, Measurement]) -> dict[int, PsfErrors]:
    """By each frame's number. The excess is pooled, apart for measured and for given PSFs, and
    apart for any frame on which it is much larger."""
    errors = {}
    for given in (False, True):
        pool = {n: m for n, m in measured.items() if given == (m.psf_stars == 0)}
        if not pool:
            continue
        residuals = np.concatenate([m.residuals for m in pool.values()])
        formal = np.concatenate(
            [m.residual_variances + m.psf_errors.diagonal()[3:] for m in pool.values()]
        )
        frames = np.repeat(np.arange(len(pool)), [len(m.residuals) for m in pool.values()])
        sizes, shapes = (
            scatter_by_frame(residuals[:, axes], formal[:, axes], frames, default)
            for axes, default in (([0], DEFAULT_SIZE), ([1, 2], DEFAULT_SHAPE))
        )
        size, shape = (
            shared.floor**2 + np.pad(extra, (0, len(pool) - len(extra)))
            for shared, extra in (sizes, shapes)
        )
        rough = (sizes[1] + shapes[1] > 0)[frames]
        usual = _excess_covariance(residuals[~rough, 3:], formal[~rough, 3:])
        for i, (number, own) in enumerate(pool.items()):
            rows = rough & (frames == i)
            excess = usual + _excess_covariance(residuals[rows, 3:], formal[rows, 3:])
            variances, directions = np.linalg.eigh(own.psf_errors[6:, 6:] + excess)
            kept = np.flatnonzero(variances > max(LEAST_MODE * variances[-1], 0))[::-1][:MAX_MODES]
            modes = (directions[:, kept] * np.sqrt(variances[kept])).T
            errors[number] = PsfErrors(
                float(np.sqrt(own.psf_errors[3, 3] + size[i])),
                float(np.sqrt(own.psf_errors.diagonal()[4:6].mean() + shape[i])),
                np.tensordot(modes, own.details, 1),
            )
    return errors


def _excess_covariance(residuals: Array, formal: Array) -> Array:
    """Along each of the residuals' principal components, their scatter beyond the `formal`."""
    if len(residuals) < residuals.shape[1]:
        return np.zeros((residuals.shape[1],) * 2)
    # Bright stars count most, but no one of them much.
    weights = 1 / (formal.mean(axis=1) + (residuals**2).mean(axis=1) + DEFAULT_DETAIL**2)
    directions = np.linalg.eigh(residuals.T * weights @ residuals)[1]
    floors = [
        measure_scatter(residuals @ axis, formal @ axis**2, DEFAULT_DETAIL).floor
        for axis in directions.T
    ]
    return directions * np.square(floors) @ directions.T
