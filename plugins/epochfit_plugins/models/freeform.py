"""The `freeform` model."""

from functools import cache
from typing import ClassVar

from pydantic import Field

from epochfit.plugin import Array, Selection, ShapeletModel, Stack
from epochfit.shapelets import Basis, free_basis
from epochfit_plugins.models.first_ellipse import guesses_near_light


class Freeform(ShapeletModel):
    """A free, smooth image: a galaxy plus a random field of inferred strength and scale."""

    name: ClassVar[str] = "freeform"

    order: int = Field(6, ge=4, le=14)
    """The field's resolution: it can follow up to about half as many arms or rings."""

    @property
    def compound(self) -> Basis:
        return _basis(self.order)

    def start(self, stack: Stack) -> Array:
        return guesses_near_light(stack, super().start(stack))

    def default_prior(self) -> Selection:
        return "smooth"


_basis = cache(free_basis)
