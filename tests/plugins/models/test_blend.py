"""Grouping, and the search among a blend's hypotheses."""

from functools import cache

import numpy as np

from epochfit_plugins.models.blend import Blend

CHAIN = np.array([[0, 1], [1, 2], [2, 3], [3, 4], [5, 6]])
CLOSENESS = np.array([0.2, 0.3, 0.6, 0.1, 0.9])


def members(group):
    return sorted(np.flatnonzero(group == number).tolist() for number in set(group))


def test_a_long_chain_is_cut_at_its_weakest_link():
    group, split = Blend().groups(CHAIN, CLOSENESS, [None] * 7, np.full(7, 5))
    assert members(group) == [[0, 1, 2], [3, 4], [5], [6]]
    assert split.tolist() == [True] * 5 + [False] * 2
    assert members(Blend().groups(CHAIN, CLOSENESS, [None] * 7, np.full(7, 2))[0])[0] == [
        0,
        1,
        2,
        3,
        4,
    ]


def test_given_groups_override():
    group, split = Blend().groups(CHAIN, CLOSENESS, [*"aaaab", "c", "c"], np.full(7, 5))
    assert members(group) == [[0, 1, 2, 3], [4], [5, 6]]
    assert not split.any()


def test_the_search_is_linear_and_keeps_doubtful_neighbours():
    truth = ("star", "galaxy") * 4

    @cache
    def score(hypothesis):
        wrong = [label != true for label, true in zip(hypothesis, truth, strict=True)]
        return -0.5 * wrong[0] - 30.0 * sum(wrong[1:])

    accounts = Blend().hypotheses([["star", "galaxy", None]] * 8, ("galaxy",) * 8, score)
    assert list(accounts[0]) == [truth]
    assert list(accounts[3]) == [truth, ("galaxy", *truth[1:])]
    assert score.cache_info().misses < 5 * 8
