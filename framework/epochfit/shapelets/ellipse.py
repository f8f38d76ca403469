"""Ellipses."""

import numpy as np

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
