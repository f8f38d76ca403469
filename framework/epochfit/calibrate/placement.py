"""Where a frame's pixels lie on the sky, as a polynomial that can be corrected and written."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np

from epochfit.arrays import Array
from epochfit.estimation.polynomials import lattice, monomials, to_unit
from epochfit.interfaces.reader import Frame
from epochfit.sky import ARCSEC, from_plane, local_axes, to_plane

# Frames with no WCS are laid on the plane that is tangent here, so that one code serves both.
GRID_CENTRE = np.array([180.0, 0.0])
TOLERANCE = 1e-3  # pixels
MAX_DEGREE = 7


def unit_vectors(positions: Array) -> Array:
    """(..., 3) for (ra, dec) in degrees."""
    return local_axes(positions)[..., 2, :]


def to_angles(vectors: Array) -> Array:
    """The inverse of `unit_vectors`, for vectors of any length."""
    x, y, z = np.moveaxis(vectors, -1, 0)
    return np.degrees(np.stack([np.arctan2(y, x) % (2 * np.pi), np.arctan2(z, np.hypot(x, y))], -1))


def given_affine(cells: Mapping[str, Any]) -> Array:
    """(3, 2): from a source's (1, x, y) to the pixel, by a row's `grid_` cells."""
    return np.array([[cells.get(f"grid_{a}{b}", float(a == b)) for a in "xy"] for b in "0xy"])


@dataclass(frozen=True, eq=False)
class Placement:
    """Maps 0-based pixels (n, 2) to and from (ra, dec) in degrees."""

    shape: tuple[int, int]
    centre: Array
    """Where the plane is tangent."""
    degree: int
    coefficients: Array
    """(term, 2): arcsec west and north for each of the `monomials` of the unit coordinates."""

    @classmethod
    def through(cls, shape: tuple[int, int], pixels: Array, sky: Array, centre: Array) -> Self:
        """The lowest polynomial that takes these `pixels` to those positions on the `sky`."""
        plane, unit = to_plane(centre, sky), to_unit(pixels, shape)
        for degree in range(1, MAX_DEGREE + 1):
            design = monomials(unit, degree)
            found = cls(shape, centre, degree, np.linalg.lstsq(design, plane, rcond=None)[0])
            if np.abs(design @ found.coefficients - plane).max() < TOLERANCE * found.scale:
                break
        return found

    @classmethod
    def of(cls, frame: Frame) -> Self:
        """As the frame's header and row have it."""
        locate, pixels = frame.exposure.locate, lattice(frame.shape, 21)
        middle, rows = pixels[len(pixels) // 2], np.zeros(len(pixels), int)
        if frame.centre is None:
            affine, scale = given_affine(frame.cells), frame.cells.get("pixel_scale", 1.0)
            plane = (pixels - affine[0]) @ np.linalg.inv(affine[1:]) * scale
            return cls.through(frame.shape, pixels, from_plane(GRID_CENTRE, plane), GRID_CENTRE)
        jacobian = locate(rows[:1], frame.centre[None])[1][0]
        sky = from_plane(frame.centre, (pixels - middle) @ jacobian.T)
        pixels = locate(rows, sky)[0]
        on = np.isfinite(pixels[:, 0])
        return cls.through(frame.shape, pixels[on], sky[on], frame.centre)

    @cached_property
    def jacobian(self) -> Array:
        """d(west, north) / d(x, y) at the middle, in arcsec a pixel."""
        return self.coefficients[1:3].T / (np.array(self.shape[::-1]) / 2)

    @cached_property
    def scale(self) -> float:
        """Arcsec a pixel."""
        return float(np.sqrt(abs(np.linalg.det(self.jacobian))))

    @cached_property
    def middle(self) -> Array:
        return from_plane(self.centre, self.coefficients[0])

    @property
    def radius(self) -> float:
        """Arcsec from the middle to beyond the corners."""
        return 0.55 * self.scale * float(np.hypot(*self.shape))

    def to_plane(self, pixels: Array) -> Array:
        return monomials(to_unit(pixels, self.shape), self.degree) @ self.coefficients

    def to_sky(self, pixels: Array) -> Array:
        return from_plane(self.centre, self.to_plane(pixels))

    def to_pixels(self, sky: Array) -> Array:
        """Far off the frame the distortion is held at its value nearer by."""
        plane, inverse = to_plane(self.centre, sky), np.linalg.inv(self.jacobian).T
        plane[unit_vectors(sky) @ unit_vectors(self.centre) <= 0] = 1e12
        size = np.array(self.shape[::-1])
        pixels = (size - 1) / 2 + (plane - self.coefficients[0]) @ inverse
        for _ in range(8 if self.degree > 1 else 0):
            near = np.clip(pixels, -0.05 * size, 1.05 * size)
            pixels = near + (plane - self.to_plane(near)) @ inverse
        return pixels

    def covers(self, sky: Array, margin: float = 0.0) -> Array:
        """Which positions are on the frame, or within `margin` pixels of it."""
        pixels, size = self.to_pixels(sky), np.array(self.shape[::-1])
        return ((pixels >= -0.5 - margin) & (pixels <= size - 0.5 + margin)).all(axis=1)

    def moved(self, centre: Array, shift: Array, matrix: Array) -> Self:
        """After an affine map of the plane that is tangent at `centre`."""
        pixels = lattice(self.shape)
        sky = from_plane(centre, to_plane(centre, self.to_sky(pixels)) @ matrix.T + shift)
        return self.refitted(sky)

    def refitted(self, sky: Array) -> Self:
        """With the frame's `lattice` at these positions."""
        on_grid = self.degree == 1 and np.array_equal(self.centre, GRID_CENTRE)
        centre = GRID_CENTRE if on_grid else sky[len(sky) // 2]
        return self.through(self.shape, lattice(self.shape), sky, centre)


def nearby(placements: Sequence[Placement]) -> Iterator[tuple[Array, Array]]:
    """For each, the others that may overlap it, and their distances as shares of the greatest."""
    middles = unit_vectors(np.array([placement.middle for placement in placements]))
    radii = np.array([placement.radius for placement in placements]) * ARCSEC
    for i, middle in enumerate(middles):
        distances = np.linalg.norm(middles - middle, axis=1) / (radii + radii[i])
        near = np.setdiff1d(np.flatnonzero(distances < 1), i)
        yield near, distances[near]
