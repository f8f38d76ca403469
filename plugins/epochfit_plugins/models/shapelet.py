"""The `shapelet` model: a compound basis on an ellipse."""

from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
from pydantic import ValidationInfo, field_serializer, field_validator, model_validator

from epochfit.plugin import Array, Sampler, Selection, ShapeletModel, Stack
from epochfit.shapelets import Basis, galaxy_basis
from epochfit_plugins.models.basis_settings import Part, build, dump, parse
from epochfit_plugins.models.first_ellipse import guesses_near_light


class Shapelet(ShapeletModel):
    """A galaxy: a linear combination of basis functions, all on one ellipse."""

    name: ClassVar[str] = "shapelet"

    basis: Part | tuple[Part, ...] = "bulge_disc"
    """A name; a trained file; a table of `scales` and `orders`, of a `sersic` index, or of
    `radii` and a `profile`; or a list of these to join."""
    circularize: bool | None = None
    """Remove the combinations that mimic a change of the ellipse. By default, for the optimizer."""

    @field_validator("basis", mode="plain")
    @classmethod
    def _parse(cls, value: Any, info: ValidationInfo) -> Part | tuple[Part, ...]:
        if isinstance(value, list | tuple) and value:
            parts = tuple(parse(part, info) for part in value)
            return parts if len(parts) > 1 else parts[0]
        return parse(value, info)

    @field_serializer("basis")
    def _dump(self, value: Part | tuple[Part, ...]) -> Any:
        return [dump(part) for part in value] if isinstance(value, tuple) else dump(value)

    @model_validator(mode="after")
    def _build_now(self) -> Self:
        """Refuse a bad basis at once, and let workers inherit the basis and need no file."""
        _ = self.compound
        return self

    @cached_property
    def compound(self) -> Basis:
        parts = [build(p) for p in (self.basis if isinstance(self.basis, tuple) else [self.basis])]
        ready = [part for part in parts if _has_galaxy_form(part)]
        rich = [part for part in parts if not _has_galaxy_form(part)]
        profiles = Basis.join(ready) if len(ready) > 1 else next(iter(ready), None)
        if profiles and len(ready) > 1:
            profiles.orthonormalized()  # refuses a repeated part
        if profiles and not rich:
            return profiles
        return galaxy_basis(Basis.join(rich), profiles=profiles, circularize=bool(self.circularize))

    @property
    def assumes_wings(self) -> bool:
        return self.basis == "bulge_disc"

    def start(self, stack: Stack) -> Array:
        usual = super().start(stack)
        return usual if self.flux.all() else guesses_near_light(stack, usual)

    def default_prior(self) -> Selection:
        if isinstance(self.basis, Path):
            return {"plugin": "mixture", "file": str(self.basis)}
        return super().default_prior()

    def for_sampler(self, sampler: Sampler) -> Self:
        if self.circularize is not None:
            return self
        settings = {name: getattr(self, name) for name in type(self).model_fields}
        return self.model_validate(settings | {"circularize": sampler.best_fit_only})


def _has_galaxy_form(basis: Basis) -> bool:
    """Whether some functions have unit flux, and any others have none."""
    amplitudes = basis.flux[basis.flux != 0]
    return bool(amplitudes.size) and np.allclose(amplitudes, 1)
