"""The contracts of the plugins that wrap models."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from epochfit.interfaces.prior import Prior
from epochfit.interfaces.wrappers import Grouping, Hypothesis, Sharing
from epochfit.limits import MAX_GROUP_SIZE
from epochfit.testing.priors import Star, layouts
from epochfit.testing.trial import Trial, require, shaped
from epochfit_registry import Registry


def check_sharing(sharing: Sharing, trial: Trial) -> None:
    per_exposure = getattr(sharing, "per_exposure", None)
    require(isinstance(per_exposure, bool), "it needs `per_exposure = True` or `False`.")
    selection = sharing.default_prior(trial.model or Star())
    prior = Registry.installed().build(Prior, selection, "default_prior")
    prior.parameters(next(x for _, x in layouts(trial) if x.per_exposure == per_exposure))


def check_grouping(grouping: Grouping, trial: Trial) -> None:
    with trial.topic("groups"):
        _check_groups(grouping)
    with trial.topic("hypotheses"):
        _check_hypotheses(grouping)


def _check_groups(grouping: Grouping) -> None:
    def groups(pairs: Any, given: Sequence[str | None]) -> Any:
        pairs = np.array(pairs, int).reshape(-1, 2)
        closeness, parameters = np.linspace(0.1, 0.3, len(pairs)), np.full(len(given), 2)
        numbers, split = grouping.groups(pairs, closeness, given, parameters)
        shaped(split, (len(given),), "whether each group was split", "(source,)")
        shaped(numbers, (len(given),), "the array of group numbers", "(source,)")
        require(numbers.dtype.kind in "iu", f"group numbers are integers, not {numbers.dtype}.")
        return numbers

    apart = groups([(1, 3)], [None, "a", None, "a"])
    require(apart[1] == apart[3], "sources that the user put in one group must stay in one.")
    require(len(set(apart)) == 3, "it joins sources that neither overlap nor were given a group.")
    groups([], [None])
    count = 3 * MAX_GROUP_SIZE
    chain = groups([(i, i + 1) for i in range(count - 1)], [None] * count)
    largest = np.unique(chain, return_counts=True)[1].max()
    require(largest <= MAX_GROUP_SIZE, f"it made a group of {largest}; split at {MAX_GROUP_SIZE}.")


def _check_hypotheses(grouping: Grouping) -> None:
    options: list[list[str | None]] = [["star", "galaxy", None] for _ in range(3)]
    truth = ("star", "galaxy", "star")

    def score(hypothesis: Hypothesis) -> float:
        return 100.0 * sum(a == b for a, b in zip(hypothesis, truth, strict=True))

    kept = grouping.hypotheses(options, ("galaxy",) * 3, score)
    require(len(kept) == 3 and all(kept), "each member needs a dict of at least one hypothesis.")
    for accounts in kept:
        require(
            all(len(h) == 3 and set(h) <= set(options[0]) for h in accounts),
            f"a hypothesis is one of the `options` for each member, unlike {list(accounts)}.",
        )
        total = np.exp(list(accounts.values())).sum()
        require(abs(total - 1) < 1e-6, f"a member's priors must sum to 1, not {total:.3g}.")
