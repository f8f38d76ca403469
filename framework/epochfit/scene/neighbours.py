"""The conditional problem of some sources: their pixels, less the rest of the scene.

Every other source is treated in one way, whether or not it is in the same group. Its best fit is
subtracted, and its derivatives become modes, which are marginalised. The modes' prior is what the
pixels outside these stamps say of it. Its misfit, if it has any, counts as noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy.linalg import lapack

from epochfit.arrays import Array
from epochfit.interfaces.calibration import Calibration
from epochfit.interfaces.model import ELLIPSE
from epochfit.interfaces.stack import Stack
from epochfit.likelihood.member import Placement
from epochfit.likelihood.nuisance import GAIN, SHIFT, Nuisance
from epochfit.render.products import many_products
from epochfit.render.slopes import normal_equations
from epochfit.scene.best_fits import BestFits
from epochfit.scene.cutting import Cutout
from epochfit.scene.job import Job
from epochfit.scene.profiles import SIZE, Profile, draw_psf_residuals, draw_source, profile_for
from epochfit.scene.source import ERROR_FLOOR, UNSEEN

# The outside pixels' precision is that at fixed neighbours, and is centred on a best fit that used
# the inside ones too. Halving it keeps the errors within 5% of the exact ones, or above them.
OUTSIDE_SHARE = 0.5
# A mode with less weight than this changes no error bar by as much as 1%.
NEGLIGIBLE = 0.02
# The scene gives a pixel's photon noise, unless the data differ from it by this many deviations.
TRUSTED = 4.0
# The neighbours that have modes, times the pixels, are at most this: 400 MB of images. Only a giant
# has more, and the furthest of those are too small to matter to it. They are only subtracted.
MOST_VALUES = 6_000_000


@dataclass(frozen=True, eq=False)
class KnownSources:
    """Some of the scene's sources, with all that is needed to draw them."""

    fits: BestFits
    profiles: Sequence[Profile]
    """Each one's, as a galaxy."""
    bands: tuple[str, ...]
    """Those of the survey."""

    @classmethod
    def of(cls, job: Job, fits: BestFits) -> Self:
        recipes, rows = job.config.recipes, fits.rows.tolist()
        models = ([recipes[label].model for label in job.labels(row)] for row in rows)
        return cls(fits, [*map(profile_for, models)], job.bands)


def conditional(
    cutout: Cutout, members: Sequence[int], known: KnownSources, calibrations: Sequence[Calibration]
) -> tuple[Stack, Nuisance]:
    """The stamps of some `members` of a cutout's group, less the other sources, and with the photon
    noise in their weights; and the modes of the calibrations, and then of the other sources."""
    stack, group = cutout.around(members), cutout.group
    places, snr = known.fits.places([*group.rows, *group.neighbours]).tolist(), known.fits.snr
    placements = [*cutout.placements, *cutout.neighbours]
    light, misfit = np.zeros((2, len(stack), stack.pixels[0].size), np.float32)
    every, room = list[_Drawn](), max(MOST_VALUES // stack.pixels.size, 2)
    for i in _nearest_first(placements, members):
        if snr[places[i]]:
            drawn = _Drawn.of(stack, placements[i], known, places[i], roughly=False)
            light += (own := drawn.light)
            misfit += np.square(np.float32(known.fits.misfit[places[i]]) * own)
            every.append(drawn if len(every) < room else replace(drawn, images=np.zeros(0)))
    light, others = light + _psf_residuals(stack, every), every[:room]
    lit = [i for i in members if snr[places[i]] and stack.has_gain]
    each = (_Drawn.of(stack, placements[i], known, places[i], roughly=True) for i in lit)
    model = sum((drawn.light for drawn in each), light).reshape(stack.pixels.shape)
    stack = _with_photon_noise(stack, model)
    own_snr = float(np.linalg.norm(snr[[places[i] for i in members]]))
    smooth = _background_modes(stack, known.fits.background[[places[i] for i in members]].max())
    if not others:
        return stack, Nuisance.of(calibrations, stack, own_snr).with_images(smooth, smooth[:, :0])
    # The scene's precisions are those under its error floor.
    floored = _with_noise(stack, np.square(ERROR_FLOOR * model)).weights
    floored = floored.reshape(light.shape).astype(np.float32)
    modes = [drawn.modes(floored) for drawn in others]
    # A misfit is no finer than the PSF, so does not average down within one.
    area = 2 * np.pi * stack.psfs.widths[:, None] ** 2
    stack = _with_noise(stack, (area * misfit).reshape(model.shape))
    stack = replace(stack, pixels=stack.pixels - light.reshape(model.shape))
    nuisance = Nuisance.of(calibrations, stack, own_snr)
    local = [smooth, _calibration_modes(stack, nuisance, others), *(own for _, own in modes)]
    return stack, nuisance.with_images(np.hstack(local), np.hstack([own for own, _ in modes]))


def _nearest_first(placements: Sequence[Placement], members: Sequence[int]) -> list[int]:
    """The numbers of the sources that are not `members`, by their distance from one."""
    offsets = np.array([placement.offset for placement in placements])
    distances = np.linalg.norm(offsets[:, None] - offsets[members], axis=2).min(axis=1)
    return [i for i in np.argsort(distances, kind="stable").tolist() if i not in members]


def correlations(cutout: Cutout, members: Array, known: KnownSources) -> Array:
    """(member, member): each pair's largest canonical correlation, in Laplace's approximation about
    the scene. It is at fixed calibrations, since what those tie together stays normal."""
    stack, places = cutout.stack, known.fits.places(cutout.group.rows[members]).tolist()
    assert stack is not None
    each = [
        _Drawn.of(stack, cutout.placements[member], known, place, roughly=True)
        for member, place in zip(members, places, strict=True)
    ]
    band, bands = each[0].band, known.bands
    model = np.reshape(sum(own.light for own in each), stack.pixels.shape)
    images, weights = (
        np.hstack([own.images for own in each]),
        stack.with_photon_noise(model).weights,
    )
    gram = many_products(images, weights.reshape(len(stack), -1), images[:, :0])[0][0]
    size = 6 + len(bands)
    mix: Array = np.zeros((len(stack), len(each), size, len(each), 7))
    for i, own in enumerate(each):
        mix[:, i, :, i] = own.mix(
            np.diag(own.prior_sigmas()), band[:, None] == np.arange(len(bands))
        )
    mix = mix.reshape(len(stack), len(each) * size, -1)
    root = np.linalg.cholesky(
        np.linalg.inv((mix @ gram @ mix.mT).sum(axis=0) + np.eye(mix.shape[1]))
    )
    bases = np.linalg.qr(root.reshape(len(each), size, -1).mT)[0]
    return np.asarray(np.linalg.norm(bases[:, None].mT @ bases, 2, axis=(2, 3)))


@dataclass(frozen=True, eq=False)
class _Drawn:
    """One of the scene's sources on some stamps."""

    view: Stack
    """The stamps, in its own plane."""
    band: Array
    """(exposure,): places among the survey's bands."""
    best: BestFits
    place: int
    profile: Profile | None
    """None for a point."""
    images: Array
    """As `draw_source` gives them."""
    flux: Array
    """(exposure,)."""
    flux_precision: Array | None
    """(exposure,), for a variable."""

    @classmethod
    def of(
        cls, stack: Stack, placement: Placement, known: KnownSources, place: int, *, roughly: bool
    ) -> Self:
        best, view = known.fits, placement.view(_of_order_two(stack))
        band = np.array([*map(known.bands.index, stack.bands.tolist())])
        tolerance = min(UNSEEN / 2 / (best.snr[place] + 1), ERROR_FLOOR / 4)
        profile = None if best.is_point[place] else known.profiles[place]
        images = draw_source(
            view, view.origin, best.values[place], profile, ERROR_FLOOR if roughly else tolerance
        )
        flux = best.on_exposures(place, stack.exposures, band)
        return cls(view, band, best, place, profile, images, *flux)

    @property
    def light(self) -> Array:
        return self.images[:, 0] * self.flux[:, None].astype(np.float32)

    def modes(self, weights: Array) -> tuple[Array, Array]:
        """Float32 (exposure, mode, pixel): the modes that the exposures share, and those that each
        has to itself. `weights` (exposure, pixel) are as the scene would give them."""
        count, bands = len(self.flux), self.best.flux.shape[1]
        each = np.arange(count)
        _, _, of_flux, of_values, cross, _ = normal_equations(
            self.images, self.light, weights, each, self.flux, -np.inf, False
        )
        in_band = (self.band[:, None] == np.arange(bands)) * (self.flux_precision is None)
        inside = np.diag(np.append(np.zeros(6), of_flux @ in_band))
        inside[:6, :6], inside[6:, :6] = of_values, in_band.T @ cross
        inside[:6, 6:] = inside[6:, :6].T
        roots = _outside_roots(self.best.precision[self.place], inside, self.prior_sigmas())
        mix = self.mix(roots, in_band)
        if self.flux_precision is None:
            return mix @ self.images, self.images[:, :0]
        outside = OUTSIDE_SHARE * np.maximum(self.flux_precision - of_flux, NEGLIGIBLE * of_flux)
        sigma = (outside + 1e-100) ** -0.5 * (of_flux > 0)
        return mix @ self.images, self.images[:, :1] * sigma[:, None, None].astype(np.float32)

    def mix(self, steps: Array, in_band: Array) -> Array:
        """Float32 (exposure, step, image): what some `steps` in its values and fluxes add. Each
        exposure feels the fluxes that `in_band` (exposure, band) marks."""
        mix = np.empty((len(self.flux), len(steps), 7), np.float32)
        mix[..., 0], mix[..., 1:] = (
            in_band @ steps[:, 6:].T,
            self.flux[:, None, None] * steps[:, :6],
        )
        return mix

    def prior_sigmas(self) -> Array:
        """(6 + band,): how far its values and fluxes may be from the best fit, whatever the pixels
        say. A derivative holds little further than that."""
        best, place, width = self.best, self.place, self.view.typical_width
        if self.profile:
            shape = [*(parameter.sigma for parameter in ELLIPSE), self.profile.sigma]
        else:
            blur = np.hypot(np.exp(2 * best.values[place, SIZE]), ERROR_FLOOR * width**2)
            shape = [blur / 2, blur / 2, blur, 1.0]
        flux = np.abs(best.flux[place]).max() * (1 + 5 / (best.snr[place] + 1e-10)) + 1e-20
        return np.array([width, width, *shape, *[flux] * best.flux.shape[1]])


def _outside_roots(whole: Array, inside: Array, sigmas: Array) -> Array:
    """(mode, unknown): the independent steps of one deviation, under a prior of these `sigmas` and
    the precision that is in the `whole` scene's but not `inside` the stamps."""
    scale, unit = np.outer(sigmas, sigmas), np.eye(len(sigmas))
    shares, steps, _ = lapack.dsygv(inside * scale, whole * scale + unit)
    precision = np.maximum(OUTSIDE_SHARE * (1 - shares), np.square(steps).sum(axis=0))
    return (steps / np.sqrt(precision))[:, shares > NEGLIGIBLE * precision].T * sigmas


def _calibration_modes(stack: Stack, nuisance: Nuisance, others: Sequence[_Drawn]) -> Array:
    """Float32 (exposure, mode, pixel): an error of each exposure's zero point and astrometry, on
    the other sources' light. It is independent of the members' own, or the others' best fits
    would pass for a calibration."""
    variance = np.square(nuisance.local).sum(axis=1)
    shift = variance[:, SHIFT].mean(axis=1) * stack.pixel_area
    sigma = np.sqrt([variance[:, GAIN], shift, shift]).T
    modes = sum(
        own.images[:, :3] * (sigma.T * own.flux).T[..., None].astype("f4") for own in others
    )
    strength = np.vecdot(np.square(modes), stack.weights.reshape(len(stack), 1, -1))
    return np.asarray(modes)[:, strength.max(axis=0) > NEGLIGIBLE]


def _background_modes(stack: Stack, level: float) -> Array:
    """Float32 (exposure, mode, pixel): a quadratic surface, for light that no source explains, such
    as a halo or a nebula. Each term has twice the `level` that the scene found."""
    if not level:
        return np.zeros((len(stack), 0, stack.pixels[0].size), np.float32)
    y, x = np.reshape(
        np.meshgrid(*(np.linspace(-1, 1, n) for n in stack.shape), indexing="ij"), (2, -1)
    )
    terms = np.array([np.ones_like(x), x, y, x * x, x * y, y * y])
    return np.asarray(2 * level * stack.noise[:, None, None] * terms, np.float32)


def _psf_residuals(stack: Stack, others: Sequence[_Drawn]) -> Array | float:
    """What the PSFs' residual images add to the light of those sources that they could show in."""
    if not others:
        return 0.0
    best, stack = others[0].best, _of_order_two(stack)
    middle, furthest = np.array(stack.shape[::-1]) / 2, max(stack.shape) / 2 + stack.psfs.half_width
    shown = [
        own
        for own in others
        if best.snr[own.place] * stack.psfs.residual_share > 2 * UNSEEN
        and np.abs(own.view.origin - middle).max(axis=1).min() < furthest
    ]
    if not shown:
        return 0.0
    places, flux = [own.place for own in shown], np.array([own.flux for own in shown])
    origins = [own.view.origin for own in shown]
    return draw_psf_residuals(
        stack, origins, best.values[places], [own.profile for own in shown], flux
    )


def _of_order_two(stack: Stack) -> Stack:
    """With PSFs that the scene's kernel can draw."""
    return stack if stack.psfs.orders.max() <= 2 else replace(stack, psfs=stack.psfs.refitted)


def _with_photon_noise(stack: Stack, model: Array) -> Stack:
    """That of the scene's `model`, since the data's own would favour low pixels and bias fluxes.
    A model that the scene cannot draw, such as a trail, gets the data's where it is bright."""
    if not stack.has_gain:
        return stack
    residual, weights = stack.pixels - model, stack.with_photon_noise(model).weights
    allowed = TRUSTED / np.sqrt(weights + 1e-100)
    return stack.with_photon_noise(model + residual - residual.clip(-allowed, allowed))


def _with_noise(stack: Stack, variance: Array) -> Stack:
    return replace(stack, weights=stack.weights / (1 + stack.weights * variance))
