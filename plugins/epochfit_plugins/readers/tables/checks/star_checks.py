"""Checks of an exposure's PSF against its bright stars.

Which sources are stars is not known. But no source is sharper than a star, and only stars share
one size and shape.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from epochfit.estimation import FWHM_PER_SIGMA, Star
from epochfit.plugin import Array, PsfImage
from epochfit_plugins.readers.images.image import ImageExposure
from epochfit_plugins.readers.psf.psf_checks import fwhm
from epochfit_plugins.readers.tables.checks.patches import Patch, Peaks

BRIGHT = 20  # sigma, at which a size is good to about 7%
MAX_CANDIDATES, MAX_FITTED = 40, 8
MIN_STARS = 3
# Five times the PSF calibration's default errors in size, and eight times those in shape.
SIZE_TOLERANCE, SHAPE_TOLERANCE = 0.05, 0.04
# Stars of one field agree this well in ln size, g1 and g2. Three galaxies hardly ever do.
AGREEMENT = 0.02
# The rms of a fit's residual, beyond the noise, over that of the star. A survey's own PSF models
# leave 0.01 to 0.03, a Gaussian for a Moffat 0.05, and blends and cosmic rays over 0.15.
MISFIT, NO_STAR = 0.045, 0.15
PRECISE = 0.006  # the error in ln size of a star so bright that noise cannot hide that misfit
_SIGNIFICANCE = 4  # sigma
_MAX_RADIUS = 20  # pixels
_FREE = 1e4  # sigma: the prior on the sky under a star
_TURNS: dict[str, Callable[[Array], Array]] = {
    "flipped in x": np.fliplr,
    "flipped in y": np.flipud,
    "transposed": np.transpose,
    "turned by 180°": np.flip,
    "turned by np.rot90": np.rot90,
    "turned by np.rot90(psf, -1)": lambda samples: np.rot90(samples, -1),
    "transposed and turned by 180°": lambda samples: np.flip(samples.T),
}


@dataclass(frozen=True)
class _Stamp:
    """The pixels about a peak."""

    place: Array
    values: Array
    """(side, side), about the nearest pixel, in units of the usual noise."""
    variances: Array
    """Infinite at the pixels that are not to be fitted."""
    sharpness: float
    """The share of the light that lies in the core."""


@dataclass(frozen=True)
class _Fit:
    """A source as a distorted PSF."""

    stamp: _Stamp
    distortion: Array
    """ln size, g1 and g2."""
    error: float
    """Of ln size. Those of g1 and g2 are no larger."""
    misfit: float
    """As `MISFIT`, less what noise could explain."""


def star_warning(
    exposure: ImageExposure, patches: list[Patch], peaks: Peaks, listed: Array, width: float
) -> str | None:
    """A warning, if the stars are unlike the PSF, whose FWHM is `width`.

    `listed` (n, 2) are pixels at which there is known to be a source.
    """
    bright = peaks.places[peaks.heights > BRIGHT][:MAX_CANDIDATES]
    stamps = [stamp for place in bright if (stamp := _stamp(patches, place, width))]
    stamps = sorted(stamps, key=lambda stamp: -stamp.sharpness)[:MAX_FITTED]
    if not stamps:
        return None
    psfs = exposure.psf.at(np.array([stamp.place for stamp in stamps]))
    tolerances = _tolerances(exposure)
    fits: list[tuple[_Fit, PsfImage]] = []
    for stamp, psf in zip(stamps, psfs, strict=True):
        if (fit := _fit(stamp, psf, distorted=True)) is None:
            continue
        fits.append((fit, psf))
        if sum(_matches(fit, tolerances) and fit.error < PRECISE for fit, _ in fits) >= 2:
            return None
    matching = sum(_matches(fit, tolerances) for fit, _ in fits)
    if fits and not matching:
        best, psf = min(fits, key=lambda pair: pair[0].error)
        if turn := _better_turn(best.stamp, psf):
            return (
                f"the star at ({best.stamp.place[0]:.0f}, {best.stamp.place[1]:.0f}) fits the PSF "
                f"far better when that is {turn}. A PSF image lies along the exposure's pixel axes."
            )
    starlike = [fit for fit, _ in fits if fit.misfit < NO_STAR]
    stars = _stars(starlike) or _sharper(starlike, listed, width, tolerances[0])
    return (len(stars) > matching and _difference(stars, tolerances)) or _profile_warning(stars)


def _tolerances(exposure: ImageExposure) -> Array:
    """In ln size, g1 and g2. They are wider if the table admits to a poor PSF."""
    size, shape = (exposure.info.columns.get(f"psf_{name}_err", 0) for name in ("size", "shape"))
    return np.maximum([SIZE_TOLERANCE, *[SHAPE_TOLERANCE] * 2], 3 * np.array([size, shape, shape]))


def _matches(fit: _Fit, tolerances: Array) -> bool:
    """Whether a source is clearly like the PSF."""
    return fit.misfit < MISFIT and bool((np.abs(fit.distortion) + fit.error < tolerances).all())


def _stars(fits: list[_Fit]) -> list[_Fit]:
    """The sources that share one size and shape, if none is clearly sharper than they are."""
    precise = [fit for fit in fits if fit.error < AGREEMENT]
    for first in sorted(precise, key=lambda fit: fit.distortion[0])[:2]:
        alike = [
            fit
            for fit in precise
            if np.abs(fit.distortion - first.distortion).max()
            < AGREEMENT + 2 * math.hypot(fit.error, first.error)
        ]
        least = first.distortion[0] - SIZE_TOLERANCE
        sharper = any(fit.distortion[0] + 3 * fit.error < least for fit in fits)
        # What is sharper than sources that are already too sharp is a cosmic ray.
        if len(alike) >= MIN_STARS and (least < -SIZE_TOLERANCE or not sharper):
            return alike
    return []


def _sharper(fits: list[_Fit], listed: Array, width: float, tolerance: float) -> list[_Fit]:
    """The listed sources that are clearly sharper than the PSF."""
    return [
        fit
        for fit in fits
        if fit.distortion[0] + _SIGNIFICANCE * fit.error < -tolerance
        and (np.hypot(*(listed - fit.stamp.place).T) < width).any()
    ]


def _difference(stars: list[_Fit], tolerances: Array) -> str | None:
    distortion = np.median([star.distortion for star in stars], axis=0)
    error = np.median([star.error for star in stars]) / math.sqrt(len(stars))
    differs = np.abs(distortion) > tolerances + 2 * error
    subject = _subject(stars)
    if differs[0]:
        return (
            f"{subject} are {math.exp(distortion[0]):.2f} times as wide as the PSF. If they are "
            "stars, fluxes and sizes will be wrong. Check that the PSF is this exposure's, and its "
            "psf_oversampling and psf_pixel_response."
        )
    if differs.any():
        return (
            f"{subject} differ in shape from the PSF, by g1 = {distortion[1]:+.2f} and g2 = "
            f"{distortion[2]:+.2f}. If they are stars, shapes will be wrong. Check that the PSF is "
            "this exposure's, and lies along its pixel axes."
        )
    return None


def _profile_warning(stars: list[_Fit]) -> str | None:
    misfits = [star.misfit for star in stars if star.error < PRECISE]
    if len(misfits) < 2 or min(misfits) < MISFIT:
        return None
    return (
        f"{_subject(stars)} have the PSF's width, but differ from its profile by "
        f"{min(misfits):.0%}. If they are stars, fluxes will be wrong. Make the PSF from this "
        "exposure's stars."
    )


def _subject(stars: list[_Fit]) -> str:
    x, y = stars[0].stamp.place
    return f"the sharpest bright sources, such as that at ({x:.0f}, {y:.0f}),"


def _better_turn(stamp: _Stamp, psf: PsfImage) -> str | None:
    """The flip or turn that makes the PSF fit a source, if it does not fit as it is."""
    given = _fit(stamp, psf, distorted=False)
    if given is None or given.misfit < MISFIT:
        return None
    misfits = {}
    for name, turn in _TURNS.items():
        turned = turn(psf.samples)
        if turned.shape == psf.samples.shape:
            change = np.linalg.norm(turned - psf.samples) / np.linalg.norm(turned)
            if change < given.misfit / 2:
                continue
        if fit := _fit(stamp, PsfImage(turned, psf.oversampling), distorted=False):
            misfits[name] = fit.misfit
    best = min(misfits, key=misfits.__getitem__, default=None)
    return best if best and misfits[best] < min(given.misfit / 4, MISFIT / 2) else None


def _stamp(patches: list[Patch], place: Array, width: float) -> _Stamp | None:
    """None if the peak is at an edge, or its core has a bad pixel."""
    radius = min(math.ceil(1.5 * width) + 1, _MAX_RADIUS)
    patch = next((patch for patch in patches if patch.holds(place[None], radius + 1)[0]), None)
    if patch is None:
        return None
    x, y = np.rint(place - patch.corner).astype(int)
    box = np.s_[y - radius : y + radius + 1, x - radius : x + radius + 1]
    values, weights = patch.values[box].astype(float), patch.weights[box].astype(float)
    offsets = np.mgrid[box][::-1] + (patch.corner - place)[:, None, None]
    distance = np.hypot(*offsets)
    used = (weights > 0) & (distance <= radius)
    if not used[distance < max(width / 2, 1.5)].all():
        return None
    core, whole = (np.sum(values * np.exp(-((distance / s) ** 2))) for s in (width / 2, width))
    if whole <= 0:
        return None
    unit = np.median(weights[used])
    variances = np.divide(unit, weights, out=np.full_like(weights, np.inf), where=used)
    return _Stamp(place, values * np.sqrt(unit), variances, core / whole)


def _fit(stamp: _Stamp, psf: PsfImage, *, distorted: bool) -> _Fit | None:
    """Fit a flux, a sky and a shift, and perhaps a size and shears. None if that fails."""
    if not (np.isfinite(psf.samples).all() and psf.samples.sum() > 0):
        return None
    samples, width = psf.samples / psf.samples.sum(), fwhm(psf)
    centre, size = np.rint(stamp.place), 0.0
    offsets = (stamp.place - centre)[None]
    star = Star(centre, stamp.values, stamp.variances, offsets, 0.0, width / FWHM_PER_SIGMA, _FREE)
    for _ in range(15):
        before = star.pixel
        # A PSF is dilated by taking its samples to lie further apart.
        star.fit(PsfImage(samples, psf.oversampling / math.exp(size)))
        if not star.fluxes[0] > 0 or np.abs(star.offsets).max() > width or abs(size) > 2:
            return None
        normal, projection = star.constraints(star.distortions)
        covariance = np.linalg.pinv(normal, hermitian=True) * distorted
        step = covariance @ projection
        size += np.clip(step[0], -0.3, 0.3)
        if max(abs(step[0]), np.abs(star.pixel - before).max() / width) < 0.003:
            # The shears are small for any star, so are taken to first order.
            residuals = star.residuals - star.fluxes[0] * np.tensordot(step, star.distortions, 1)
            count = np.isfinite(stamp.variances).sum() - (7 if distorted else 4)
            excess = np.sum(residuals**2 / stamp.variances) - count - 3 * math.sqrt(2 * abs(count))
            misfit = math.sqrt(max(excess, 0) / np.sum(star.light**2 / stamp.variances))
            return _Fit(stamp, np.r_[size, step[1:]], math.sqrt(covariance[0, 0]), misfit)
    return None
