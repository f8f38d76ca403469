"""The ways in which the `basis` setting can describe a basis."""

from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import Field, TypeAdapter, ValidationInfo, model_validator

from epochfit.plugin import Array, Settings, SettingsPath, limits, suggest
from epochfit.shapelets import (
    BASIS_NAMES,
    Basis,
    TrainedBasis,
    named_basis,
    profile_basis,
    sersic_basis,
)

Gaussians = Annotated[int, Field(ge=1, le=20)]


class Orders(Settings):
    """Every shapelet up to an order at each of some scales, in half-light radii."""

    scales: tuple[Annotated[float, Field(ge=0.01, le=100)], ...] = Field(min_length=1)
    orders: tuple[Annotated[int, Field(ge=0, le=limits.MAX_BASIS_ORDER)], ...]

    def build(self) -> Basis:
        if len(self.scales) != len(self.orders):
            raise ValueError("give one order for each scale")
        return Basis.from_orders(self.scales, self.orders)


class Sersic(Settings):
    """An apodised Sérsic profile of one index."""

    sersic: float
    gaussians: Gaussians = 8

    def build(self) -> Basis:
        return sersic_basis(self.sersic, gaussians=self.gaussians)


class Profile(Settings):
    """A surface brightness at some radii, both in any unit. It is zero beyond the last."""

    radii: tuple[Annotated[float, Field(ge=0)], ...] = Field(min_length=2)
    profile: tuple[Annotated[float, Field(ge=0)], ...]
    gaussians: Gaussians = 8

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.radii) != len(self.profile) or (np.diff(self.radii) <= 0).any():
            raise ValueError("the radii must increase, with one value of the profile for each")
        return self

    def build(self) -> Basis:
        return profile_basis(self._interpolate, self.radii[-1], gaussians=self.gaussians)

    def _interpolate(self, radius: Array) -> Array:
        # The fourth root of a galaxy's profile is nearly straight, and unlike a log it allows 0.
        return np.interp(radius, self.radii, np.power(self.profile, 0.25)) ** 4


Part = str | Path | Orders | Sersic | Profile | Basis


def parse(value: Any, info: ValidationInfo) -> Part:
    """Check one part of a `basis` setting."""
    if isinstance(value, Basis | Orders | Sersic | Profile):
        return value
    if isinstance(value, str) and value in BASIS_NAMES:
        return value
    if isinstance(value, str | Path):
        path = TypeAdapter(SettingsPath).validate_python(value, context=info.context)
        if not path.is_file():
            hint = "" if path.suffix else suggest(str(value), BASIS_NAMES)
            raise ValueError(
                f"'{value}' names no basis, and there is no file {path}. {hint}".strip()
            )
        return path
    if isinstance(value, Mapping):
        if "components" in value:
            return Basis.from_dict(value)
        for table in (Orders, Sersic, Profile):
            if any(key in value for key in table.model_fields if key != "gaussians"):
                return table.model_validate(value)
    raise ValueError(
        "a basis is a name, a trained file, a table of `scales` and `orders`, of `sersic`, or of "
        f"`radii` and `profile`, or a list of these; not {value!r:.80}"
    )


def build(part: Part) -> Basis:
    """The basis that a part describes."""
    if isinstance(part, str):
        return named_basis(part)
    if isinstance(part, Path):
        return TrainedBasis.read(part).basis
    return part if isinstance(part, Basis) else part.build()


def dump(part: Part) -> Any:
    """A form for JSON, which `parse` reads."""
    if isinstance(part, str | Path):
        return str(part)
    return part.to_dict() if isinstance(part, Basis) else part.model_dump(mode="json")
