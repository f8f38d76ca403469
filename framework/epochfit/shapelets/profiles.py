"""Radial profiles as sums of Gaussians, of unit flux and unit half-light radius."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.optimize import least_squares, nnls
from scipy.special import gammaincinv, j0, j1

from epochfit.arrays import Array
from epochfit.shapelets.basis import Basis

# Gaussian PSFs (σ in half-light radii) through which a profile and its sum are compared:
# from a galaxy twenty times the seeing's σ to one that is barely resolved.
_PSF_SIGMAS = np.geomspace(0.05, 2.0, 8)
_WAVENUMBERS = np.geomspace(0.02, 80.0, 160)
# A bias of 1% in fitted flux or radius costs as much as an rms misfit of 1% of the image.
_BIAS_WEIGHT = 1.0
# Stiff enough to hold the flux and the half-light radius to about 1e-9.
_CONSTRAINT_WEIGHT = 1e3
# Where fluxes may be negative, this keeps them to a few, so that they cancel in single precision.
_RIDGE = 1e-3
# Fractional rms misfits: above the first negative fluxes are tried, above the second all fails.
_GOOD, _BAD = 0.015, 0.1
_SERSIC_RANGE = (0.1, 10.0)


def apodized_sersic(radius: Array, index: float) -> Array:
    """A Sérsic profile of unit half-light radius before it is tapered to zero.

    The taper is one radius wide. As in SDSS it ends at 4 radii for index 1 and at 8 for index 4.
    """
    inside = np.clip(4 * np.sqrt(max(index, 1.0)) - radius, 0, 1)
    slope = gammaincinv(2 * index, 0.5)
    return np.exp(-slope * radius ** (1 / index)) * inside**2 * (3 - 2 * inside)


def sersic_basis(index: float, *, gaussians: int = 8) -> Basis:
    """One function: the apodised Sérsic profile, of unit flux and unit half-light radius."""
    low, high = _SERSIC_RANGE
    if not low <= index <= high:
        raise ValueError(f"the Sérsic index must be from {low} to {high}, not {index}")
    return profile_basis(partial(apodized_sersic, index=index), 13.0, gaussians=gaussians)


def profile_basis(profile: Callable[[Array], Array], extent: float, *, gaussians: int = 8) -> Basis:
    """One function: `profile(radius)` out to `extent`, at unit flux and half-light radius.

    It is a sum of at most so many `gaussians`. All are positive, unless the profile needs others:
    a ring, say, or a Sérsic index below 0.5.
    """
    if gaussians < 1 or not 0 < extent < np.inf:
        raise ValueError(f"gaussians and extent must be positive, not {gaussians} and {extent}")
    fit = _fit_gaussians(profile, extent, gaussians)
    if fit.misfit > _GOOD:
        signed = _fit_gaussians(profile, extent, gaussians, signed=True)
        fit = signed if signed.misfit < 0.8 * fit.misfit else fit
    if fit.misfit > _BAD:
        raise ValueError(
            f"{gaussians} Gaussians miss this profile by {fit.misfit:.0%}: use more of them, "
            "or a smoother profile"
        )
    return Basis.from_gaussians(fit.sigmas, fit.fluxes)


class _Fit(NamedTuple):
    sigmas: list[float]
    fluxes: list[float]
    misfit: float


def _rings(profile: Callable[[Array], Array], extent: float) -> tuple[Array, Array]:
    """Radii in half-light radii, and the share of the flux in the ring at each."""
    edges = extent * np.linspace(0, 1, 4001) ** 3
    radii = (edges[1:] + edges[:-1]) / 2
    flux = profile(radii) * np.diff(edges**2)
    if not (np.isfinite(flux).all() and (flux >= 0).all() and flux.sum() > 0):
        raise ValueError("a radial profile must be finite, never negative, and somewhere positive")
    flux /= flux.sum()
    return radii / np.interp(0.5, np.cumsum(flux), edges[1:]), flux


def _metric(transform: Array, dilation: Array) -> Array:
    """Rows that turn an error of the Fourier transform into misfits and biases through each PSF."""
    rows = []
    for sigma in _PSF_SIGMAS:
        weight = _WAVENUMBERS * np.exp(-0.5 * (sigma * _WAVENUMBERS) ** 2)
        weight /= np.linalg.norm(weight * transform)
        bias = np.linalg.pinv(np.column_stack([transform, dilation]) * weight[:, None]) * weight
        rows += [np.diag(weight), _BIAS_WEIGHT * bias]
    return np.linalg.qr(np.vstack(rows)).R


def _fit_gaussians(
    profile: Callable[[Array], Array],
    extent: float,
    count: int,
    *,
    given: Sequence[float] = (),
    signed: bool = False,
) -> _Fit:
    """The best sum of `count` Gaussians of free size and those of the `given` sizes."""
    radii, flux = _rings(profile, extent)
    phase = np.outer(_WAVENUMBERS, radii)
    transform = j0(phase) @ flux
    metric = _metric(transform, -(phase * j1(phase)) @ flux)
    target = np.append(metric @ transform, _CONSTRAINT_WEIGHT * np.array([1.0, 0.5]))

    def solve(log_sigmas: Array) -> tuple[Array, Array, Array]:
        sigmas = np.sort(np.append(given, np.exp(log_sigmas)))
        held = np.array([np.ones_like(sigmas), -np.expm1(-0.5 / sigmas**2)])
        curves = np.exp(-0.5 * np.outer(_WAVENUMBERS, sigmas) ** 2)
        design = np.vstack([metric @ curves, _CONSTRAINT_WEIGHT * held])
        if not signed:
            fluxes = nnls(design, target, maxiter=1000)[0]
            return sigmas, fluxes, design @ fluxes - target
        design = np.vstack([design, _RIDGE * np.eye(len(sigmas))])
        padded = np.pad(target, (0, len(sigmas)))
        fluxes = np.linalg.lstsq(design, padded)[0]
        return sigmas, fluxes, design @ fluxes - padded

    # A Gaussian with no flux feels no pull, so each is added where it helps most, then all move.
    log_sigmas = np.empty(0)
    for _ in range(count):
        trials = [np.append(log_sigmas, new) for new in np.linspace(-5, 2, 50)]
        start = min(trials, key=lambda trial: np.linalg.norm(solve(trial)[2]))
        log_sigmas = least_squares(lambda p: solve(p)[2], start, bounds=(-7, 4), max_nfev=60).x
    sigmas, fluxes, residual = solve(log_sigmas)
    used = np.abs(fluxes) > 1e-6
    misfit = float(np.linalg.norm(residual[: len(metric)]) / np.sqrt(len(_PSF_SIGMAS)))
    return _Fit(sigmas[used].tolist(), (fluxes[used] / fluxes[used].sum()).tolist(), misfit)


def fit_table() -> dict[str, dict[str, list[float]]]:
    """What profiles.json holds. `exp` and `dev` share sizes, so that `bulge_disc` draws few."""
    exp = _fit_gaussians(partial(apodized_sersic, index=1.0), 4.0, 6)
    dev = _fit_gaussians(partial(apodized_sersic, index=4.0), 8.0, 2, given=exp.sigmas)
    return {
        name: {"sigmas": fit.sigmas, "fluxes": fit.fluxes}
        for name, fit in [("exp", exp), ("dev", dev)]
    }
