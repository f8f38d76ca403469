"""Star or galaxy."""

from collections.abc import Iterator
from typing import ClassVar

import pyarrow as pa
from pydantic import Field

from epochfit.plugin import Column, Operator
from epochfit_plugins.operators.odds import check_label, probability


class StarGalaxy(Operator):
    """`star_probability`, from the evidence ratio of the point and the extended model."""

    name: ClassVar[str] = "star_galaxy"

    star: str = "star"
    """The label of the point model."""
    galaxy: str = "galaxy"
    """The label of the extended model."""
    prior_odds: float = Field(1.0, gt=0)
    """Stars for each galaxy, before the data."""

    def compare(self, catalog: pa.Table) -> Iterator[Column]:
        # This operator is on by default, so a run need not have the default labels.
        for default, label in (("star", self.star), ("galaxy", self.galaxy)):
            if label != default:
                check_label(catalog, label, f"star_galaxy.{default}")
        yield probability(catalog, "star_probability", self.star, self.galaxy, self.prior_odds)
