"""A prior as a density on stored draws."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from epochfit.arrays import Array
from epochfit.interfaces.format import Description
from epochfit.interfaces.parameter import Parameter
from epochfit.interfaces.prior import Layout, Prior
from epochfit.results.analysis.draws import SourceDraws
from epochfit.results.analysis.position_limit import log_kept

ROUNDING = 1e-5  # may put a stored draw this far beyond the limit of its position


@dataclass(frozen=True, eq=False)
class FullPrior:
    """A prior on all of one model's parameters and coefficients."""

    plugin: Prior
    description: Description
    """Its parameters have the priors that the plugin gives them."""
    defaults: tuple[Parameter, ...]
    """The model's parameters, with the priors that they have before any plugin's."""
    position_limit: float | None = None
    """For one source: the deviations at which its position's prior is cut off and renormalised."""

    @classmethod
    def replacing(
        cls, description: Description, plugin: Prior, defaults: tuple[Parameter, ...]
    ) -> Self:
        """`plugin` in place of the prior of `description`."""
        bands = description.bands
        mjd = np.zeros(len(bands)) if description.per_exposure else None
        layout = Layout(defaults, description.flux, bands, mjd, description.basis)
        name = getattr(plugin, "name", type(plugin).__name__)
        try:
            selection = {"plugin": name, **plugin.model_dump(mode="json")}
        except ValueError:  # settings such as arrays, which JSON cannot hold
            selection = {"plugin": name, "settings": repr(plugin)}
        changed = replace(
            description,
            parameters=tuple(plugin.parameters(layout)),
            plugins={**description.plugins, "prior": selection},
            prior_is_vague=plugin.is_vague,
        )
        return cls(plugin, changed, defaults)

    @cached_property
    def names(self) -> list[str]:
        return [parameter.name for parameter in self.description.parameters]

    def of(self, source: SourceDraws) -> Self:
        """As it applies to one source."""
        return replace(self, position_limit=source.fit["position_limit"])

    def layout(self, source: SourceDraws) -> Layout:
        return replace(source.layout(self.description), parameters=self.defaults)

    def log_density(self, layout: Layout, values: Array, coefficients: Array) -> Array:
        """ln p (draw,) at `values` (draw, parameter) and `coefficients` (draw, block, n)."""
        # A source that lacks a band may lack some of the prior's own parameters.
        parameters = self.plugin.parameters(layout)
        values = values[:, [self.names.index(parameter.name) for parameter in parameters]]
        pairs = zip(parameters, values.T, strict=True)
        total = np.sum([parameter.log_prior(value) for parameter, value in pairs], axis=0)
        if (limit := self.position_limit) is not None:
            radius = np.hypot(
                *((values[:, i] - p.mean) / p.sigma for i, p in enumerate(parameters[:2]))
            )
            total = np.where(radius <= limit * (1 + ROUNDING), total - log_kept(limit), -np.inf)
        # A plugin need not cope with parameters outside their bounds, or with padding.
        inside = np.isfinite(total) & np.isfinite(coefficients).all(axis=(1, 2))
        if inside.any():
            total[inside] += self.plugin.log_density(layout, values[inside], coefficients[inside])
        return np.where(inside, total, -np.inf)


def flattened(source: SourceDraws) -> tuple[Array, Array]:
    """Every inner draw's values (draw, parameter) and present coefficients (draw, block, n)."""
    coefficients = source.coefficients[:, :, source.present]
    values = np.repeat(source.values, coefficients.shape[1], axis=0)
    return values, coefficients.reshape(-1, *coefficients.shape[2:])
