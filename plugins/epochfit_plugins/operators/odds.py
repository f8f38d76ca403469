"""The probability of one model against another, from their evidences."""

from collections.abc import Iterator
from typing import ClassVar

import numpy as np
import pyarrow as pa
from pydantic import Field
from scipy.special import expit

from epochfit.plugin import Column, InputError, Operator, suggest

SUFFIX = "_log_evidence"


def labels_of(catalog: pa.Table) -> list[str]:
    """The labels of a catalogue's models."""
    tags = [(field.metadata or {}).get(b"model", b"").decode() for field in catalog.schema]
    return [label for label in dict.fromkeys(tags) if label]


def check_label(catalog: pa.Table, label: str, where: str) -> None:
    """Refuse a label that the run does not have."""
    if label + SUFFIX not in catalog.column_names:
        hint = suggest(label, labels_of(catalog))
        raise InputError(f"{where}: the run has no model '{label}'. {hint}")


def probability(catalog: pa.Table, name: str, model: str, against: str, odds: float) -> Column:
    """The probability of `model` if `against` is the only other; null unless both were fitted."""
    first, second = (
        catalog[label + SUFFIX].to_numpy()
        if label + SUFFIX in catalog.column_names
        else np.full(len(catalog), np.nan)
        for label in (model, against)
    )
    words = f"probability of the model '{model}' against '{against}', at prior odds of {odds:g}"
    with np.errstate(invalid="ignore"):
        return Column(name, expit(first - second + np.log(odds)), "", words)


class Odds(Operator):
    """The probability of one model against another: that a source varies, say, or moves."""

    name: ClassVar[str] = "odds"

    model: str
    """The label of the model whose probability is wanted."""
    against: str
    """The label of the alternative."""
    column: str | None = Field(None, min_length=1)
    """The column's name; by default MODEL_probability."""
    prior_odds: float = Field(1.0, gt=0)
    """The odds on `model` before the data."""

    def compare(self, catalog: pa.Table) -> Iterator[Column]:
        check_label(catalog, self.model, "odds.model")
        check_label(catalog, self.against, "odds.against")
        if self.model == self.against:
            raise InputError(f"odds: model and against are both '{self.model}'. Name two models.")
        name = self.column or f"{self.model}_probability"
        yield probability(catalog, name, self.model, self.against, self.prior_odds)
