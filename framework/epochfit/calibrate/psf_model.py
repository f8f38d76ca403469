"""Runs any PSF estimator on a frame's stars, and puts its answer in the form that is stored."""

from dataclasses import replace

import numpy as np

from epochfit.arrays import Array
from epochfit.calibrate.pixels import Unusable
from epochfit.estimation.polynomials import lattice, monomials, to_unit
from epochfit.interfaces.estimators import PsfEstimate, PsfEstimator, PsfStars
from epochfit.interfaces.psf_image import PsfImage
from epochfit_registry import InputError

NO_PSF = "psf"
FOLDS = 3


def estimate_psf(estimator: PsfEstimator, stars: PsfStars) -> PsfEstimate:
    """With images of unit sum, and with the `held_out` ones."""
    try:
        estimate = estimator.estimate(stars)
        held_out = estimate.held_out or _cross_validated(estimator, stars, estimate)
    except InputError as error:
        raise Unusable(f"its PSF cannot be measured ({error})", NO_PSF) from None
    return replace(
        estimate,
        at=lambda pixel: of_unit_sum(estimate.at(pixel)),
        held_out=[of_unit_sum(psf) for psf in held_out],
    )


def _cross_validated(
    estimator: PsfEstimator, stars: PsfStars, estimate: PsfEstimate
) -> list[PsfImage]:
    """The PSF at each star from a fit without it; or from the whole fit, if stars are too few."""
    fits = []
    for fold in range(min(FOLDS, len(stars.stamps))):
        rest = [stamp for i, stamp in enumerate(stars.stamps) if i % FOLDS != fold]
        fits.append(estimator.estimate(replace(stars, stamps=rest)) if rest[1:] else estimate)
    return [
        fits[i % FOLDS].at(stamp.centre + stamp.offsets[0]) for i, stamp in enumerate(stars.stamps)
    ]


def as_polynomial(estimate: PsfEstimate, shape: tuple[int, int]) -> tuple[Array, float]:
    """The images (term, side, side) that multiply the `monomials` of a frame's unit coordinates,
    and their oversampling."""
    pixels = lattice(shape, estimate.order + 2)
    psfs = [estimate.at(pixel) for pixel in pixels]
    inverse = np.linalg.pinv(monomials(to_unit(pixels, shape), estimate.order))
    return np.tensordot(inverse, [psf.samples for psf in psfs], 1), float(psfs[0].oversampling)


def of_unit_sum(psf: PsfImage) -> PsfImage:
    total = psf.samples.sum()
    if not 0 < total < np.inf:
        raise Unusable("its PSF is not usable", NO_PSF)
    return PsfImage(psf.samples / total, psf.oversampling)
