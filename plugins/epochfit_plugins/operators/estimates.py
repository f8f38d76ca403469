"""Columns from a quantity's value on each draw."""

from collections.abc import Iterator

from epochfit.plugin import Array, Column, Flag, Samples

MAX_UNDEFINED = 0.05  # of the weight, as the flag's description says


def estimate(
    samples: Samples, name: str, values: Array, unit: str, words: str, expected: Array | bool = True
) -> Iterator[Column]:
    """The mean and deviation of `values`, flagged if much is undefined where it is `expected`."""
    mean, std, undefined = samples.summarize(values)
    yield Column(name, mean, unit, words)
    yield Column(f"{name}_err", std, unit, f"posterior standard deviation of {name}")
    yield Column(Flag.UNDEFINED.column, (undefined > MAX_UNDEFINED) & expected)
