"""The algebra of ellipses, elliptical shapelets and compound bases."""

from epochfit.shapelets.basis import Basis, Component
from epochfit.shapelets.ellipse import ellipse_transform

__all__ = ["Basis", "Component", "ellipse_transform"]
