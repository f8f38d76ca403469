"""Functions of the draws, and what is reported of them for each source."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

from epochfit.arrays import Array
from epochfit.interfaces.operator import Column
from epochfit.store.format import Description
from epochfit.store.parameters import summary_columns
from epochfit.store.samples import Samples
from epochfit_registry import InputError, suggest

Function = Callable[[Samples], Array]
Quantities = str | Function | Sequence[str] | Mapping[str, str | Function]
"""Names such as "dx", "flux_r", "mag_r" or "g-r"; a function; or either, by name."""


@dataclass(frozen=True)
class Quantity:
    """One number for each draw."""

    name: str
    function: Function
    unit: str = ""

    def __call__(self, samples: Samples) -> Array:
        """(row, inner)."""
        return samples.per_draw(self.function(samples)) if len(samples) else samples.weights

    def columns(self, samples: Samples, levels: Sequence[float]) -> Iterator[Column]:
        """Its mean, deviation and quantiles, and the weight on which it is undefined."""
        values = self(samples)
        summary = samples.summarize(values)
        yield from summary_columns(self.name, summary, self.unit, f"posterior mean of {self.name}")
        quantiles = samples.quantiles(values, levels).T if len(levels) else ()
        for level, quantile in zip(levels, quantiles, strict=True):
            yield Column(f"{self.name}_q{100 * level:g}", quantile, self.unit, f"quantile {level}")
        words = f"weight of the draws on which {self.name} is undefined, which are left out"
        yield Column(f"{self.name}_undefined", summary.undefined.round(6), "", words)


def named_quantities(description: Description, *, colors: bool = True) -> dict[str, Quantity]:
    """Every quantity of a model that has a name."""

    def of(name: str, unit: str, method: Callable[..., Array], *arguments: str) -> Quantity:
        return Quantity(name, lambda samples: method(samples, *arguments), unit)

    def color(samples: Samples, first: str, second: str) -> Array:
        return samples.magnitude(first) - samples.magnitude(second)

    bands = description.bands
    known = [of(p.name, p.unit, Samples.parameter, p.name) for p in description.parameters]
    known += [of(f"flux_{band}", "nJy", Samples.band_flux, band) for band in bands]
    if colors:
        known += [of(f"mag_{band}", "mag", Samples.magnitude, band) for band in bands]
        known += [of(f"{a}-{b}", "mag", color, a, b) for a in bands for b in bands if a != b]
    return {quantity.name: quantity for quantity in known}


def resolve(description: Description, wanted: Quantities | None) -> list[Quantity]:
    """The quantities that a user asks for; by default the parameters and the fluxes."""
    if wanted is None:
        return list(named_quantities(description, colors=False).values())
    if callable(wanted):
        wanted = {"value": wanted}
    elif not isinstance(wanted, Mapping):
        wanted = {name: name for name in ([wanted] if isinstance(wanted, str) else wanted)}
    known, result = named_quantities(description), []
    for name, entry in wanted.items():
        if not isinstance(name, str):
            raise InputError("give functions their names, as in {'size': function}.")
        if callable(entry):
            result.append(Quantity(name, entry))
        elif entry in known:
            result.append(Quantity(name, known[entry].function, known[entry].unit))
        else:
            hint = suggest(str(entry), known)
            raise InputError(f"'{description.label}' has no quantity '{entry}'. {hint}")
    if not result:
        raise InputError("name at least one quantity.")
    return result
