"""Checks of a PSF image against itself."""

import math

import numpy as np

from epochfit.plugin import Array, PsfImage

OFF_CENTRE = 0.3  # pixels; an even size's usual slip is 0.71, or 0.35 at two samples a pixel
# The sum of a Gaussian's light above a tenth of its peak, over the peak, at a FWHM of 2 samples.
NYQUIST_CORE = 3.0
# Shares of the light. A flux is wrong by as much, and a zero point's default error is 0.01. What
# is extrapolated from the wings is good only to a factor of about two.
LOST_LIGHT, EXTRAPOLATED_LIGHT = 0.02, 0.03
# An image whose sum is below this is taken to have some other normalisation.
LEAST_FRACTION = 0.6
WING_SLOPE = 3.0  # Wings fall at least as fast as an Airy pattern's, which go as r⁻³.
COMPANION = 0.05  # of the peak; diffraction spikes and speckles are below 0.01
_SIGNIFICANCE = 5  # sigma


def psf_warning(psf: PsfImage) -> str | None:
    """What looks wrong with a PSF's core, if anything."""
    samples = psf.samples
    if not np.isfinite(samples).all() or not samples.sum() > 0:
        return "the PSF is not finite or has no flux, so sources there will lose this exposure."
    if warning := _companion_warning(psf):
        return warning
    # The core alone, since wings are noisy and may be lopsided.
    core = np.maximum(samples - 0.1 * samples.max(), 0)
    dx, dy = (
        np.average(np.arange(len(profile)) - (len(profile) - 1) / 2, weights=profile)
        / psf.oversampling
        for profile in (core.sum(axis=0), core.sum(axis=1))
    )
    if math.hypot(dx, dy) >= OFF_CENTRE:
        return (
            f"the PSF is off centre by ({dx:+.2f}, {dy:+.2f}) pixels, which will shift every "
            "position. Centre it on the array's middle."
        )
    if core.sum() < NYQUIST_CORE * samples.max():
        return (
            "the PSF is under two samples wide, so it cannot be shifted truly, and bright stars "
            "will fit badly. Give a finer image of it, and psf_oversampling."
        )
    if _sharper_than_a_pixel(psf):
        return (
            "the PSF is too sharp to include the pixel response, so stars will look extended. If "
            "it is the optics' alone, set psf_pixel_response to false; or check psf_oversampling."
        )
    return None


def light_warning(psf: PsfImage, fraction_given: bool) -> str | None:
    """A warning, if the sum of a PSF image is not a star's flux."""
    total = float(psf.samples.sum())
    if not 0 < total < math.inf:
        return None
    samples, radii = _trimmed(psf.samples / total)
    width = fwhm(psf) * psf.oversampling
    if abs(pedestal := _pedestal(samples, radii, width)) > EXTRAPOLATED_LIGHT:
        return (
            f"the PSF levels off at its edge, on a pedestal that is {pedestal:+.0%} of its sum, so "
            "fluxes will be wrong by about as much. Subtract the sky from the PSF's image."
        )
    if fraction_given:
        return None
    # If the edge is below zero, no light lies beyond it, and the sum is an accident.
    has_wings = samples[radii > 0.35 * min(samples.shape)].sum() >= 0
    # An oversampled PSF is often scaled so that the samples of each pixel phase sum to 1.
    for fraction in (total, total / psf.oversampling**2):
        if has_wings and LEAST_FRACTION < fraction < 1 - LOST_LIGHT:
            return (
                f"the PSF sums to {fraction:.3f}. If the rest of a star's light is outside its "
                f"image, fluxes will be {1 - fraction:.1%} too low: set psf_fraction to "
                f"{fraction:.3f}. Otherwise set it to 1."
            )
    if (beyond := _light_beyond(samples, radii, width)) > EXTRAPOLATED_LIGHT:
        return (
            f"the PSF's wings are cut off, with roughly {beyond / (1 + beyond):.0%} of the light "
            "outside its image, so fluxes will be too low. Give a larger image, or psf_fraction."
        )
    return None


def fwhm(psf: PsfImage) -> float:
    """In pixels, from the area above half of the peak."""
    area = np.count_nonzero(psf.samples > psf.samples.max() / 2)
    return 2 * math.sqrt(area / math.pi) / psf.oversampling


def _radii(shape: tuple[int, ...], centre: Array) -> Array:
    y, x = np.indices(shape)
    return np.hypot(y - centre[0], x - centre[1])


def _noise(samples: Array, where: Array) -> float:
    """The rms of the samples `where`, by the median difference between neighbours."""
    steps = np.diff(samples, axis=1)[where[:, 1:]]
    return 1.05 * float(np.median(np.abs(steps))) if steps.size else 0.0  # 1.4826 / √2


def _trimmed(samples: Array) -> tuple[Array, Array]:
    """The image less any padding with zeros, and each sample's distance from its middle."""
    rows, columns = (np.flatnonzero(samples.any(axis=axis)) for axis in (1, 0))
    samples = samples[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
    return samples, _radii(samples.shape, (np.array(samples.shape) - 1) / 2)


def _mean_error(samples: Array, where: Array) -> float:
    """Of the mean `where`. A half turn is subtracted, or the PSF's slope would pass for noise."""
    return _noise(samples - samples[::-1, ::-1], where) / math.sqrt(2 * where.sum())


def _pedestal(samples: Array, radii: Array, width: float) -> float:
    """The least light that lies in a constant under the image, of either sign.

    It is what the two outermost rings leave for a constant when the wings are as flat as any are.
    `width` is the FWHM in samples.
    """
    filled = samples != 0
    near, far = np.quantile(radii[filled], [0.6, 0.85])
    rings = filled & (near < radii) & (radii <= far), filled & (radii > far)
    if near < 1.5 * width or not all(ring.any() for ring in rings):
        return 0.0
    inner, outer = (samples[ring].mean() for ring in rings)
    inner_wing, outer_wing = (np.mean(radii[ring] ** -WING_SLOPE) for ring in rings)
    wing = max(inner - outer, 0) * outer_wing / (inner_wing - outer_wing)
    level = outer if outer < 0 else max(outer - wing, 0)
    significant = abs(level) > _SIGNIFICANCE * _mean_error(samples, rings[1])
    return float(level * filled.sum()) if significant else 0.0


def _light_beyond(samples: Array, radii: Array, width: float) -> float:
    """The light outside the image, by the Moffat profile whose wings fall as the image's do."""
    edge = min(samples.shape) / 2
    rings = [(0.7 * radius < radii) & (radii <= radius) for radius in (0.7 * edge, edge)]
    if not all(ring.any() for ring in rings):
        return 0.0
    inner, outer = (samples[ring].mean() for ring in rings)
    if inner <= 0 or outer <= _SIGNIFICANCE * _mean_error(samples, rings[1]):
        return 0.0
    betas = np.geomspace(WING_SLOPE / 2, 30, 40)
    cores = (width / 2) ** 2 / (2 ** (1 / betas) - 1)  # squared radii
    inners, outers = (
        np.mean((1 + radii[ring][:: ring.sum() // 500 + 1, None] ** 2 / cores) ** -betas, axis=0)
        for ring in rings
    )
    best = np.abs(outers / inners - outer / inner).argmin()
    beta, core = betas[best], cores[best]
    outside_circle = math.pi * core / (beta - 1) * (1 + edge**2 / core) ** (1 - beta)
    return float(outside_circle * outer / outers[best] - samples[radii > edge].sum())


def _companion_warning(psf: PsfImage) -> str | None:
    samples = psf.samples
    peak = np.array(np.unravel_index(samples.argmax(), samples.shape))
    radii = _radii(samples.shape, peak)
    far = radii > 2 * max(fwhm(psf), 1.5) * psf.oversampling
    if not far.any():
        return None
    row, column = np.unravel_index(np.where(far, samples, -np.inf).argmax(), samples.shape)
    ring = np.abs(radii - radii[row, column]) < 1
    height = samples[row, column] - np.median(samples[ring])
    is_peak = samples[row, column] >= samples[_radii(samples.shape, np.r_[row, column]) < 2].max()
    if not is_peak or height < COMPANION * samples.max() + _SIGNIFICANCE * _noise(samples, far):
        return None
    return (
        f"the PSF has a second peak at sample ({column}, {row}), {height / samples.max():.0%} as "
        "high as the first, so fluxes will be wrong. Use a star with no neighbour or cosmic ray."
    )


def _sharper_than_a_pixel(psf: PsfImage) -> bool:
    """Whether, along both axes, it passes more of some spatial frequency than a bare pixel does."""
    frequencies = np.linspace(0, min(psf.oversampling / 2, 1), 9)  # cycles a pixel
    excesses = []
    for profile in (psf.samples.sum(axis=0), psf.samples.sum(axis=1)):
        phases = np.outer(frequencies, np.arange(len(profile)) / psf.oversampling)
        passed = np.abs(np.exp(2j * np.pi * phases) @ profile) / profile.sum()
        excesses.append((passed - np.sinc(frequencies)).max())
    # Noise or a negative pedestal can lift it by a few hundredths.
    return psf.oversampling >= 2 and min(excesses) > 0.05
