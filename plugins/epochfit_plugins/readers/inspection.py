"""A first look at a sample of an exposure's pixels: its sky, its noise and its saturation."""

import math
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np

from epochfit.plugin import Array, PsfImage, Whitening
from epochfit_plugins.calibrations.sky import DEFAULT_FRACTION
from epochfit_plugins.readers import background
from epochfit_plugins.readers.correlation import looks_white, measure_covariance
from epochfit_plugins.readers.counted_noise import CountedNoise
from epochfit_plugins.readers.fill_values import find_fills
from epochfit_plugins.readers.keywords import Keywords
from epochfit_plugins.readers.noise import noise_doubts, sky_doubts
from epochfit_plugins.readers.pixels import Pixels
from epochfit_plugins.readers.planes import Plane
from epochfit_plugins.readers.rows import was_measured
from epochfit_plugins.readers.sky_mesh import SkyMesh
from epochfit_plugins.readers.sky_structure import Structure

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
    warnings: list[str] = field(default_factory=list)

    @property
    def smooth_noise(self) -> float:
        """The noise of a pixel, were white noise to give wide sums their true errors."""
        return self.pixels.typical_noise * math.sqrt(self.area)

    def doubt(self, what: str, *warnings: str) -> None:
        """Warn of the `sky` or the `noise`, unless `prepare` measured it."""
        if not was_measured(what, self.row):
            self.warnings += warnings


def inspect(pixels: Pixels, row: dict[str, Any], header: Keywords, model: NoiseModel) -> Inspection:
    """Check the noise, and estimate any sky that the table's `row` does not give."""
    given = "sky" in row
    found = Inspection(pixels, row.get("gain", math.inf), row)
    _drop_fills(found)
    _uncount_noise(found, given)
    cells = background.GIVEN_SKY_CELLS if given else background.SKY_CELLS
    sample = background.Sample.of(found.pixels, cells)
    _measure_noise(found, sample, model)
    weights = sample.weights / np.float64(found.pixels.variance_factor)
    sample = replace(sample, weights=weights, area=found.area)
    noise = background.typical_noise(sample.weights)
    found.pixels = replace(found.pixels, typical_noise=noise)
    if np.isnan(noise) and (given or sample.values.shape == sample.shape):
        found.warnings.append(
            "every pixel sampled is masked, not finite or of no weight. A mask is non-zero "
            "where pixels are bad."
        )
        return found
    check = _check_sky if given else _estimate_sky
    residuals, blank = check(found, sample, row.get("sky_err"))
    if not found.whitening:
        found.doubt("noise", *noise_doubts(residuals, sample.weights, blank, pixels.noise_kind))
    level = header.number("SATURATE")
    if pixels.saturation is None and level and _is_credible(level, found.pixels):
        found.notes.append(f"pixels from {level:g} up are ignored (SATURATE)")
        found.pixels = replace(found.pixels, saturation=level)
    return found


def _stored(pixels: Pixels) -> list[Array]:
    return background.side_by_side(pixels.stored, pixels.image.shape, background.CHECK_CELLS)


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
        found.doubt(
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


def _measure_noise(found: Inspection, sample: background.Sample, model: NoiseModel) -> None:
    """Find the filter for correlated noise, and scale the map to a pixel's true variance."""
    psf, kind = model.psf, found.pixels.noise_kind
    given = None if isinstance(model.correlation, str) else model.correlation
    wanted = given is not None or model.correlation == "auto"
    if psf is None or not (np.isfinite(psf.samples).all() and psf.samples.sum() > 0):
        return
    if given is None and not model.relative and (not wanted or looks_white(sample)):
        return
    measured = measure_covariance(found.pixels, psf, given if wanted else np.ones((1, 1)))
    if measured and not (model.relative or RESCALED[0] < measured.variance < RESCALED[1]):
        measured = None
    correlation = measured.correlation if measured else given
    if correlation is not None and correlation.size > 1:
        found.whitening, found.area = Whitening.of(correlation, psf), float(correlation.sum())
        origin = "measured" if given is None else "given"
        found.notes.append(
            f"noise: correlated ({origin}), with {found.area:.3g} times the variance in a wide "
            f"sum; whitened, to a χ² of {found.whitening.chi2:.2f} a pixel"
        )
    if not measured or not (found.whitening or model.relative):
        return
    found.pixels = replace(found.pixels, variance_factor=measured.variance)
    found.notes.append(
        f"noise: a pixel's variance is {measured.variance:.3g} times the {kind} map's"
    )
    ratios = measured.variance, measured.variance * found.area
    if not (model.relative or any(EXPECTED[0] < ratio < EXPECTED[1] for ratio in ratios)):
        found.doubt(
            "noise",
            f"the sky's variance is {measured.variance:.3g} times what the {kind} map says, so the "
            f"map has been rescaled. Is it really a {kind}, in the image's units?",
        )


def _check_sky(
    found: Inspection, sample: background.Sample, error: float | None
) -> tuple[Array, Array]:
    """Compare a given sky with the sample. Returns the residuals, and where they are blank."""
    blank, clear = background.blank_pixels(sample.values, sample.weights > 0, area=found.area)
    noise = found.smooth_noise
    found.notes.append("sky: given")
    found.doubt("sky", *sky_doubts(sample.values, noise, blank, error or 0.0))
    structure = Structure.of(sample.values, sample.weights > 0, clear, noise)
    if error is None and structure.rms > STRONG_STRUCTURE * noise:
        _set_sky_error(found, 0.0, structure)
        found.warnings.append(
            f"the given sky leaves structure of {structure.rms / noise:.2g} times the pixel noise, "
            "which may be taken for sources. Leave sky empty, and it will be followed."
        )
    return sample.values, blank


def _estimate_sky(
    found: Inspection, sample: background.Sample, error: float | None
) -> tuple[Array, Array]:
    """Estimate the sky from the sample. Returns the residuals, and where they are blank."""
    first = found.pixels.sky
    assert not isinstance(first, Plane)
    estimate = background.estimate_sky(replace(sample, values=sample.values + first))
    counted = found.pixels.counted and found.pixels.counted.with_sky(estimate.level)
    found.pixels = replace(found.pixels, sky=estimate.sky, counted=counted)
    found.notes.append(f"sky: estimated as {estimate.level:.6g} ± {estimate.error:.2g}")
    if error is None:
        good, noise = sample.weights > 0, found.smooth_noise
        structure = Structure.of(estimate.residuals, good, estimate.clear, noise)
        _set_sky_error(found, estimate.error, structure)
        if structure.rms > STRONG_STRUCTURE * noise:
            found.pixels = replace(found.pixels, sky=SkyMesh(found.pixels, structure))
    return estimate.residuals, estimate.blank


def _set_sky_error(found: Inspection, error: float, structure: Structure) -> None:
    noise, error = found.smooth_noise, max(error, structure.rms)
    if error > DEFAULT_FRACTION * noise:
        found.columns |= {"sky_err": error, "sky_err_estimated": True}
    if structure.rms > STRONG_STRUCTURE * noise:
        found.columns["sky_structure_scale"] = structure.scale
        found.notes.append(
            f"the sky has structure of rms {structure.rms:.2g}, over {structure.scale:.0f} pixels, "
            "which widens the errors"
        )


def _is_credible(saturation: float, pixels: Pixels) -> bool:
    """Whether a header's level suits the pixels. It is stale in an image that was rescaled."""
    sample = background.Sample.of(replace(pixels, sky=0.0, counted=None), background.CHECK_CELLS)
    values = sample.values[sample.weights > 0]
    if not values.size:
        return False
    # Flat-fielding lifts saturated pixels by some tens of per cent, and no more.
    return bool(max(np.median(values) + 100 * pixels.typical_noise, values.max() / 2) < saturation)
