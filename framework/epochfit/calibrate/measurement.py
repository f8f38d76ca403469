"""The second look at a frame: its PSF, its stars' fluxes and positions, its gain and artefacts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import sep

from epochfit.arrays import Array
from epochfit.calibrate.artefacts import find_artefacts
from epochfit.calibrate.extraction import Extraction
from epochfit.calibrate.pixels import Unusable, cut_stamps, read_pixels
from epochfit.calibrate.psf_model import NO_PSF, as_polynomial, estimate_psf, of_unit_sum
from epochfit.calibrate.selection import Selection, given_psfs
from epochfit.estimation.drawing import draw_images
from epochfit.estimation.filters import corner_differences
from epochfit.estimation.profiles import Profile, ProfileEstimate
from epochfit.estimation.stars import SKY_ERROR, Star
from epochfit.interfaces.estimators import PsfEstimator, PsfStars
from epochfit.interfaces.reader import Frame, PsfImage

FEWEST_STARS = 2  # One detection alone cannot be told from a galaxy.
GALAXY_SIZE, GALAXY_MASK = 1.3, 3.0  # A neighbour this much larger than a star is masked to 3σ.
GAIN_STARS = 30
UNLIKE_STARS = 0.06
OWN_RIM = 2e-4  # of a star's peak: what its own wings may put on its stamp's rim


@dataclass(frozen=True, eq=False)
class Measurement:
    """Of one frame, in its own pixels and units."""

    detections: Array
    """(star,): the number of each among the frame's detections."""
    values: Array
    """(star, 3): ln flux, x and y."""
    variances: Array
    """(star, 3)."""
    residuals: Array
    """(star, 12): ln size, two shears and the `details`, less those of a PSF fitted without it."""
    residual_variances: Array
    psf: Array
    """(term, ny, nx): from `as_polynomial`; of a PSF that was given, its image at the middle."""
    oversampling: float
    psf_stars: int
    """How many stars the PSF was fitted to; 0 if it was given."""
    psf_errors: Array
    """As `ProfileEstimate.errors`."""
    details: Array
    """As `Profile.details`, and sampled `details_oversampling` times a pixel."""
    details_oversampling: float
    width: float
    """The PSF's σ."""
    gain: float
    """NaN unless it was measured."""
    masked: Array
    """(n, 2): the (row, column) of each pixel with an artefact."""


def measure(
    frame: Frame,
    extraction: Extraction,
    selection: Selection,
    listed: Array,
    refit: bool,
    estimator: PsfEstimator,
) -> Measurement:
    """`listed` (n, 2) are the pixels of the user's sources, which are never taken for trails.

    With `refit`, a PSF that was given is measured again, if there are stars enough.
    """
    values, variances = read_pixels(frame, extraction.levels)
    lacking = "psf" in frame.gaps
    if selection.locus is None:
        raise Unusable("it has no stars for a PSF" if lacking else "its PSF is not usable", NO_PSF)
    profile = Profile.like(selection.locus)
    gain = _sky_gain(frame, extraction)
    stars = _cut_stars(frame, values, variances, extraction, selection, profile.half, gain)
    if lacking and len(stars) < FEWEST_STARS:
        raise Unusable(f"a PSF needs {FEWEST_STARS} stars, and it has {len(stars)}", NO_PSF)
    errors, count = np.zeros((15, 15)), 0
    if lacking or (refit and len(stars) >= FEWEST_STARS):
        fitted = stars[: estimator.stars]
        estimate = estimate_psf(estimator, PsfStars(fitted, frame.shape, selection.locus))
        if isinstance(estimate, ProfileEstimate):
            profile, errors = estimate.profile, estimate.errors
        images, oversampling = as_polynomial(estimate, frame.shape)
        count, psfs = int(np.sum(estimate.used)), [estimate.at(star.pixel) for star in stars]
        others = [*(estimate.held_out or ()), *psfs[len(fitted) :]]
    else:
        pixels = np.array([np.array(frame.shape[::-1]) / 2, *(star.pixel for star in stars)])
        middle, *others = map(of_unit_sum, given_psfs(frame, pixels))
        images, oversampling, psfs = middle.samples[None], middle.oversampling, others
    for star, psf in zip(stars, psfs, strict=True):
        # The estimator may have fitted the star and its neighbours already.
        for _ in range(0 if star.fluxes.any() else 3):
            star.fit(psf, search=True)
    if "noise" in frame.gaps and not np.isfinite(frame.exposure.info.gain):
        gain = _star_gain(stars, gain, extraction)
        for star in stars:
            star.photons = np.nan_to_num(extraction.correlation / gain, nan=star.photons)
    else:
        gain = np.nan
    rows = [_measure_star(frame, *pair, profile) for pair in zip(stars, others, strict=True)]
    table = np.reshape(rows, (len(stars), 30))
    kept = np.isfinite(table).all(axis=1)
    if count and not errors.any():
        # With no formal errors, each term is as well known as a mean over its share of the stars.
        precision = (1 / table[: estimator.stars][kept[: estimator.stars], 18:]).sum(axis=0)
        errors[3:, 3:] = np.diag(len(images) / np.maximum(precision, 1))
    if lacking:
        _refuse_galaxies(table[kept, 6:9], table[kept, 18:21])
    masked = np.zeros((0, 2), int)
    if "mask" not in frame.cells:
        photons = max((star.photons for star in stars), default=0.0) / extraction.correlation
        psf = PsfImage(images[0], oversampling)
        masked = find_artefacts(values, variances, photons, psf, extraction, selection, listed)
    return Measurement(
        detections=selection.stars[kept],
        values=table[kept, :3],
        variances=table[kept, 3:6],
        residuals=table[kept, 6:18],
        residual_variances=table[kept, 18:],
        psf=images.astype(np.float32),
        oversampling=oversampling,
        psf_stars=count,
        psf_errors=errors,
        details=profile.details,
        details_oversampling=profile.oversampling,
        width=float(np.exp(profile.parameters[0])),
        # Resampling spreads each photon, which lowers a pixel's variance and not that of a sum.
        gain=gain / extraction.correlation,
        masked=masked,
    )


def _refuse_galaxies(residuals: Array, variances: Array) -> None:
    """Stars agree in size and shears with a PSF that was fitted without them."""
    excess = (residuals**2 - 3 * variances).sum(axis=1)
    if len(excess) < FEWEST_STARS or np.median(excess) > UNLIKE_STARS**2:
        raise Unusable("its smallest sources differ too much to be stars", NO_PSF)


def _cut_stars(
    frame: Frame,
    values: Array,
    variances: Array,
    extraction: Extraction,
    selection: Selection,
    half: int,
    gain: float,
) -> list[Star]:
    assert selection.locus is not None
    detections, width = extraction.detections, float(np.exp(selection.locus[0]))
    galaxies = detections[detections.shapes[:, 0] > selection.locus[0] + np.log(GALAXY_SIZE)]
    covered, (xx, xy, yy) = np.zeros(frame.shape, bool), galaxies.moments.T
    mean, split = (xx + yy) / 2, np.hypot((xx - yy) / 2, xy)
    # A bright galaxy's wings reach further.
    reach = GALAXY_MASK * np.maximum(galaxies.snr / 20, 1) ** 0.2
    axes = reach * np.sqrt([mean + split, mean - split])
    angles = np.arctan2(2 * xy, xx - yy).clip(-3.14159, 3.14159) / 2
    sep.mask_ellipse(covered, *galaxies.pixels.T, *axes, angles)
    pixels = detections.pixels[selection.stars]
    centres = np.rint(pixels).astype(int)
    stamps, noise = cut_stamps(values, centres, half), cut_stamps(variances, centres, half, np.inf)
    outside = np.hypot(*np.mgrid[-half : half + 1, -half : half + 1]) > 2.5 * width
    noise[cut_stamps(covered, centres, half, False) & outside] = np.inf
    if not np.isfinite(gain):
        # Without a gain, a noise map holds the stars' own noise. A measured one does not, and the
        # sky's variance is then taken as that of a level of 50σ.
        gain = 50 / extraction.noise if "noise" in frame.gaps else np.inf
    halos, factor = [_halo(stamp, extraction) for stamp in stamps], extraction.correlation
    sky_error = max(extraction.sky_error, SKY_ERROR * extraction.noise)
    each = zip(centres, np.nan_to_num(stamps.astype(float)), noise, pixels, halos, strict=True)
    # What lies under every star is a crowd's light, which is smooth.
    usual = float(np.median(halos or [0.0]))
    return [
        Star(
            centre,
            stamp,
            factor * variance.astype(float),
            (pixel - centre)[None],
            factor / gain,
            width,
            max(sky_error, 2 * halo),
            max(halo - usual, 0.0),
        )
        for centre, stamp, variance, pixel, halo in each
    ]


def _halo(stamp: Array, extraction: Extraction) -> float:
    """The level of any galaxy's light around a star, which would pass for the PSF's wings."""
    half = len(stamp) // 2
    rim = stamp[(np.hypot(*np.indices(stamp.shape) - half) >= half) & np.isfinite(stamp)]
    if not len(rim):
        return 0.0
    unseen = 2 * extraction.noise * np.sqrt(extraction.correlation / len(rim))
    return float(max(np.median(rim) - OWN_RIM * np.nanmax(stamp) - unseen, 0.0))


def _measure_star(frame: Frame, star: Star, held_out: PsfImage, profile: Profile) -> Array:
    """A row of `values`, `variances`, `residuals` and `residual_variances`; NaN if it is lost."""
    if not star.fluxes[0] > 0 or np.abs(star.offsets[0]).max() > 1 + star.width:
        return np.full(30, np.nan)
    star.forget()
    variances = (
        np.linalg.inv(star.normal_equations()[0]).diagonal()[:3] * max(star.misfit, 1) ** 0.5
    )
    flux = star.fluxes[0] * frame.areas(star.pixel[None])[0]
    values = [np.log(flux), *star.pixel]
    star.take(held_out)
    details = draw_images(profile.details, profile.oversampling, star.half, star.offsets[0])
    normal, projection = star.constraints(np.concatenate([star.distortions, details]))
    normal += np.eye(len(normal))
    star.forget()
    # Size and shears are measured with the details held, as the fit will meet them.
    simple, full = np.linalg.inv(normal[:3, :3]), np.linalg.inv(normal)
    residuals = [*simple @ projection[:3], *(full @ projection)[3:]]
    return np.r_[values, variances, residuals, simple.diagonal(), full.diagonal()[3:]]


def _sky_gain(frame: Frame, extraction: Extraction) -> float:
    """The frame's own gain; or the one that makes its noise that of its sky, if that is left in."""
    gain, sky = frame.exposure.info.gain, extraction.sky
    if np.isfinite(gain) or "noise" not in frame.gaps:
        return gain * extraction.correlation
    return sky / extraction.noise**2 if sky > 3 * extraction.noise else np.nan


def _star_gain(stars: Sequence[Star], from_sky: float, extraction: Extraction) -> float:
    """The gain that the scatter of the stars' pixels shows, unless it agrees with the sky's.

    A bias level, or a sky that was partly subtracted, spoils the latter.
    """
    parts = []
    for star in stars[:GAIN_STARS]:
        noise = np.where(star.weights > 0, star.variances / extraction.correlation, np.nan)
        corners = [v[1:, 1:] + v[:-1, :-1] + v[1:, :-1] + v[:-1, 1:] for v in (star.light, noise)]
        parts.append([corner_differences(star.residuals, 1) ** 2, *np.divide(corners, 4)])
    if not parts:
        return from_sky
    squares, light, noise = np.array(parts).swapaxes(0, 1).reshape(3, -1)
    faint = np.isfinite(noise) & (light < 2 * extraction.noise)
    lit = np.flatnonzero(np.isfinite(noise) & (light > 5 * extraction.noise))
    if len(lit) < 50 or faint.sum() < 50:
        return from_sky
    lit = lit[:: len(lit) // 2500 + 1]
    # Resampling smooths the stars' noise as it does the sky's.
    smoothing = np.median(squares[faint] / noise[faint]) / 0.455
    squares, light, noise = squares[lit] / smoothing, light[lit], noise[lit]
    gains = np.geomspace(0.3, 3000, 80) / extraction.noise
    chi2 = np.full(len(gains), np.inf)
    for misfit in (0, 0.001, 0.002, 0.004, 0.008, 0.016, 0.032):
        variances = noise + light / gains[:, None] + (misfit * light) ** 2
        own = np.log(variances) + np.minimum(squares / variances, 16)
        chi2 = np.minimum(chi2, own.sum(axis=1) / 2.25)  # Neighbouring squares share corners.
    allowed = gains[chi2 < chi2.min() + 9]
    if allowed[0] / 1.2 < from_sky < allowed[-1] * 1.2 or allowed[-1] == gains[-1]:
        return from_sky
    return float(gains[chi2.argmin()])
