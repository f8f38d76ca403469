"""A PSF that varies across a frame, fitted to its stars.

It is a Moffat profile plus shapelets, whose coefficients are polynomials of the position. Each
group of coefficients has a normal prior, whose width is the one of greatest evidence. So what the
stars do not show shrinks away, and with few stars the PSF is smooth and constant.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.legendre import legvander
from pydantic import Field
from scipy.linalg import cho_factor, cho_solve, lapack

from epochfit.estimation import (
    USUAL_WINGS,
    WINGS_SPREAD,
    Profile,
    ProfileEstimate,
    Star,
    draw_images,
    lattice,
    measure_scatter,
    powers,
    to_unit,
)
from epochfit.plugin import Array, PsfEstimate, PsfEstimator, PsfImage, PsfStars

MAX_DEGREE = 3
BRIGHTEST = 8  # stars, which rule a zero point
STARS_PER_TERM = 2.5
FOLDS = 10
PROFILE_ROUNDS, PROFILE_STARS = 3, 12
# The range of a prior's width. Its least keeps an error on what the stars only failed to show.
NARROWEST, WIDEST = 2e-4, 0.2
USUAL_SCATTER = 0.01  # of a star's ln size and shears about the model, until it is measured
OUTLIER = 4.0  # sigma, of a held-out star's size or shear


class MoffatShapelets(PsfEstimator):
    """A Moffat profile plus shapelets, which vary across the frame as far as the stars show.

    Each star is fitted together with its neighbours.
    """

    name = "moffat_shapelets"

    order: int = Field(MAX_DEGREE, ge=0, le=MAX_DEGREE)
    """The highest order of the polynomial in x and y. It is lowered where stars are few."""

    def estimate(self, stars: PsfStars) -> PsfEstimate:
        fitted = [Star.of(stamp, float(np.exp(stars.moments[0]))) for stamp in stars.stamps]
        fit, held_out, used = _fit_psf(fitted, stars.moments, stars.shape, self.order)
        return ProfileEstimate(
            fit.at,
            fit.degree,
            used,
            [fit.at(star.pixel, others) for star, others in zip(fitted, held_out, strict=True)],
            profile=fit.profile,
            errors=fit.errors(np.array([star.pixel for star in fitted[:BRIGHTEST]])),
        )


@dataclass(frozen=True, eq=False)
class PsfFit:
    """The PSF of one frame."""

    profile: Profile
    shape: tuple[int, int]
    """The frame's."""
    degree: int
    index: Array
    """(coefficient, 2): the function and the term of the polynomial that each multiplies."""
    coefficients: Array
    covariance: Array
    """Of the posterior."""
    noise: Array
    """The part of that which is the stars' noise. The rest is for held-out stars to show."""

    def design(self, pixel: Array) -> Array:
        """(function, coefficient): what gives the functions' amplitudes at a pixel."""
        design = np.zeros((len(self.profile.functions[0]), len(self.index)))
        terms = _terms(pixel[None], self.shape, self.degree)[0]
        design[self.index[:, 0], np.arange(len(self.index))] = terms[self.index[:, 1]]
        return design

    def at(self, pixel: Array, coefficients: Array | None = None) -> PsfImage:
        """Of unit sum."""
        used = self.coefficients if coefficients is None else coefficients
        amplitudes = (self.design(pixel) @ used).astype(np.float32)
        samples = self.profile.samples + np.tensordot(amplitudes, self.profile.functions[0], 1)
        return PsfImage(samples, self.profile.oversampling)

    def errors(self, brightest: Array) -> Array:
        """(15, 15): the covariance, over the frame, of what the stars' noise does to a faint star's
        ln flux, x, y, ln size, shears and `details`. The flux's is that of the mean over the pixels
        of the `brightest` stars, which set the zero point."""
        probes = np.concatenate([self.profile.geometry, self.profile.details]).reshape(15, -1)
        functions = self.profile.functions[0].reshape(-1, probes.shape[1])
        response = np.linalg.solve(probes @ probes.T, probes @ functions.T)
        response[0] = functions @ probes[0] / (probes[0] @ probes[0])
        designs = [response @ self.design(pixel) for pixel in lattice(self.shape, 9)[10::2][:31]]
        errors = np.mean([design @ self.noise @ design.T for design in designs], axis=0)
        mean = np.mean([response[0] @ self.design(pixel) for pixel in brightest], axis=0)
        errors[0, 0] = mean @ self.noise @ mean
        return errors


def _terms(pixels: Array, shape: tuple[int, int], degree: int) -> Array:
    """(n, term): products of Legendre polynomials, of unit rms over the frame."""
    table = legvander(to_unit(pixels, shape), degree) * np.sqrt(2 * np.arange(degree + 1) + 1)
    in_x, in_y = powers(degree).T
    return table[:, 0, in_x] * table[:, 1, in_y]


def _fit_psf(
    stars: Sequence[Star], locus: Array, shape: tuple[int, int], order: int
) -> tuple[PsfFit, Array, Array]:
    """The PSF; for each star, the coefficients of a fit that left it out; and which were used."""
    profile = _fit_profile(stars[:PROFILE_STARS], Profile.like(locus))
    for star in stars[PROFILE_STARS:]:
        star.fit(profile.image, search=True)
        star.fit(profile.image, search=True)
    used, scatter = np.ones(len(stars), bool), np.full(3, USUAL_SCATTER)
    amplitudes = np.zeros((len(stars), len(profile.functions[0])))
    for last in (False, True):
        systems = [_system(*pair, profile) for pair in zip(stars, amplitudes, strict=True)]
        normals, projections = map(np.array, zip(*systems, strict=True))
        pixels = np.array([star.pixel for star in stars])
        for final in (False, True):
            loosened = _with_scatter(normals, projections, scatter)
            fit, held_out = _solve(profile, shape, pixels, *loosened, used, order)
            if not (last and final):
                used, scatter = _judge(fit, pixels, normals, projections, held_out)
        amplitudes = np.array([fit.design(pixel) @ fit.coefficients for pixel in pixels])
        for star, pixel in zip(stars, pixels, strict=True):
            star.fit(fit.at(pixel), search=not last)
    return fit, held_out, used


def _fit_profile(stars: Sequence[Star], profile: Profile) -> Profile:
    for _ in range(PROFILE_ROUNDS):
        normal = np.diag([1, 1, 1, WINGS_SPREAD**-2.0])
        projection = normal[3] * (USUAL_WINGS - profile.parameters[3])
        for star in stars:
            star.fit(profile.image, search=True)
            changes = _drawn(profile.derivatives.astype(np.float32), profile, star)
            own, pull = (part / max(star.misfit, 1) for part in star.constraints(changes))
            # No one star, which may be a galaxy, is to rule.
            share = 1 / (1 + own[0, 0] * USUAL_SCATTER**2)
            normal, projection = normal + share * own, projection + share * pull
        profile = profile.changed(np.linalg.solve(normal, projection))
    for star in stars:
        star.take(profile.image)
    return profile


def _drawn(images: Array, profile: Profile, star: Star) -> Array:
    return draw_images(images, profile.oversampling, star.half, star.offsets[0])


def _system(star: Star, amplitudes: Array, profile: Profile) -> tuple[Array, Array]:
    """A star's normal equations for the functions, of which its PSF now has these `amplitudes`."""
    normal, projection = star.constraints(_drawn(profile.functions[0], profile, star))
    # At first a bright star misfits because the PSF is only a Moffat, so half of that is forgiven.
    misfit = max(star.misfit, 1) ** (1 if amplitudes.any() else 0.5)
    star.forget()
    return normal / misfit, (projection + normal @ amplitudes) / misfit


def _with_scatter(normals: Array, projections: Array, scatter: Array) -> tuple[Array, Array]:
    """After integrating out each star's own departure in size and shears."""
    inner = normals[:, :3, :3] + np.diag(np.maximum(scatter, 1e-5) ** -2.0)
    gain = np.linalg.solve(inner, normals[:, :3]).mT
    return normals - gain @ normals[:, :3], projections - (gain @ projections[:, :3, None])[..., 0]


def _solve(
    profile: Profile,
    shape: tuple[int, int],
    pixels: Array,
    normals: Array,
    projections: Array,
    used: Array,
    order: int,
) -> tuple[PsfFit, Array]:
    _, groups, varies = profile.functions
    degree = max(d for d in range(order + 1) if not d or _count(d) <= used.sum() / STARS_PER_TERM)
    terms = _terms(pixels, shape, degree)
    index = np.argwhere(varies[:, None] | (np.arange(terms.shape[1]) == 0))
    function, term = index.T
    folds = np.arange(len(pixels)) % FOLDS
    parts = np.zeros((min(FOLDS, len(pixels)), len(index), len(index) + 1))
    for i in np.flatnonzero(used):
        factors = terms[i, term]
        parts[folds[i], :, :-1] += normals[i][:, function][function] * factors * factors[:, None]
        parts[folds[i], :, -1] += projections[i, function] * factors
    total = parts.sum(axis=0)
    orders = powers(degree).sum(axis=1)[term]
    families = np.unique(groups[function] * (MAX_DEGREE + 1) + orders, return_inverse=True)[1]
    fixed = np.where((function < 4) & (term == 0), WINGS_SPREAD, np.nan)
    precision, coefficients, covariance = _best_priors(total[:, :-1], total[:, -1], families, fixed)
    rests = [total - part for part in parts]
    held_out = [cho_solve(cho_factor(r[:, :-1] + np.diag(precision)), r[:, -1]) for r in rests]
    noise = covariance @ total[:, :-1] @ covariance
    fit = PsfFit(profile, shape, degree, index, coefficients, covariance, noise)
    return fit, np.array(held_out)[folds]


def _count(degree: int) -> int:
    return (degree + 1) * (degree + 2) // 2


def _best_priors(
    normal: Array, projection: Array, families: Array, fixed: Array
) -> tuple[Array, Array, Array]:
    """The priors' precisions, by MacKay's iteration, and the posterior's mean and covariance."""
    widths = np.full(families.max() + 1, 0.01)
    for _ in range(20):
        precision = np.where(np.isnan(fixed), widths[families], fixed) ** -2.0
        # The covariance is rootᵀ root. Only its diagonal is needed until the end.
        root = lapack.dtrtri(np.linalg.cholesky(normal + np.diag(precision)), lower=1)[0]
        mean = root.T @ (root @ projection)
        determined = np.bincount(families, 1 - precision * np.einsum("ij,ij->j", root, root))
        widths = np.sqrt(np.bincount(families, mean**2) / determined.clip(1e-9))
        widths = widths.clip(NARROWEST, WIDEST)
    return precision, mean, root.T @ root


def _judge(
    fit: PsfFit, pixels: Array, normals: Array, projections: Array, held_out: Array
) -> tuple[Array, Array]:
    """Which stars agree with a PSF that was fitted without them, and their scatter about it."""
    used = np.ones(len(pixels), bool)
    if len(pixels) < 4:
        return used, np.full(3, USUAL_SCATTER)
    designs = np.array([fit.design(pixel) for pixel in pixels])
    pulls = projections[..., None] - normals @ (designs @ held_out[..., None])
    covariances = np.linalg.inv(normals[:, :3, :3] + np.eye(3))
    residuals = (covariances @ pulls[:, :3])[..., 0]
    own = designs[:, :3] @ fit.covariance @ designs[:, :3].mT
    formal = np.diagonal(covariances + own, axis1=1, axis2=2)
    floors = np.zeros(3)
    for axis in range(3):
        centred = residuals[:, axis] - np.median(residuals[:, axis])
        scatter = measure_scatter(centred, formal[:, axis], USUAL_SCATTER)
        floors[axis] = scatter.floor
        variances = scatter.variances(formal[:, axis]) + (USUAL_SCATTER / 4) ** 2
        used &= centred**2 < OUTLIER**2 * variances
    return (used if used.sum() >= 2 else ~np.zeros_like(used)), floors
