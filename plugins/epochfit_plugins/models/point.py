"""A star."""

from epochfit.plugin import PointModel


class Point(PointModel):
    """A point source: the PSF as supplied, at a fixed position."""

    name = "point"
