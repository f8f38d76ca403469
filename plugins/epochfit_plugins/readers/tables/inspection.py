"""A first look at a sample of an exposure's pixels: its sky, its noise and its saturation."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from epochfit.estimation import FWHM_PER_SIGMA, MIN_BLANK
from epochfit.plugin import Array, PsfImage, Whitening
from epochfit_plugins.calibrations.sky import DEFAULT_FRACTION
from epochfit_plugins.estimators.correlation import looks_white, measure_covariance
from epochfit_plugins.estimators.patches import PATCHES
from epochfit_plugins.readers.fits.planes import Plane
from epochfit_plugins.readers.headers.keywords import Keywords
from epochfit_plugins.readers.images import sampling
from epochfit_plugins.readers.images.counted_noise import CountedNoise
from epochfit_plugins.readers.images.fill_values import find_fills
from epochfit_plugins.readers.images.noise import noise_warnings, sky_warnings
from epochfit_plugins.readers.images.pixels import Pixels
from epochfit_plugins.readers.images.sky import USUAL_WIDTH, MaskedImage, SkyPlane, Structure
from epochfit_plugins.readers.psf.psf_checks import fwhm
from epochfit_plugins.readers.tables.rows import was_measured

# Of a pixel's noise. The bumps of weaker structure move a star's flux by under half its error, and
# cannot be told from the wings of large galaxies.
STRONG_STRUCTURE = 0.25
# The measured variance over the map's. Beyond this range the map is of something else, or the image
# has no noise, and it is left to be warned of. Resampling to finer pixels explains a few times.
RESCALED, EXPECTED = (1e-3, 1e3), (0.2, 5.0)


@dataclass(frozen=True)
class NoiseModel:
    """What is known of the noise beside its map."""

    correlation: Array | Literal["auto", "none"]
    psf: PsfImage | None
    """At the image's middle."""
    relative: bool
    """Whether the map is right only up to a factor."""

    @property
    def width(self) -> float:
        """The σ of a star in pixels, roughly."""
        width = fwhm(self.psf) / FWHM_PER_SIGMA if self.psf else 0.0
        return max(width, USUAL_WIDTH)


@dataclass
class Inspection:
    """The pixels as they are to be fitted, and what was learnt of them."""

    pixels: Pixels
    gain: float
    """For `ExposureInfo.gain`."""
    row: dict[str, Any]
    whitening: Whitening | None = None
    area: float = 1.0
    """The factor by which correlated noise raises the variance of a wide sum."""
    columns: dict[str, Any] = field(default_factory=dict)
    """For the calibrations. The table's own cells take precedence."""
    notes: list[str] = field(default_factory=list)
    estimates: list[str] = field(default_factory=list)
    """Those of the notes that another estimator might word otherwise."""
    warnings: list[str] = field(default_factory=list)

    @property
    def smooth_noise(self) -> float:
        """The noise of a pixel, were white noise to give wide sums their true errors."""
        return self.pixels.typical_noise * math.sqrt(self.area)

    def note_estimate(self, note: str) -> None:
        self.notes.append(note)
        self.estimates.append(note)

    def warn(self, what: str, *warnings: str) -> None:
        """Warn of the `sky` or the `noise`, unless `prepare` measured it."""
        if not was_measured(what, self.row):
            self.warnings += warnings


def inspect(
    pixels: Pixels, row: dict[str, Any], header: Keywords, model: NoiseModel, with_sky: bool
) -> Inspection:
    """Check the noise. `with_sky`, check the sky, or estimate one that the `row` does not give."""
    given = "sky" in row
    found = Inspection(pixels, row.get("gain", math.inf), row)
    _drop_fills(found)
    _uncount_noise(found, given)
    cells = sampling.GIVEN_SKY_CELLS if given else PATCHES
    sample = sampling.Sample.of(found.pixels, cells)
    _measure_noise(found, sample, model)
    weights = sample.weights / np.float64(found.pixels.variance_factor)
    sample = replace(sample, weights=weights)
    noise = sampling.typical_noise(sample.weights)
    found.pixels = replace(found.pixels, typical_noise=noise)
    if np.isnan(noise) and (given or sample.values.shape == sample.shape):
        found.warnings.append(
            "every pixel sampled is masked, not finite or of no weight. A mask is non-zero "
            "where pixels are bad."
        )
        return found
    if with_sky:
        (_check_sky if given else _estimate_sky)(found, sample, model.width)
    level = header.number("SATURATE")
    if pixels.saturation is None and level and _is_credible(level, found.pixels):
        found.notes.append(f"pixels from {level:g} up are ignored (SATURATE)")
        found.pixels = replace(found.pixels, saturation=level)
    return found


def _stored(pixels: Pixels) -> list[Array]:
    return sampling.side_by_side(pixels.stored, pixels.image.shape, sampling.CHECK_CELLS)


def _drop_fills(found: Inspection) -> None:
    """Ignore the pixels that hold no data."""
    pixels = found.pixels
    values, variances, _ = _stored(pixels)
    usable = (variances > 0) & np.isfinite(variances + values)
    if not usable.any():
        return
    ny, nx = pixels.image.shape
    edges = []
    # Whole rows cross the borders and gaps that the patches miss, and are quick to read.
    for top in {0, ny // 2, ny - 1} if values.shape != (ny, nx) else ():
        line, noise, _ = pixels.stored([(slice(top, top + 1), slice(0, nx))])
        edges.append(np.where((noise > 0) & (noise < np.inf), line, np.nan)[None])
    noise = np.sqrt(np.median(variances[usable]))
    fills, seen = find_fills(np.where(usable, values, np.nan), edges, noise)
    found.pixels = replace(pixels, fills=fills)
    found.notes += [f"pixels filled with {value:g} hold no data, and are ignored" for value in seen]


def _uncount_noise(found: Inspection, sky_given: bool) -> None:
    """Take the image's own counts out of a noise map that was made from them."""
    pixels = found.pixels
    if not isinstance(pixels.noise, Plane):
        return
    values, variances, sky = _stored(pixels)
    counted = CountedNoise.of(values - sky, variances, 0.0 if sky_given else None)
    if counted is None:
        return
    if not counted.is_curable:
        found.warn(
            "noise",
            f"the {pixels.noise_kind} map follows each pixel's own noise, which biases faint "
            "fluxes low. Give the noise of the sky alone, and a gain.",
        )
        return
    found.pixels = replace(pixels, counted=counted, sky=pixels.sky if sky_given else counted.sky)
    if math.isinf(found.gain):
        found.gain = 1 / counted.photon
    found.notes.append(
        f"the {pixels.noise_kind} map holds each pixel's own photon noise, for which the model's "
        "is substituted"
    )


def _measure_noise(found: Inspection, sample: sampling.Sample, model: NoiseModel) -> None:
    """Find the filter for correlated noise, and scale the map to a pixel's true variance."""
    psf, kind = model.psf, found.pixels.noise_kind
    given = None if isinstance(model.correlation, str) else model.correlation
    wanted = given is not None or model.correlation == "auto"
    if psf is None or not (np.isfinite(psf.samples).all() and psf.samples.sum() > 0):
        return
    scaled, good = sample.values * np.sqrt(sample.weights), sample.weights > 0
    if given is None and not model.relative and (not wanted or looks_white(scaled, good)):
        return
    values, weights = sampling.patches(found.pixels.read, sample.shape, PATCHES)
    assumed = given if wanted else np.ones((1, 1))
    measured = measure_covariance(values, weights, psf, fwhm(psf), assumed)
    if measured and not (model.relative or RESCALED[0] < measured.variance < RESCALED[1]):
        measured = None
    correlation = measured.correlation if measured else given
    if correlation is not None and correlation.size > 1:
        found.whitening, found.area = Whitening.of(correlation, psf), float(correlation.sum())
        origin = "measured" if given is None else "given"
        found.note_estimate(
            f"noise: correlated ({origin}), with {found.area:.3g} times the variance in a wide "
            f"sum; whitened, to a χ² of {found.whitening.chi2:.2f} a pixel"
        )
    if not measured or not (found.whitening or model.relative):
        return
    found.pixels = replace(found.pixels, variance_factor=measured.variance)
    found.note_estimate(
        f"noise: a pixel's variance is {measured.variance:.3g} times the {kind} map's"
    )
    ratios = measured.variance, measured.variance * found.area
    if not (model.relative or any(EXPECTED[0] < ratio < EXPECTED[1] for ratio in ratios)):
        found.warn(
            "noise",
            f"the sky's variance is {measured.variance:.3g} times what the {kind} map says, so the "
            f"map has been rescaled. Is it really a {kind}, in the image's units?",
        )


def _check_sky(found: Inspection, sample: sampling.Sample, width: float) -> None:
    """Compare a given sky, and the noise, with the sample."""
    found.notes.append("sky: given")
    if was_measured("sky", found.row) and was_measured("noise", found.row):
        return
    if np.count_nonzero(sample.weights) < MIN_BLANK:
        return
    image = MaskedImage(sample.values, sample.weights, width, found.area)
    noise, error = found.smooth_noise, found.row.get("sky_err")
    found.warn("sky", *sky_warnings(sample.values, noise, image.mask.blank, error or 0.0))
    if error is None and (structure := image.structure()).rms > STRONG_STRUCTURE * noise:
        _set_sky_error(found, 0.0, structure)
        found.warnings.append(
            f"the given sky leaves structure of {structure.rms / noise:.2g} times the pixel noise, "
            "which may be taken for sources. Leave sky empty, and it will be followed."
        )
    _check_noise(found, sample.values, sample.weights, image.mask.blank)


def _estimate_sky(found: Inspection, sample: sampling.Sample, width: float) -> None:
    """Estimate the sky from the sample, or from the whole image if that shows structure."""
    first, shape = found.pixels.sky, sample.shape
    assert not isinstance(first, Plane)
    values = sample.values + np.float64(first)
    image = MaskedImage(values, sample.weights, width, found.area)
    surface, error = image.sky()
    sky = SkyPlane(surface, values.shape, shape)
    residuals = values - sky.on(sample.y, sample.x)
    counted = found.pixels.counted and found.pixels.counted.with_sky(surface.level)
    pixels = replace(found.pixels, sky=surface.level if surface.is_flat else sky, counted=counted)
    found.pixels = pixels
    found.note_estimate(f"sky: estimated as {surface.level:.6g} ± {error:.2g}")
    _check_noise(found, residuals, sample.weights, image.mask.blank)
    if "sky_err" in found.row:
        return
    structure = Structure()
    if image.mask.structured:
        structure = MaskedImage(residuals, sample.weights, width, found.area).structure()
    _set_sky_error(found, error, structure)
    if structure.rms > STRONG_STRUCTURE * found.smooth_noise:
        whole = [(slice(0, shape[0]), slice(0, shape[1]))]
        values, weights = replace(pixels, sky=surface.level).read(whole)
        image = MaskedImage(values.reshape(shape), weights.reshape(shape), width, found.area)
        fine = image.fine_sky()
        fine = replace(fine, nodes=fine.nodes + surface.level)
        found.pixels = replace(pixels, sky=SkyPlane(fine, shape, shape))


def _check_noise(found: Inspection, residuals: Array, weights: Array, blank: Array) -> None:
    if not found.whitening:
        found.warn("noise", *noise_warnings(residuals, weights, blank, found.pixels.noise_kind))


def _set_sky_error(found: Inspection, error: float, structure: Structure) -> None:
    noise, error = found.smooth_noise, max(error, structure.rms)
    if error > DEFAULT_FRACTION * noise:
        found.columns |= {"sky_err": error, "sky_err_estimated": True}
    if structure.rms > STRONG_STRUCTURE * noise:
        found.columns["sky_structure_scale"] = structure.scale
        found.note_estimate(
            f"the sky has structure of rms {structure.rms:.2g}, over {structure.scale:.0f} pixels, "
            "which widens the errors"
        )


def _is_credible(saturation: float, pixels: Pixels) -> bool:
    """Whether a header's level suits the pixels. It is stale in an image that was rescaled."""
    sample = sampling.Sample.of(replace(pixels, sky=0.0, counted=None), sampling.CHECK_CELLS)
    values = sample.values[sample.weights > 0]
    if not values.size:
        return False
    # Flat-fielding lifts saturated pixels by some tens of per cent, and no more.
    return bool(max(np.median(values) + 100 * pixels.typical_noise, values.max() / 2) < saturation)
