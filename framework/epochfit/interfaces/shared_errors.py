"""What one fit learnt of the errors that its exposures share, so that another can count them once.

The errors s are unit normals a priori. Given a source's parameters and coefficients x, their
posterior is a normal whose mean is linear in x. That holds under any prior on x.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from epochfit.arrays import Array

# In a name, what follows this lists the sources that a mode's image was made for.
AROUND = " around "
# The columns of the fits that hold the error of a galaxy's misfit, which all exposures share too.
MISFIT_COLUMNS = ("misfit_parameters", "misfit_coefficients")


@dataclass(frozen=True, eq=False)
class SharedErrors:
    """The posterior of s given x. With no x, it is their posterior if the source is absent."""

    names: tuple[str, ...]
    covariance: Array
    """(error, error)."""
    terms: Array
    """(error, 1 + len(x)): the mean at x = 0, and its slopes."""

    @classmethod
    def stored(cls, fit: Mapping[str, Any], column: str = "shared_if_present") -> Self | None:
        """From a row of `fits/LABEL`; None if its data say nothing of any shared error."""
        if not (names := fit["shared_errors"]):
            return None
        table = np.reshape(fit[column], (len(names), -1))
        return cls(tuple(names), *np.split(table, [len(names)], axis=1))

    @property
    def flat(self) -> list[float]:
        """As it is stored."""
        return list(np.hstack([self.covariance, self.terms]).ravel().tolist())

    def mean(self, points: Array) -> Array:
        """(n, error) at `points` (n, len(x))."""
        return self.terms[:, 0] + points @ self.terms[:, 1:].T

    def on(self, names: Sequence[str]) -> "SharedErrors":
        """That of these errors. Those that the fit did not have keep their prior."""
        picks = np.array([[name == own for own in self.names] for name in names], float)
        unknown = np.diag(1 - picks.sum(axis=1))
        covariance = picks @ self.covariance @ picks.T + unknown
        return SharedErrors(tuple(names), covariance, picks @ self.terms)

    def is_comparable(self, other: "SharedErrors") -> bool:
        """Whether the errors of one name are the same errors in both."""
        own, theirs = ({*e.names} for e in (self, other))
        common = {n.partition(AROUND)[0] for n in own} & {n.partition(AROUND)[0] for n in theirs}
        return not any(name.partition(AROUND)[0] in common for name in own ^ theirs)

    def joined(self, other: "SharedErrors") -> tuple["SharedErrors", Array]:
        """The posterior from both fits' data, and the matrix Q that corrects their likelihood.

        Each fit integrated s out by itself. To integrate it out once, the product of their
        likelihoods is multiplied by ∫ p₁(s|x) p₂(s|x) / p(s) ds = exp(−½ yᵀ Q y), with y = (1, x).
        """
        names = tuple(dict.fromkeys(self.names + other.names))
        unit, size = np.eye(len(names)), self.terms.shape[1]
        precision, information, square = -unit, np.zeros((len(names), size)), np.zeros((size, size))
        for own in (self.on(names), other.on(names)):
            root = cho_factor(own.covariance)
            weighted = cho_solve(root, own.terms)
            precision, information = precision + cho_solve(root, unit), information + weighted
            square += own.terms.T @ weighted
            square[0, 0] += 2 * np.log(root[0].diagonal()).sum()
        root = cho_factor(precision)
        terms = cho_solve(root, information)
        square -= information.T @ terms
        square[0, 0] += 2 * np.log(root[0].diagonal()).sum()
        return SharedErrors(names, cho_solve(root, unit), terms), square
