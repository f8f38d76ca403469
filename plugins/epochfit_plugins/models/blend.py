"""Blends: which sources are fitted together, and which classifications are worth sampling."""

from collections.abc import Callable, Sequence

import numpy as np
from pydantic import Field
from scipy.cluster.hierarchy import DisjointSet

from epochfit.plugin import Array, Grouping, Hypothesis, limits, normalized

# A neighbour's label with lower odds than this, against its best, is dropped.
MIN_ODDS = 0.05


class Blend(Grouping):
    """Fits overlapping sources together, each as any of its models or as absent."""

    name = "blend"

    link: float = Field(0.75, gt=0, le=1)
    """Sources join when their distance is under this share of the summed radii of their light."""
    max_size: int = Field(8, ge=1, le=limits.MAX_GROUP_SIZE)
    """A larger group is cut at its weakest overlaps; the cut neighbours are marginalised."""
    max_parameters: int = Field(18, ge=1)
    """So is a group with more nonlinear parameters (a galaxy has 5), unless the user gave it."""
    hypotheses_kept: int = Field(2, ge=1)
    """How many of its neighbours' most probable classifications a member is averaged over."""
    absent_odds: float = Field(1e-3, gt=0)
    """The prior odds that a listed neighbour is not there, against each of its models."""

    def groups(
        self, pairs: Array, closeness: Array, given: Sequence[str | None], parameters: Array
    ) -> tuple[Array, Array]:
        count = len(given)
        sets, cut = DisjointSet(range(count)), []
        order = np.argsort(closeness, kind="stable")
        links = [
            (a, b)
            for (a, b), close in zip(pairs[order].tolist(), closeness[order], strict=True)
            if given[a] == given[b] and (close < self.link or given[a] is not None)
        ]
        for a, b in links:
            if sets.connected(a, b):
                continue
            both = [*sets.subset(a), *sets.subset(b)]
            small = given[a] is not None or parameters[both].sum() <= self.max_parameters
            if small and len(both) <= self.max_size:
                sets.merge(a, b)
            else:
                cut += [a, b]
        group = np.array([sets[source] for source in range(count)], int)
        first: dict[str, int] = {}
        for source, name in enumerate(given):
            if name is not None and group[first.setdefault(name, source)] != group[source]:
                cut += [first[name], source]
        return group, np.isin(group, group[cut])

    def hypotheses(
        self,
        options: Sequence[Sequence[str | None]],
        start: Hypothesis,
        score: Callable[[Hypothesis], float],
    ) -> list[dict[Hypothesis, float]]:
        """Climbs by changing one member at a time, so the cost grows as n, not as 2 to the n."""

        def posterior(hypothesis: Hypothesis) -> float:
            return score(hypothesis) + self.log_prior(hypothesis)

        best = start
        for _ in range(3):
            before = best
            for member, labels in enumerate(options):
                best = max((_changed(best, member, label) for label in labels), key=posterior)
            if best == before:
                break
        changes = [
            (posterior(_changed(best, member, label)) - posterior(best), member, label)
            for member, labels in enumerate(options)
            for label in labels
            if label != best[member]
        ]
        changes.sort(key=lambda change: -change[0])
        kept = []
        for member in range(len(options)):
            rivals = [
                _changed(best, other, label)
                for odds, other, label in changes
                if other != member and odds > np.log(MIN_ODDS)
            ]
            accounts = [best, *rivals][: self.hypotheses_kept]
            log_prior = np.array([self.log_prior(account) for account in accounts])
            log_prior -= normalized(log_prior)[1]
            kept.append(dict(zip(accounts, log_prior.tolist(), strict=True)))
        return kept

    def log_prior(self, hypothesis: Hypothesis) -> float:
        return hypothesis.count(None) * float(np.log(self.absent_odds))


def _changed(hypothesis: Hypothesis, member: int, label: str | None) -> Hypothesis:
    return (*hypothesis[:member], label, *hypothesis[member + 1 :])
