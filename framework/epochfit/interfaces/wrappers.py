"""Model plugins that wrap other models. They say who shares what; the core does the algebra."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar

from epochfit.arrays import Array
from epochfit.interfaces.model import Model
from epochfit_registry import Plugin, Selection

Hypothesis = tuple[str | None, ...]
"""The label of each member of a group; None where it is absent."""


class Sharing(Plugin):
    """Says which coefficients reach which exposure. A model's `coefficients` key selects one."""

    kind: ClassVar[str] = "model"
    per_exposure: ClassVar[bool]
    """Whether each exposure has its own coefficients, rather than each band."""

    @abstractmethod
    def default_prior(self, model: Model) -> Selection:
        """The prior that suits `model` when it is wrapped so."""


class Grouping(Plugin):
    """Says which sources are fitted together, and as what. The `blend` key selects one."""

    kind: ClassVar[str] = "model"

    @abstractmethod
    def groups(
        self, pairs: Array, closeness: Array, given: Sequence[str | None], parameters: Array
    ) -> tuple[Array, Array]:
        """Each source's group number, and whether its group was split.

        `pairs` (pair, 2) are the sources whose light overlaps, and `closeness` their distance
        over the sum of their reaches, the larger counting for at most twice the smaller. `given`
        is the sources' `group` column; every two members of such a group that can share a stamp
        are among the pairs. `parameters` counts each source's nonlinear parameters.
        """

    @abstractmethod
    def hypotheses(
        self,
        options: Sequence[Sequence[str | None]],
        start: Hypothesis,
        score: Callable[[Hypothesis], float],
    ) -> list[dict[Hypothesis, float]]:
        """For each member, the hypotheses about the others that its results are averaged over.

        Each comes with its log prior; the member's own entry in it is ignored. `options` are
        each member's possible labels, and `score` estimates a log evidence, at some cost.
        """

    def log_prior(self, hypothesis: Hypothesis) -> float:
        """That of a hypothesis, up to a constant. By default all are equally likely.

        It puts on one scale the `hypotheses` that are kept under a member's different labels.
        """
        return 0.0
