"""The whole, untapered Sérsic profile as a sum of Gaussians that changes smoothly with its index.

The Gaussians' log sizes and their fluxes are Chebyshev series in ln n, which `fit_table` finds and
sersic.json holds. Every sum has unit flux and unit half-light radius.
"""

import json
from functools import cache
from pathlib import Path

import numpy as np
from numpy.polynomial.chebyshev import chebfit, chebpts1, chebvander
from scipy.fft import fht
from scipy.optimize import least_squares
from scipy.special import gammaincinv, gammaln

from epochfit.arrays import Array

SERSIC_TABLE = Path(__file__).with_name("sersic.json")
INDEX_RANGE = 0.4, 6.0

_GAUSSIANS = 14
# Terms of the log sizes in ln n and in a Gaussian's rank; and of the fluxes in ln n.
_SIZE_TERMS, _FLUX_TERMS = (4, 5), 24
# Gaussian PSFs (σ in half-light radii) through which a profile and its sum are compared.
_PSF_SIGMAS = np.geomspace(0.006, 2.0, 9)
# Below an index of 0.5 some fluxes are negative. This keeps them from cancelling one another.
_RIDGE = 3e-5
_CONSTRAINT_WEIGHT = 10.0
# The series carries on smoothly a little past each end, where a derivative may step. It is
# interpolated among so many nodes, which leaves it right to 1e-6.
_REACH, _NODES = 1.01, 4000
_LOG_RANGE = np.log(INDEX_RANGE)


def sersic_gaussians(index: Array) -> tuple[Array, Array]:
    """The deviations and the fluxes, each (draw, Gaussian), for `index` (draw,) from 0.4 to 6."""
    place = (2 * np.log(index) - _LOG_RANGE.sum()) / (_LOG_RANGE[1] - _LOG_RANGE[0])
    if not (np.abs(place) < _REACH).all():
        raise ValueError("the Sérsic index must be from {} to {}".format(*INDEX_RANGE))
    nodes, steps = _interpolated()
    place = (place + _REACH) / (2 * _REACH) * (_NODES - 1)
    node = place.astype(int)
    found = nodes[node] + (place - node)[:, None] * steps[node]
    return found[:, :_GAUSSIANS].copy(), found[:, _GAUSSIANS:].copy()


@cache
def _interpolated() -> tuple[Array, Array]:
    """The deviations and the fluxes at evenly spaced nodes, and the steps from each to the next."""
    log_sigmas, fluxes = _table()
    terms = chebvander(np.linspace(-_REACH, _REACH, _NODES), len(fluxes) - 1)
    nodes = np.hstack([np.exp(terms[:, : len(log_sigmas)] @ log_sigmas), terms @ fluxes])
    return nodes, np.diff(nodes, axis=0)


@cache
def _table() -> tuple[Array, Array]:
    table = json.loads(SERSIC_TABLE.read_text())
    return np.array(table["log_sigmas"]), np.array(table["fluxes"])


def _transform(index: float) -> tuple[Array, Array]:
    """Wavenumbers, evenly spaced in their log, and the profile's Fourier transform there."""
    log_radii, step = np.linspace(-30, 30, 6001, retstep=True)
    slope, radii = gammaincinv(2 * index, 0.5), np.exp(log_radii)
    log_norm = 2 * index * np.log(slope) - np.log(index) - gammaln(2 * index)
    rings = np.exp(log_norm + log_radii - slope * radii ** (1 / index))
    used = np.flatnonzero((radii > 3e-3) & (radii < 1000))[::8]
    return radii[used], (fht(rings, step, 0) / radii)[used]


class _Profile:
    """The least-squares problem of one index."""

    def __init__(self, index: float) -> None:
        self.modes, transform = _transform(index)
        seen = self.modes * np.exp(-0.5 * np.outer(_PSF_SIGMAS, self.modes) ** 2)
        self.weight = np.sqrt(np.mean(seen**2 / (seen**2 @ transform**2)[:, None], axis=0))
        held = _CONSTRAINT_WEIGHT * np.array([1.0, 0.5])
        self.target = np.concatenate([self.weight * transform, held, np.zeros(_GAUSSIANS)])

    def solve(self, sigmas: Array) -> tuple[Array, Array]:
        """The best fluxes for Gaussians of these sizes, and the residuals."""
        curves = self.weight[:, None] * np.exp(-0.5 * np.outer(self.modes, sigmas) ** 2)
        held = _CONSTRAINT_WEIGHT * np.array([np.ones_like(sigmas), -np.expm1(-0.5 / sigmas**2)])
        design = np.vstack([curves, held, _RIDGE * np.eye(len(sigmas))])
        fluxes = np.linalg.lstsq(design, self.target)[0]
        return fluxes / fluxes.sum(), design @ fluxes - self.target


def fit_table() -> dict[str, list[list[float]]]:
    """What sersic.json holds."""
    places = chebpts1(_FLUX_TERMS)
    profiles = [_Profile(n) for n in np.exp(_LOG_RANGE.mean() + places * np.ptp(_LOG_RANGE) / 2)]
    by_index = chebvander(places, _SIZE_TERMS[0] - 1)
    by_rank = chebvander(np.linspace(-1, 1, _GAUSSIANS), _SIZE_TERMS[1] - 1).T

    def solved(terms: Array) -> list[tuple[Array, Array]]:
        sigmas = np.exp(by_index @ terms.reshape(_SIZE_TERMS) @ by_rank)
        return [profile.solve(own) for profile, own in zip(profiles, sigmas, strict=True)]

    # From 0.05 to 1.2 radii at the lowest index, and from 0.003 to 25 at the highest.
    start = np.zeros(_SIZE_TERMS)
    start[:2, :2] = [-1.35, 3.05], [0.05, 1.45]
    best = least_squares(
        lambda terms: np.concatenate([residual for _, residual in solved(terms)]),
        start.ravel(),
        diff_step=1e-5,
        gtol=None,
        max_nfev=60,
    ).x
    fluxes = chebfit(places, [own for own, _ in solved(best)], _FLUX_TERMS - 1)
    return {"log_sigmas": (best.reshape(_SIZE_TERMS) @ by_rank).tolist(), "fluxes": fluxes.tolist()}
