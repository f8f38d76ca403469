"""A trained basis with its prior, and the JSON file that holds them."""

import hashlib
import json
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np
from pydantic import BeforeValidator, Field, PlainSerializer, model_validator
from scipy.special import logsumexp

from epochfit.arrays import Array
from epochfit.shapelets.basis import Basis
from epochfit_registry import InputError, Settings, validate

FORMAT_VERSION = 1


def _to_basis(value: Any) -> Basis:
    return value if isinstance(value, Basis) else Basis.from_dict(value)


class Population(Settings):
    """A Gaussian mixture in a basis's details over the flux, and the spread of the ellipses."""

    weights: tuple[Annotated[float, Field(gt=0)], ...]
    """(class,): the share of each class."""
    means: tuple[tuple[float, ...], ...]
    """(class, detail)."""
    covariances: tuple[tuple[tuple[float, ...], ...], ...]
    """(class, detail, detail)."""
    eta_sigma: float = Field(gt=0)
    """The rms of each component of the conformal shear."""
    log_radius_mean: float
    """The mean of ln(radius / arcsec)."""
    log_radius_sigma: float = Field(gt=0)
    basis_digest: str
    """The `digest` of the basis whose details these are."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        means, covariances = np.array(self.means), np.array(self.covariances)
        if means.ndim != 2 or covariances.shape != (len(self.weights), *means.shape[1:] * 2):
            raise ValueError("each class needs a weight, a mean and a covariance of matching sizes")
        if len(means) != len(self.weights) or abs(sum(self.weights) - 1) > 1e-6:
            raise ValueError("the weights must sum to 1, with one for each mean")
        symmetric = np.allclose(covariances, covariances.transpose(0, 2, 1))
        if not (symmetric and (np.linalg.eigvalsh(covariances) > 0).all()):
            raise ValueError("each covariance must be symmetric and positive definite")
        return self

    @staticmethod
    @lru_cache(maxsize=16)
    def digest(basis: Basis) -> str:
        """A fingerprint, by which a population knows its own basis."""
        return hashlib.sha256(json.dumps(basis.to_dict()["components"]).encode()).hexdigest()[:16]

    def log_density(self, details: Array) -> Array:
        """The log of the mixture's density at `details` (..., detail)."""
        return logsumexp(self._log_classes(details), axis=-1)

    def membership(self, details: Array) -> Array:
        """(..., class): the probability of each class, given `details` (..., detail)."""
        logs = self._log_classes(details)
        return np.exp(logs - logsumexp(logs, axis=-1, keepdims=True))

    def _log_classes(self, details: Array) -> Array:
        return log_classes(details, *map(np.array, (self.weights, self.means, self.covariances)))


def log_classes(points: Array, weights: Array, means: Array, covariances: Array) -> Array:
    """(..., class): ln of each class's weight times its density at `points` (..., dimension)."""
    roots = np.linalg.cholesky(covariances)
    squares = [
        np.square((points - mean) @ inverse.T).sum(axis=-1)
        for mean, inverse in zip(means, np.linalg.inv(roots), strict=True)
    ]
    volumes = np.log(np.sqrt(2 * np.pi) * roots.diagonal(axis1=1, axis2=2)).sum(axis=1)
    return np.log(weights) - volumes - 0.5 * np.stack(squares, axis=-1)


class TrainedBasis(Settings):
    """What `epochfit train` learns: a mean galaxy and details, and their population."""

    basis: Annotated[Basis, BeforeValidator(_to_basis), PlainSerializer(Basis.to_dict)]
    population: Population
    galaxies: int
    """How many galaxies it was learnt from."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.population.basis_digest != Population.digest(self.basis):
            raise ValueError("the basis has been changed since the population was learnt")
        if len(self.population.means[0]) != self.basis.size - 1:
            raise ValueError(f"the population must have {self.basis.size - 1} details")
        return self

    def write(self, path: Path) -> None:
        """Write the file, whole or not at all."""
        content = {"format_version": FORMAT_VERSION, **self.model_dump(mode="json")}
        partial = path.with_name(path.name + ".partial")
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            partial.write_text(json.dumps(content, indent=1) + "\n")
            partial.replace(path)
        except OSError as error:
            raise InputError(f"{path} cannot be written: {error.strerror}.") from None

    @classmethod
    def read(cls, path: str | Path) -> Self:
        """Read a file that `epochfit train` wrote."""
        try:
            content = json.loads(Path(path).read_bytes())
            version = content.pop("format_version")
        except OSError as error:
            raise InputError(f"{path} cannot be read: {error.strerror}.") from None
        except (ValueError, KeyError, TypeError, AttributeError):
            raise InputError(
                f"{path} is not a trained basis; `epochfit train` makes one."
            ) from None
        if version != FORMAT_VERSION:
            raise InputError(
                f"{path} has format version {version}, and this release reads version "
                f"{FORMAT_VERSION}. Upgrade epochfit."
            )
        try:
            return validate(cls, content, "")
        except InputError as error:
            raise InputError(*(f"{path}: {p.lstrip(': ')}" for p in error.problems)) from None
