"""Where an exposure's pixels lie on the sky, and the grid that the coadds share.

An exposure can only `locate` positions, so its geometry is traced by asking it about a mesh of
them. That holds every correction that the fit used, whatever the reader and the header were.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from astropy.io import fits
from numpy.polynomial.polynomial import polyvander2d

from epochfit.arrays import Array
from epochfit.interfaces.reader import WholeExposure
from epochfit.sky import from_plane, local_axes, to_plane

NODES = 21  # along each side of the mesh
# The mesh grows outwards from the middle, so that no step of Newton's method leaves the image.
GROWTH = (0.2, 0.4, 0.6, 0.8, 0.9, 0.96, 1.0, 1.0, 1.0, 1.0)
# A polynomial's order rises until it is this good, in pixels. DS9 reads SIP up to order 9.
GOOD, MAX_ORDER = 0.003, 9
# The cosine of the largest angle, 30°, at which an exposure can share the coadds' tangent plane.
NEAR = 0.866


@dataclass(frozen=True, eq=False)
class Plane:
    """The plane that is tangent at `centre`, in arcsec west and north; or else along x and y."""

    centre: Array
    pixel_scale: float | None
    """As in `Sources`: None on the sky."""

    def offsets(self, positions: Array) -> Array:
        if self.pixel_scale is None:
            return to_plane(self.centre, positions)
        return (positions - self.centre) * self.pixel_scale

    def positions(self, offsets: Array) -> Array:
        if self.pixel_scale is None:
            return from_plane(self.centre, offsets)
        return self.centre + offsets / self.pixel_scale

    def is_near(self, positions: Array) -> Array:
        if self.pixel_scale is None:
            return local_axes(positions)[..., 2, :] @ local_axes(self.centre)[2] > NEAR
        return np.ones(positions.shape[:-1], bool)


@dataclass(frozen=True, eq=False)
class Polynomial:
    """A map from one plane to another."""

    coefficients: Array
    """(power of x, power of y, axis)."""
    error: float
    """The largest, at the points that it was fitted to."""

    @classmethod
    def fit(cls, points: Array, values: Array) -> Self:
        """The one of lowest order that is `GOOD`. `points` (n, 2) should be centred on 0."""
        extent = np.abs(points).max()
        x, y = points.T / extent
        for order in range(1, MAX_ORDER + 1):
            powers = np.add.outer(np.arange(order + 1), np.arange(order + 1))
            design = polyvander2d(x, y, [order, order])[:, powers.ravel() <= order]
            solution = np.linalg.lstsq(design, values, rcond=None)[0]
            if (error := np.abs(design @ solution - values).max()) < GOOD:
                break
        coefficients = np.zeros((*powers.shape, 2))
        coefficients[powers <= order] = solution
        return cls(coefficients / extent ** powers[..., None], error)

    def on_mesh(self, x: Array, y: Array) -> Array:
        """(axis, len(y), len(x))."""
        across, up = (np.vander(axis, len(self.coefficients), increasing=True) for axis in (x, y))
        return up @ self.coefficients.T @ across.T


@dataclass(frozen=True, eq=False)
class Tracing:
    """A mesh over one exposure, out to the edges of its outer pixels."""

    exposure: WholeExposure
    plane: Plane
    """Tangent at the pixel `middle`."""
    middle: Array
    pixels: Array
    """(node, 2), from 0."""
    positions: Array
    """(node, 2), in the units of `Sources.positions`."""
    jacobian: Array
    """At the middle."""

    @classmethod
    def of(cls, exposure: WholeExposure, pixel_scale: float | None) -> Self:
        size, line = np.array(exposure.shape[::-1]), np.linspace(0, 1, NODES)
        middle = size // 2
        mesh = np.reshape(np.meshgrid(line, line), (2, -1)).T * size - 0.5
        targets = np.vstack([middle, mesh])
        positions, rows = np.tile(exposure.middle, (len(targets), 1)), np.zeros(len(targets), int)
        pixels, jacobians = exposure.locate(rows, positions)
        for share in GROWTH:
            steps = jacobians @ (middle + share * (targets - middle) - pixels)[..., None]
            positions = Plane(positions, pixel_scale).positions(np.nan_to_num(steps[..., 0]))
            pixels, jacobians = exposure.locate(rows, positions)
        found, plane = np.isfinite(pixels[:, 0]), Plane(positions[0], pixel_scale)
        return cls(exposure, plane, pixels[0], pixels[found], positions[found], jacobians[0])

    @property
    def pixel_scale(self) -> float:
        """Arcsec, at the middle."""
        return float(abs(np.linalg.det(self.jacobian)) ** 0.5)

    @property
    def header_error(self) -> float:
        """The largest error of the WCS that `header` gives, in pixels."""
        if self.plane.pixel_scale is not None:
            return 0.0
        return Polynomial.fit(*self._distortion()).error

    def _distortion(self) -> tuple[Array, Array]:
        """The mesh's pixels from the middle: as they are, and as they would be with none."""
        straight = self.plane.offsets(self.positions) @ np.linalg.inv(self.jacobian).T
        return self.pixels - self.middle, straight

    def header(self) -> fits.Header:
        """Its WCS as a tangent projection in ICRS, with any distortion as a SIP polynomial."""
        if self.plane.pixel_scale is not None:
            return fits.Header()
        distorted, straight = self._distortion()
        forward = Polynomial.fit(distorted, straight)
        # SIP has no terms of order 0 or 1: those belong to the reference point and the matrix.
        terms = forward.coefficients
        shift, linear = terms[0, 0], np.column_stack([terms[1, 0], terms[0, 1]])
        centre = self.plane.positions(self.jacobian @ shift)
        header = _tangent_header(centre, self.middle, self.jacobian @ linear)
        if len(terms) > 2:
            inverse = np.linalg.inv(linear).T
            straight = (straight - shift) @ inverse
            backward = Polynomial.fit(straight, distorted - straight)
            header.update(CTYPE1="RA---TAN-SIP", CTYPE2="DEC--TAN-SIP")
            header.update(_sip_cards(("A", "B"), terms @ inverse, lowest=2))
            header.update(_sip_cards(("AP", "BP"), backward.coefficients, lowest=0))
        return header


@dataclass(frozen=True, eq=False)
class Grid:
    """Square pixels in a plane, with north up and east left."""

    plane: Plane
    scale: float
    """Arcsec a pixel."""
    low: Array
    """The first pixel (x, y), counted from the plane's centre."""
    high: Array
    """Likewise, one past the last."""

    @classmethod
    def over(cls, tracings: Sequence[Tracing], near: Array) -> Self:
        """The one that holds these exposures, at the scale of the band with the finest pixels.

        It is tangent on the exposure that is closest to the position `near`, and its pixels are
        those of that exposure, if that has the same axes and scale.
        """
        target = Plane(near, tracings[0].plane.pixel_scale)
        centres = np.array([tracing.plane.centre for tracing in tracings])
        distances = np.where(target.is_near(centres), np.hypot(*target.offsets(centres).T), np.inf)
        plane = tracings[int(distances.argmin())].plane
        tracings = [tracing for tracing in tracings if plane.is_near(tracing.plane.centre)]
        bands = np.array([tracing.exposure.info.band for tracing in tracings])
        scales = np.array([tracing.pixel_scale for tracing in tracings])
        scale = plane.pixel_scale or min(np.median(scales[bands == b]) for b in set(bands))
        edges = np.concatenate([plane.offsets(tracing.positions) for tracing in tracings]) / scale
        low, high = np.ceil(edges.min(axis=0)), np.floor(edges.max(axis=0)) + 1
        return cls(plane, float(scale), low.astype(int), high.astype(int))

    @property
    def shape(self) -> tuple[int, int]:
        nx, ny = (self.high - self.low).tolist()
        return ny, nx

    def pixels(self, positions: Array) -> Array:
        """(n, 2): where `positions` fall, from 0. NaN for those far round the sky."""
        pixels = self.plane.offsets(positions) / self.scale - self.low
        return np.where(self.plane.is_near(positions)[:, None], pixels, np.nan)

    def cropped(self, middle: Array, side: int) -> Self:
        """At most `side` pixels each way, about the pixel `middle` as far as the edges allow."""
        size = np.minimum(self.high - self.low, side)
        low = np.clip(
            self.low + np.rint(middle).astype(int) - size // 2, self.low, self.high - size
        )
        return replace(self, low=low, high=low + size)

    def header(self) -> fits.Header:
        if self.plane.pixel_scale is None:
            return _tangent_header(self.plane.centre, -self.low, self.scale * np.eye(2))
        # DS9 shows these as physical coordinates: the sources' x and y, plus 1.
        x, y = -(self.plane.centre + self.low)
        return fits.Header({"LTV1": round(x, 4), "LTV2": round(y, 4), "LTM1_1": 1, "LTM2_2": 1})


def _tangent_header(centre: Array, pixel: Array, jacobian: Array) -> fits.Header:
    header = fits.Header({"RADESYS": "ICRS", "CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"})
    matrix = jacobian * [[-1], [1]] / 3600
    for i in range(2):
        header[f"CUNIT{i + 1}"] = "deg"
        header[f"CRVAL{i + 1}"], header[f"CRPIX{i + 1}"] = float(centre[i]), float(pixel[i] + 1)
        header.update({f"CD{i + 1}_{j + 1}": float(matrix[i, j]) for j in range(2)})
    # The standard's default turns the axes round at the north pole itself.
    header["LONPOLE"] = 180.0
    return header


def _sip_cards(names: Sequence[str], terms: Array, lowest: int) -> dict[str, float]:
    cards: dict[str, float] = {}
    for name, own in zip(names, np.moveaxis(terms, 2, 0), strict=True):
        cards[f"{name}_ORDER"] = max(len(own) - 1, 2)
        powers = [(i, j) for i, j in np.argwhere(own).tolist() if i + j >= lowest]
        cards |= {f"{name}_{i}_{j}": float(own[i, j]) for i, j in powers}
    return cards
