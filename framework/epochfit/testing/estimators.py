"""The contracts of the estimators and of detectors, tested on images whose truth is known."""

import copy
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.spatial import KDTree

from epochfit.arrays import Array
from epochfit.estimation.drawing import draw_points
from epochfit.interfaces.detector import DetectionImage, Detector
from epochfit.interfaces.estimators import (
    BlankSky,
    NoiseEstimate,
    NoiseEstimator,
    PsfEstimate,
    PsfEstimator,
    PsfStars,
    SkyEstimate,
    SkyEstimator,
    StarStamp,
)
from epochfit.interfaces.psf import FWHM_PER_SIGMA
from epochfit.interfaces.surface import Surface
from epochfit.testing.trial import Trial, require, same, shaped

# The frame is not square, and the stars are not round, so that swapped axes show.
SHAPE, HALF = (200, 280), 14
WIDTH, STRETCH = 1.6, 1.1  # a star's σ in pixels, and the factor on it along x
SKY, NOISE, SLOPE = 300.0, 5.0, 0.02  # SLOPE is the sky's, for each pixel along x
STARS = np.array([(x, y) for x in range(25, 260, 46) for y in range(25, 180, 50)], float)
STARS += np.random.default_rng(0).uniform(-5, 5, STARS.shape)


def check_sky(estimator: SkyEstimator, trial: Trial) -> None:
    truth = SKY + SLOPE * np.indices(SHAPE)[1]
    found = _estimated(estimator.estimate, _blank_sky(truth), SkyEstimate)
    error = float(np.sqrt(np.mean((_image(found.sky, "sky") - truth) ** 2)))
    require(0 <= found.error < np.inf, f"the error must be finite and not negative: {found.error}.")
    require(
        error < 3 * found.error + 0.02 * NOISE,
        f"a sloping sky is wrong by {error:.2g} rms, but its stated error is {found.error:.2g}.",
    )
    require(error < NOISE, f"the sky is wrong by {error:.2g} rms, where the noise is {NOISE:g}.")


def check_noise(estimator: NoiseEstimator, trial: Trial) -> None:
    found = _estimated(estimator.estimate, _blank_sky(np.zeros(SHAPE)), NoiseEstimate)
    variance = _image(found.variance, "variance")
    require((variance > 0).all(), "the variance must be positive everywhere.")
    require(
        abs(variance.mean() / NOISE**2 - 1) < 0.1,
        f"noise of variance {NOISE**2:g} is measured as {variance.mean():.3g}.",
    )
    require(
        abs(found.correlation - 1) < 0.2,
        f"white noise has a correlation factor of 1, not {found.correlation:.3g}.",
    )


def check_psf(estimator: PsfEstimator, trial: Trial) -> None:
    stars = _psf_stars()
    found = estimator.estimate(copy.deepcopy(stars))
    require(isinstance(found, PsfEstimate), "estimate must return a PsfEstimate.")
    shaped(found.used, (len(STARS),), "used", "(star,)")
    require(found.used.any(), "no star was used.")
    require(found.order >= 0, "the order must not be negative.")
    require(
        found.held_out is None or len(found.held_out) == len(STARS),
        "held_out must have a PSF for each star.",
    )
    psfs = [found.at(pixel) for pixel in STARS[[0, len(STARS) // 2, -1]]]
    samplings = {(*psf.samples.shape, psf.oversampling) for psf in psfs}
    require(
        len(samplings) == 1 and len(set(psfs[0].samples.shape)) == 1,
        "the PSF's images must be square, and sampled alike.",
    )
    truth = _star(np.zeros(2))
    for psf in psfs:
        samples = psf.samples / psf.samples.sum()
        drawn = draw_points(samples, psf.oversampling, HALF, np.zeros((1, 2)))[0, 0]
        misfit = np.linalg.norm(drawn - truth) / np.linalg.norm(truth)
        require(
            misfit < 0.08,
            f"the PSF differs from the stars by {misfit:.0%}. It must be centred on its image's "
            "middle, and lie along the frame's axes.",
        )
    again = estimator.estimate(stars).at(STARS[0])
    require(same(again.samples, psfs[0].samples), "the same stars must give the same PSF.")


def check_detector(detector: Detector, trial: Trial) -> None:
    shape = (len(trial.bands), *SHAPE)
    flux = 30 * _field(STARS) / _star(np.zeros(2)).max() + np.zeros(shape)
    weight = np.ones(shape)
    flux[:, :, -8:] = weight[:, :, -8:] = 0
    image = DetectionImage(trial.bands, flux, weight, FWHM_PER_SIGMA * WIDTH)
    found = np.asarray(detector.detect(copy.deepcopy(image)), float)
    require(found.size, "it finds none of some stars of S/N 30.")
    shaped(found, (len(found), 2), "the result", "(source, 2)")
    require(
        np.isfinite(found).all() and (KDTree(STARS).query(found)[0] < 0.9).all(),
        "it finds sources where there are none. A position is a 0-based (x, y).",
    )
    require(same(detector.detect(image), found), "the same image must give the same sources.")
    with trial.topic("a tile that no frame covers"):
        empty = DetectionImage(trial.bands, 0 * flux, 0 * weight, image.seeing)
        require(not np.size(detector.detect(empty)), "it finds sources where there is no weight.")


def _estimated(estimate: Callable[[BlankSky], Any], image: BlankSky, kind: type) -> Any:
    given = copy.deepcopy(image)
    found = estimate(given)
    require(isinstance(found, kind), f"estimate must return a {kind.__name__}.")
    require(
        same(given.values, image.values) and same(given.blank, image.blank),
        "estimate must not change the image.",
    )
    return found


def _image(surface: Surface, what: str) -> Array:
    require(isinstance(surface, Surface), f"the {what} must be a Surface.")
    mesh = tuple(-(-side // surface.cell) for side in SHAPE)
    if np.shape(surface.nodes) != (1, 1):
        shaped(surface.nodes, mesh, f"the {what}'s mesh", "(row, column)")
    require(np.isfinite(surface.nodes).all(), f"the {what} must be finite, even at bad pixels.")
    return surface.image(slice(0, SHAPE[0]), slice(0, SHAPE[1]))


def _blank_sky(sky: Array) -> BlankSky:
    """With bright stars, and a bad corner."""
    light = 2e4 * _field(STARS)
    values = np.random.default_rng(1).normal(sky + light, NOISE).astype(np.float32)
    values[:40, :12] = np.nan
    return BlankSky(values, (light < 1e-3) & np.isfinite(values), NOISE, FWHM_PER_SIGMA * WIDTH)


def _psf_stars() -> PsfStars:
    rng, stamps = np.random.default_rng(2), []
    for pixel in STARS:
        centre = np.rint(pixel).astype(int)
        values = rng.normal(2e4 * _star(pixel - centre), NOISE)
        variances = np.full(values.shape, NOISE**2)
        stamps.append(StarStamp(centre, values, variances, (pixel - centre)[None], 0.0))
    return PsfStars(stamps, SHAPE, np.array([np.log(WIDTH), np.tanh(np.log(STRETCH)), 0.0]))


def _star(offset: Array) -> Array:
    """A stamp of a Gaussian of unit flux, at an `offset` (x, y) from its middle."""
    x, y = np.arange(-HALF, HALF + 1) - offset[:, None]
    squares = (x / STRETCH) ** 2 + (y[:, None] * STRETCH) ** 2
    return np.exp(-0.5 * squares / WIDTH**2) / (2 * np.pi * WIDTH**2)


def _field(pixels: Array) -> Array:
    image = np.zeros(SHAPE)
    for pixel in pixels:
        x, y = np.rint(pixel).astype(int)
        image[y - HALF : y + HALF + 1, x - HALF : x + HALF + 1] += _star(pixel - [x, y])
    return image
