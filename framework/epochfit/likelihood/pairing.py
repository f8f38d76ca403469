"""Joins draws that were made apart into joint draws, given the normal that approximates them all.

Each set is joined to those before it along their canonical variates. Where these correlate weakly,
its draws are only put in another order, which keeps any shape that its posterior has. No order of
a few hundred draws can give a strong correlation. That comes only from calibrations, which are
normal, so there each draw is moved to share its partner's.
"""

from collections.abc import Sequence

import numpy as np

from epochfit.arrays import Array

# Each round offers every draw one swap. Weakly tied sets accept most, and settle in a few.
ROUNDS = 12
# The Monte Carlo variance of a mean of the usual 200 effective draws, in deviations.
SAMPLING_VARIANCE = 1 / 200


def pair_up(
    sets: Sequence[Array], roots: Sequence[Array], strong: float, rng: np.random.Generator
) -> list[tuple[Array, Array]]:
    """For each set, an order for its draws, and then a step (draw, way) for each of them.

    The `sets` (draw, quantity) are equally weighted, and are measured from the normal's mean. That
    normal is a sum of unit normal ways, each of which moves a set's quantities by a row of its
    `roots` (way, quantity). Correlations are `strong` from this value.
    """
    count, ways = len(sets[0]), len(roots[0])
    placed, before, joins = np.zeros((count, 0)), np.zeros((ways, 0)), []
    for draws, root in zip(sets, roots, strict=True):
        (theirs, their_axes), (own, axes) = _whitened(placed, before), _whitened(draws, root)
        left, correlation, right = np.linalg.svd(their_axes.T @ axes, full_matrices=False)
        theirs, own, axes = theirs @ left, own @ right.T, axes @ right.T
        weak, correlation = correlation < strong, correlation.clip(0, 1)
        order = _shuffled(theirs[:, weak], own[:, weak], correlation[weak], rng)
        own = own[order][:, ~weak]
        steps = (_conditioned(theirs[:, ~weak], own, correlation[~weak]) - own) @ axes[:, ~weak].T
        joins.append((order, steps))
        placed, before = np.hstack([placed, draws[order] + steps @ root]), np.hstack([before, root])
    return joins


def _whitened(draws: Array, root: Array) -> tuple[Array, Array]:
    """The draws as unit normals (draw, variate), and the axes (way, variate) of those."""
    scale = np.linalg.norm(root, axis=0) + 1e-100
    axes, sizes, mix = np.linalg.svd(root / scale, full_matrices=False)
    kept = sizes > 1e-6
    return draws / scale @ mix[kept].T / sizes[kept], axes[:, kept]


def _standardized(draws: Array) -> Array:
    return (draws - draws.mean(axis=0)) / (draws.std(axis=0) + 1e-100)


def _shuffled(theirs: Array, own: Array, correlation: Array, rng: np.random.Generator) -> Array:
    """An order for `own`, by Metropolis's swaps under the normal's cross term."""
    count, own = len(own), _standardized(own)
    order, pull = rng.permutation(count), _standardized(theirs) * correlation / (1 - correlation**2)
    for _ in range(ROUNDS if len(correlation) else 0):
        a, b = rng.permutation(count)[: count - count % 2].reshape(2, -1)
        gain = np.vecdot(pull[a] - pull[b], own[order[b]] - own[order[a]])
        swap = gain > rng.logistic(size=len(a))
        order[a[swap]], order[b[swap]] = order[b[swap]], order[a[swap]]
    return order


def _conditioned(theirs: Array, own: Array, correlation: Array) -> Array:
    """`own`, given `theirs`. It keeps its mean and width, unless the two are so closely tied that
    any difference in those is more likely the samplers' noise, which would spoil their ratio."""
    free = 1 - correlation**2
    shared = SAMPLING_VARIANCE / (SAMPLING_VARIANCE + free**2)
    mean = shared * correlation * theirs.mean(axis=0) + (1 - shared) * own.mean(axis=0)
    width = shared * theirs.std(axis=0) + (1 - shared) * own.std(axis=0)
    return mean + width * (correlation * _standardized(theirs) + np.sqrt(free) * _standardized(own))
