"""Concentration, asymmetry, bulge fraction and class of the model, free of the PSF.

All are measured in the frame in which the model's ellipse is the unit circle, so that they depend
on neither distance nor inclination.
"""

from collections.abc import Iterator
from functools import lru_cache
from typing import ClassVar

import numpy as np

from epochfit.plugin import Array, Column, InputError, Operator, Samples, suggest
from epochfit.shapelets import Basis, Population, named_basis
from epochfit_plugins.operators.estimates import estimate

# Asymmetry and bulge fraction are measured after blurring by a Gaussian of this σ, in half-light
# radii. Finer structure is seldom in the data, and would only repeat the prior.
BLUR = 0.3
ASYMMETRY_RADIUS = 3.0  # about the usual 1.5 Petrosian radii
LOG_RADII = np.linspace(np.log(0.02), np.log(30), 120)
SIZES = np.exp(np.arange(-40, 41) / 50)  # at which a bulge and disc are tried
BATCH = 2048  # draws at a time


class Morphology(Operator):
    """Posteriors of concentration, asymmetry and bulge fraction, and of trained classes."""

    name: ClassVar[str] = "morphology"

    band: str | None = None
    """The band to measure. By default, the sum of the light in all."""

    def measure(self, samples: Samples) -> Iterator[Column]:
        basis = samples.description.basis
        if basis is None:
            return
        bands = samples.description.bands
        if self.band is not None and self.band not in bands:
            raise InputError(
                f"morphology: the run has no band '{self.band}'. {suggest(self.band, bands)}"
            )
        chosen = [band == self.band or self.band is None for band in bands]
        light = np.nansum(samples.band_coefficients[:, :, chosen], axis=2)
        flux = light @ basis.flux
        shapes = light[flux > 0] / flux[flux > 0, None]
        for name, quantity, words in (
            (
                "concentration",
                _concentration,
                "5 log10 of the radii that hold 80% over 20% of the light",
            ),
            (
                "asymmetry",
                _asymmetry,
                "Σ|I - I turned by 180°| / Σ|I|, of the slightly blurred model",
            ),
            ("bulge_fraction", _bulge_fraction, "the bulge's share in the nearest bulge and disc"),
        ):
            values = np.full(flux.shape, np.nan)
            batches = np.array_split(shapes, len(shapes) // BATCH + 1)
            values[flux > 0] = np.concatenate([quantity(basis, batch) for batch in batches])
            yield from estimate(samples, name, values, "", words)
        yield from _classes(samples)


def _concentration(basis: Basis, shapes: Array) -> Array:
    curves = shapes @ _growth(basis)
    draws = np.arange(len(shapes))

    def log_radius(share: float) -> Array:
        after = np.argmax(curves >= share, axis=1)
        below, above = curves[draws, after - 1], curves[draws, after]
        back = (above - share) / np.where(after > 0, above - below, np.nan)
        return LOG_RADII[after] - back * (LOG_RADII[1] - LOG_RADII[0])

    return 5 * (log_radius(0.8) - log_radius(0.2)) / np.log(10)


@lru_cache(maxsize=16)
def _growth(basis: Basis) -> Array:
    return basis.enclosed_flux(np.exp(LOG_RADII))


def _asymmetry(basis: Basis, shapes: Array) -> Array:
    """About the centre that makes the squared difference least, to first order in the shift."""
    areas, maps = _half_images(basis)
    if not maps[1].any():
        return np.zeros(len(shapes))
    even, odd, *slopes = shapes @ maps
    gradient = np.stack(slopes, axis=1)
    weighted = gradient * areas
    shift = np.linalg.solve(weighted @ gradient.mT, weighted @ odd[..., None])
    odd = np.abs(odd - (shift.mT @ gradient)[:, 0])
    return 2 * (odd @ areas) / (np.maximum(np.abs(even), odd) @ areas)


@lru_cache(maxsize=16)
def _half_images(basis: Basis) -> tuple[Array, Array]:
    """Areas (point,) on a half disc, and (4, function, point): even, odd, and even's gradient."""
    nodes, weights = np.polynomial.legendre.leggauss(12)
    radii = ASYMMETRY_RADIUS * (nodes + 1) / 2
    turns = np.exp(1j * np.pi * np.arange(16) / 16)
    points, blurred, step = np.outer(radii, turns).ravel(), basis.smoothed(BLUR), 1e-4

    def part(z: Array, sign: int) -> Array:
        return (blurred.evaluate(z.real, z.imag) + sign * blurred.evaluate(-z.real, -z.imag)) / 2

    slopes = [(part(points + d, 1) - part(points - d, 1)) / (2 * step) for d in (step, 1j * step)]
    return np.repeat(radii * weights, len(turns)), np.array(
        [part(points, 1), part(points, -1), *slopes]
    )


def _bulge_fraction(basis: Basis, shapes: Array) -> Array:
    """From a least-squares fit of `bulge_disc`, at any size, to the blurred radial profile."""
    projections, matrices = _bulge_and_disc(basis)
    products = shapes @ projections  # (size, draw, 2)
    fluxes = (products @ np.linalg.inv(matrices)).clip(0)
    # Where one flux would be negative, the best fit has only the other.
    alone = products.clip(0) / matrices.diagonal(axis1=1, axis2=2)[:, None]
    fluxes = np.where(fluxes.all(axis=2, keepdims=True), fluxes, alone * (fluxes > 0))
    best = np.argmax((fluxes * products).sum(axis=2), axis=0)
    bulge, disc = fluxes[best, np.arange(len(shapes))].T
    return bulge / np.where(bulge + disc > 0, bulge + disc, np.nan)


@lru_cache(maxsize=16)
def _bulge_and_disc(basis: Basis) -> tuple[Array, Array]:
    """At each size, inner products with the functions, and with each other."""
    k = np.geomspace(0.02, 5 / BLUR, 80)
    weight = k * np.exp(-0.5 * (BLUR * k) ** 2)
    rings = np.outer(k, np.exp(2j * np.pi * np.arange(basis.order + 1) / (basis.order + 1)))
    functions = basis.fourier(rings.real, rings.imag).real.mean(axis=-1) * weight
    scaled = np.outer(SIZES, k)
    pairs = named_basis("bulge_disc").fourier(scaled, 0 * scaled).real.transpose(1, 0, 2) * weight
    return functions @ pairs.mT, pairs @ pairs.mT


def _classes(samples: Samples) -> Iterator[Column]:
    prior = samples.description.plugins["prior"]
    if prior["plugin"] != "mixture" or samples.description.per_exposure:
        return
    coefficients = samples.coefficients
    details = coefficients[..., 1:] / coefficients[..., :1] / prior["detail_sigma"]
    blocks = np.isfinite(details[..., :1]).sum(axis=2)
    shares = Population(**prior["population"]).membership(
        np.nansum(details, axis=2) / blocks.clip(1)
    )
    for number, values in enumerate(samples.summarize(shares).mean.T):
        yield Column(f"class_{number}", values, "", f"probability of the mixture's class {number}")
