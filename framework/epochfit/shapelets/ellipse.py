"""Ellipses, in every parameterisation of the thesis's appendix A."""

from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from epochfit.arrays import Array


def ellipse_transform(eta1: Array, eta2: Array, log_radius: Array) -> Array:
    """The map T (..., 2, 2) from the unit circle to an ellipse, taking x to the major axis.

    (eta1, eta2) is the conformal shear, of size ln(a / b); the radius is √(ab).
    """
    half = 0.5 * np.hypot(eta1, eta2)
    angle = 0.5 * np.arctan2(eta2, eta1)
    major, minor = np.exp(log_radius + half), np.exp(log_radius - half)
    cos, sin = np.cos(angle), np.sin(angle)
    transform = np.empty((*np.shape(major), 2, 2))
    transform[..., 0, 0], transform[..., 0, 1] = cos * major, -sin * minor
    transform[..., 1, 0], transform[..., 1, 1] = sin * major, cos * minor
    return transform


@dataclass(frozen=True, kw_only=True)
class Ellipse:
    """An ellipse with semi-axes a ≥ b, whose major axis is at an angle from +x towards +y.

    An ellipticity is a complex number whose phase is twice that angle.
    """

    eta: complex = 0j
    """The conformal shear, of size ln(a / b)."""
    radius: float = 1.0
    """The determinant radius √(ab)."""
    center: tuple[float, float] = (0.0, 0.0)

    def __post_init__(self) -> None:
        if not (self.radius > 0 and np.isfinite([self.eta, self.radius, *self.center]).all()):
            raise ValueError(f"an ellipse must be finite, with a positive radius, unlike {self}")

    @classmethod
    def from_axes(
        cls, *, a: float, b: float, angle: float = 0.0, center: tuple[float, float] = (0.0, 0.0)
    ) -> Self:
        """From the semi-axis `a` at `angle` radians, and the semi-axis `b` across it."""
        if not (a > 0 and b > 0):
            raise ValueError(f"the semi-axes must be positive, not {a} and {b}")
        eta = complex(np.log(a / b) * np.exp(2j * angle))
        return cls(eta=eta, radius=float(np.sqrt(a * b)), center=center)

    @classmethod
    def from_moments(
        cls, *, xx: float, yy: float, xy: float = 0.0, center: tuple[float, float] = (0.0, 0.0)
    ) -> Self:
        """The 1σ contour of a Gaussian with these second moments."""
        determinant = xx * yy - xy**2
        if not (xx > 0 and determinant > 0):
            raise ValueError(f"the moments xx={xx}, yy={yy}, xy={xy} are not positive definite")
        stretch = complex(xx - yy, 2 * xy) / (2 * np.sqrt(determinant))  # of size sinh η
        eta = _resized(stretch, np.arcsinh(abs(stretch)))
        return cls(eta=eta, radius=float(determinant**0.25), center=center)

    @classmethod
    def from_ellipticity(
        cls,
        *,
        g: complex | None = None,
        delta: complex | None = None,
        eta: complex | None = None,
        radius: float | None = None,
        trace_radius: float | None = None,
        center: tuple[float, float] = (0.0, 0.0),
    ) -> Self:
        """From one of the three ellipticities and one of the two radii."""
        shapes = [shape for shape in (g, delta, eta) if shape is not None]
        sizes = [size for size in (radius, trace_radius) if size is not None]
        if len(shapes) != 1 or len(sizes) != 1:
            raise ValueError("give one of g, delta and eta, and one of radius and trace_radius")
        if eta is None:
            if not abs(shapes[0]) < 1:
                raise ValueError(f"g and delta must be smaller than 1, not {shapes[0]}")
            eta = _resized(shapes[0], np.arctanh(abs(shapes[0])) * (1 if g is None else 2))
        if radius is None:
            radius = float(sizes[0] / np.sqrt(np.cosh(abs(eta))))
        return cls(eta=eta, radius=radius, center=center)

    @property
    def a(self) -> float:
        """The semi-major axis."""
        return float(self.radius * np.exp(abs(self.eta) / 2))

    @property
    def b(self) -> float:
        """The semi-minor axis."""
        return float(self.radius * np.exp(-abs(self.eta) / 2))

    @property
    def angle(self) -> float:
        """The direction of the major axis, from −π/2 to π/2."""
        return float(np.angle(self.eta) / 2)

    @property
    def g(self) -> complex:
        """The reduced shear, of size (a − b) / (a + b)."""
        return _resized(self.eta, np.tanh(abs(self.eta) / 2))

    @property
    def delta(self) -> complex:
        """The distortion, of size (a² − b²) / (a² + b²)."""
        return _resized(self.eta, np.tanh(abs(self.eta)))

    @property
    def trace_radius(self) -> float:
        """√((a² + b²) / 2)."""
        return float(self.radius * np.sqrt(np.cosh(abs(self.eta))))

    @property
    def transform(self) -> Array:
        """(2, 2): the map T from the unit circle, taking x to the major axis."""
        return ellipse_transform(*np.array([self.eta.real, self.eta.imag, np.log(self.radius)]))

    @property
    def moments(self) -> Array:
        """(2, 2): the second moments T Tᵀ."""
        return self.transform @ self.transform.T

    def transformed(self, matrix: ArrayLike, *, shift: ArrayLike = (0.0, 0.0)) -> "Ellipse":
        """The image under x → `matrix` @ x + `shift`."""
        root = np.asarray(matrix) @ self.transform
        return _ellipse(root @ root.T, np.asarray(matrix) @ self.center + np.asarray(shift))

    def convolved(self, other: "Ellipse") -> "Ellipse":
        """The ellipse of the convolution of two Gaussians: moments and centres add."""
        return _ellipse(self.moments + other.moments, np.add(self.center, other.center))


def _ellipse(moments: Array, center: Array) -> Ellipse:
    (xx, xy), (_, yy) = moments
    return Ellipse.from_moments(xx=xx, yy=yy, xy=xy, center=(float(center[0]), float(center[1])))


def _resized(ellipticity: complex, size: float) -> complex:
    return complex(size * np.exp(1j * np.angle(ellipticity)))
