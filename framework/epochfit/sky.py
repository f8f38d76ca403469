"""The tangent plane: x to the west and y to the north, in arcsec, as in GalSim."""

import numpy as np

from epochfit.arrays import Array

ARCSEC = np.pi / (180 * 3600)


def local_axes(positions: Array) -> Array:
    """Unit vectors (..., [west, north, outward], 3) at `positions` (..., [ra, dec]), degrees."""
    ra, dec = np.radians(positions[..., 0]), np.radians(positions[..., 1])
    west = [np.sin(ra), -np.cos(ra), np.zeros_like(ra)]
    north = [-np.sin(dec) * np.cos(ra), -np.sin(dec) * np.sin(ra), np.cos(dec)]
    outward = [np.cos(dec) * np.cos(ra), np.cos(dec) * np.sin(ra), np.sin(dec)]
    return np.moveaxis(np.array([west, north, outward]), (0, 1), (-2, -1))


def to_plane(centre: Array, positions: Array) -> Array:
    """The offsets (..., 2) in arcsec of `positions` in the plane tangent at `centre`."""
    local = np.einsum("...ij,...j->...i", local_axes(centre), local_axes(positions)[..., 2, :])
    return local[..., :2] / local[..., 2:] / ARCSEC


def from_plane(centre: Array, offsets: Array) -> Array:
    """The inverse of `to_plane`: (ra, dec) in degrees."""
    axes = local_axes(centre)
    vector = axes[..., 2, :] + np.einsum("...i,...ij->...j", offsets * ARCSEC, axes[..., :2, :])
    x, y, z = np.moveaxis(vector, -1, 0)
    ra, dec = np.degrees(np.arctan2(y, x)) % 360, np.degrees(np.arctan2(z, np.hypot(x, y)))
    return np.stack([ra, dec], axis=-1)
