"""Samplers: from a posterior to weighted draws and an evidence. They see no pixels."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar, Protocol, Self

import numpy as np

from epochfit.arrays import Array
from epochfit.flags import Flag
from epochfit_registry import Plugin


@dataclass(frozen=True, eq=False)
class Draws:
    """Outer draws, each with the coefficients integrated out."""

    points: Array
    """(draw, dimension), in coordinates where the parameters' prior is a unit normal."""
    log_posterior: Array
    """(draw,): ln of prior × likelihood. Its exponential is an unbiased estimate."""
    coefficients: Array
    """(draw, inner, coefficient): equally weighted draws given each point."""

    def __len__(self) -> int:
        return len(self.points)

    def __getitem__(self, which: Array | slice) -> Self:
        return type(self)(self.points[which], self.log_posterior[which], self.coefficients[which])

    @classmethod
    def concatenate(cls, parts: Sequence["Draws"]) -> Self:
        return cls(*(np.concatenate([vars(p)[name] for p in parts]) for name in vars(parts[0])))


@dataclass(frozen=True, eq=False)
class Peak:
    """A local maximum of the posterior, with the normal that matches its curvature."""

    point: Array
    covariance: Array
    log_posterior: float
    converged: bool = True

    def distance(self, points: Array) -> Array:
        """How many deviations away `points` (..., dimension) are."""
        offsets = points - self.point
        return np.sqrt((offsets @ np.linalg.inv(self.covariance) * offsets).sum(axis=-1))

    @cached_property
    def log_evidence(self) -> float:
        """Laplace's estimate."""
        return self.log_posterior + 0.5 * float(np.linalg.slogdet(2 * np.pi * self.covariance)[1])


@dataclass(frozen=True, eq=False)
class Sampled:
    """What a sampler returns."""

    draws: Draws
    weights: Array
    """(draw,), summing to 1."""
    log_evidence: float
    log_evidence_err: float
    pareto_k: float = np.nan
    flags: frozenset[Flag] = frozenset()


class Target(Protocol):
    """A posterior over the nonlinear parameters of one group under one hypothesis."""

    def evaluate(self, points: Array, rng: np.random.Generator) -> Draws:
        """The posterior at `points` (draw, dimension). Large batches cost the least a draw."""


class Sampler(Plugin):
    """A way to sample."""

    kind: ClassVar[str] = "sampler"
    best_fit_only: ClassVar[bool] = False
    """Whether it trusts the peak's curvature, and so needs a model without degeneracies."""

    @abstractmethod
    def sample(
        self,
        target: Target,
        peaks: Sequence[Peak],
        rng: np.random.Generator,
        guide: Sampled | None = None,
    ) -> Sampled:
        """Sample `target`, whose known `peaks` come highest first.

        A `guide` is this sampler's result on a cheaper likelihood that proved only roughly right.
        """

    def hurried(self) -> Self:
        """This sampler with a small budget, for a model that plainly does not fit."""
        return self
