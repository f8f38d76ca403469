"""The algebra of ellipses, elliptical shapelets and compound bases."""

from epochfit.shapelets.basis import Basis, Component
from epochfit.shapelets.ellipse import ellipse_transform
from epochfit.shapelets.named import BASIS_NAMES, named_basis
from epochfit.shapelets.profiles import profile_basis, sersic_basis

__all__ = [
    "BASIS_NAMES",
    "Basis",
    "Component",
    "ellipse_transform",
    "named_basis",
    "profile_basis",
    "sersic_basis",
]
