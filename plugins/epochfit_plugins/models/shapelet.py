"""The `shapelet` model: a compound basis on an ellipse."""

from functools import cached_property
from typing import ClassVar

from epochfit.plugin import ShapeletModel
from epochfit.shapelets import Basis, named_basis


class Shapelet(ShapeletModel):
    """A galaxy: a linear combination of basis functions, all on one ellipse."""

    name: ClassVar[str] = "shapelet"

    basis: str = "bulge_disc"
    """The basis's name."""

    @cached_property
    def compound(self) -> Basis:
        return named_basis(self.basis)
