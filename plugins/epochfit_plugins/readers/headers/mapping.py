"""From source positions to pixels, with the local Jacobians."""

import hashlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from epochfit.plugin import Array, InputError, local_axes

MARGIN = 16  # pixels off the image within which a position is still located
TOLERANCE = 1e-4  # pixels
_ARCSEC = np.pi / 648000
_STEP = 0.001  # arcsec: the errors of rounding and of curvature are then both near 1e-7
_DEGREES = (1, 3, 5, 7, 9, 11)
_AREA_DEGREE = 4
_NODES = 18
_NEWTON_STEPS = 12

ToSky = Callable[[Array], Array]
"""From 0-based pixels (n, 2) to ICRS degrees (n, 2)."""


def blank_outside(pixels: Array, jacobians: Array, shape: tuple[int, int]) -> tuple[Array, Array]:
    """Set both to NaN, in place, beyond the image's margin."""
    half = np.array(shape[::-1]) / 2
    outside = ~(np.abs(pixels + 0.5 - half) <= half + MARGIN).all(axis=1)
    pixels[outside] = jacobians[outside] = np.nan
    return pixels, jacobians


@dataclass(frozen=True)
class GridMapping:
    """Cut-outs with no WCS, whose sources are given in pixels."""

    shape: tuple[int, int]
    pixel_scale: float
    """Of the sources' grid."""
    affine: Array | None = None
    """(2, 3): from a source's (1, x, y) to the image's pixel, where the two grids differ."""

    @property
    def pixel_area(self) -> float:
        """Square arcsec."""
        return self.pixel_scale**2

    def locate(self, positions: Array) -> tuple[Array, Array]:
        """As `Exposure.locate`."""
        affine = np.eye(3)[1:] if self.affine is None else self.affine
        jacobian = self.pixel_scale * np.linalg.inv(affine[:, 1:])
        pixels = np.asarray(positions, dtype=float) @ affine[:, 1:].T + affine[:, 0]
        return blank_outside(pixels, np.tile(jacobian, (len(positions), 1, 1)), self.shape)


class SkyMapping:
    """The inverse of a WCS, as a polynomial that is fitted over the image and checked.

    This is much quicker than inverting the WCS, and is never evaluated far off the image, where
    distortions fold back. Where no polynomial will do, as with look-up tables, it is the start
    for Newton's method on the WCS itself.
    """

    def __init__(self, to_sky: ToSky, shape: tuple[int, int]) -> None:
        self.shape = shape
        half = np.array(shape[::-1]) / 2
        centre = to_sky(half[None] - 0.5)
        nodes = -np.cos(np.linspace(0, np.pi, _NODES))
        # The fit is checked between its nodes.
        points = np.concatenate([_mesh(nodes), _mesh((nodes[1:] + nodes[:-1]) / 2)])
        pixels = half - 0.5 + points * (half + MARGIN + 1)
        positions = to_sky(pixels)
        valid = np.isfinite(positions).all(axis=1)
        if not np.isfinite(centre).all() or valid.mean() < 0.5:
            raise InputError("its WCS gives no position for much of the image.")
        self.digest = hashlib.sha256(positions.round(8).tobytes()).hexdigest()
        """Changes when the WCS does."""
        fitted = (np.arange(len(points)) < _NODES**2)[valid]
        pixels, vectors = pixels[valid], local_axes(positions[valid])[:, 2]
        self._axes = local_axes(centre[0])
        self.radius = float(np.linalg.norm(vectors - self._axes[2], axis=1).max()) * 1.02
        """The chord, on the unit sphere, from `centre` to the furthest position located."""
        plane = self._project(vectors)
        linear = np.linalg.lstsq(plane, pixels - (half - 0.5), rcond=None)[0]
        if not np.linalg.cond(linear) < 1e3:
            raise InputError("its WCS is singular. Check the CD or PC matrix.")
        self._whiten = linear / np.abs(plane @ linear).max(axis=0)
        for self._degree in _DEGREES:
            terms = self._terms(plane @ self._whiten)
            self._coefficients = np.linalg.lstsq(terms[fitted], pixels[fitted], rcond=None)[0]
            error = np.abs(terms @ self._coefficients - pixels).max()
            if error < TOLERANCE / 10:
                break
        self._exact = None if error < TOLERANCE else to_sky
        self.pixel_area = float(abs(np.linalg.det(np.nan_to_num(self.locate(centre)[1][0]))))
        """Square arcsec, at the image's middle."""
        if not self.pixel_area > 0:
            raise InputError("its WCS cannot be inverted. Check its distortion terms.")

    @property
    def centre(self) -> Array:
        """The unit vector to the image's middle."""
        return self._axes[2]

    def locate(self, positions: Array) -> tuple[Array, Array]:
        """As `Exposure.locate`."""
        count = len(positions)
        pixels, jacobians = np.full((count, 2), np.nan), np.full((count, 2, 2), np.nan)
        axes = local_axes(np.asarray(positions, dtype=float))
        near = np.flatnonzero(axes[:, 2] @ self.centre >= 1 - self.radius**2 / 2 - 1e-15)
        if not len(near):
            return pixels, jacobians
        # A step to the west, a step to the north, and the position itself.
        vectors = axes[near, 2:] + axes[near] * [[_STEP * _ARCSEC], [_STEP * _ARCSEC], [0]]
        points = self._project(vectors) @ self._whiten
        inside = np.abs(points[:, 2]).max(axis=1) < 1.01
        near, points = near[inside], points[inside].reshape(-1, 2)
        found = (self._terms(points) @ self._coefficients).reshape(-1, 3, 2)
        if self._exact and len(near):
            pixels[near], jacobians[near] = _newton(self._exact, found[:, 2], axes[near])
        else:
            slopes = (found[:, :2] - found[:, 2:]).swapaxes(1, 2) / _STEP
            pixels[near], jacobians[near] = found[:, 2], _inverse(slopes)
        return blank_outside(pixels, jacobians, self.shape)

    def area_map(self) -> "AreaMap":
        """How the pixels' area varies over the image."""
        points = _mesh(np.linspace(-1, 1, _NODES))
        local = np.c_[points @ np.linalg.inv(self._whiten), np.zeros(len(points))]
        local[:, 2] = (1 - (local**2).sum(axis=1)) / 2
        x, y, z = (local @ self._axes).T
        sky = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))]).T
        pixels, jacobians = self.locate(sky)
        on = np.isfinite(pixels[:, 0])
        design = monomials(pixels[on] / self.shape[::-1], _AREA_DEGREE)
        areas = np.abs(np.linalg.det(jacobians[on])) / self.pixel_area
        return AreaMap(np.linalg.lstsq(design, areas, rcond=None)[0], self.shape)

    def _project(self, vectors: Array) -> Array:
        """Stereographic coordinates about the centre, which stay finite on very wide images."""
        local = vectors @ self._axes.T
        return local[..., :2] / (1 + local[..., 2:])

    def _terms(self, points: Array) -> Array:
        return monomials(points, self._degree)


@dataclass(frozen=True)
class AreaMap:
    """A pixel's area over that at the image's middle."""

    coefficients: Array
    shape: tuple[int, int]

    def at(self, pixels: Array) -> Array:
        """At 0-based `pixels` (n, 2), or at the nearest edge."""
        return monomials(np.clip(pixels / self.shape[::-1], 0, 1), _AREA_DEGREE) @ self.coefficients


def monomials(points: Array, degree: int) -> Array:
    """(n, terms): x^i y^j for i + j <= degree at `points` (n, 2), with i varying fastest."""
    powers = np.ones((degree + 1, 2, len(points)))
    for power in range(degree):
        np.multiply(powers[power], points.T, out=powers[power + 1])
    rows = [powers[: degree + 1 - j, 0] * powers[j, 1] for j in range(degree + 1)]
    return np.concatenate(rows).T


def _mesh(nodes: Array) -> Array:
    return np.stack(np.meshgrid(nodes, nodes), axis=-1).reshape(-1, 2)


def _inverse(matrices: Array) -> Array:
    """Of (n, 2, 2) matrices; not finite where one is singular."""
    (a, b), (c, d) = matrices.transpose(1, 2, 0)
    with np.errstate(all="ignore"):
        return (np.array([[d, -b], [-c, a]]) / (a * d - b * c)).transpose(2, 0, 1)


def _newton(to_sky: ToSky, pixels: Array, axes: Array) -> tuple[Array, Array]:
    """Move `pixels` until the WCS maps them to the origins of `axes`; NaN where it never does."""
    stencil = np.array([[0.5, 0], [0, 0.5], [-0.5, 0], [0, -0.5], [0, 0]])
    pixels = pixels.copy()
    jacobians, moving = np.full((len(pixels), 2, 2), np.nan), np.arange(len(pixels))
    for _ in range(_NEWTON_STEPS):
        sky = to_sky((pixels[moving, None] + stencil).reshape(-1, 2)).reshape(-1, 5, 2)
        offsets = axes[moving, :2] @ local_axes(sky)[:, :, 2].swapaxes(1, 2) / _ARCSEC
        jacobians[moving] = offsets[..., :2] - offsets[..., 2:4]
        step = (_inverse(jacobians[moving]) @ offsets[..., 4:])[..., 0]
        pixels[moving] -= step
        moving = moving[np.abs(step).max(axis=1) > TOLERANCE]
        if not len(moving):
            break
    pixels[moving] = np.nan
    return pixels, jacobians
