"""Single-precision exp, sin and cos as polynomials, which the compiler can vectorise."""

import math
from typing import Any

import numpy as np
from numba import types
from numba.extending import intrinsic
from scipy.special import erfinv

from epochfit.arrays import Array
from epochfit.render.jit import part

f32 = np.float32

# exp(−x²/2) = 2^(HALF_LOG2E × x²)
HALF_LOG2E = f32(-0.5 * np.log2(np.e))


def _fit(function: Any, degree: int, low: float, high: float, kind: type = f32) -> tuple[Any, ...]:
    """Power coefficients of the Chebyshev interpolant, which is close to the minimax."""
    series = np.polynomial.Chebyshev.interpolate(function, degree, domain=[low, high])
    return tuple(series.convert(kind=np.polynomial.Polynomial).coef.astype(kind))


_E = _fit(np.exp2, 5, -0.5, 0.5)
_C = _fit(lambda square: np.cos(2 * np.pi * np.sqrt(square)), 6, 0, 0.25)
_S = _fit(lambda square: 2 * np.pi * np.sinc(2 * np.sqrt(square)), 6, 0, 0.25)
# The normal's quantile over 2p − 1 is smooth in w, where w² is this offset less ln 4p(1 − p).
_QUANTILE_OFFSET, _QUANTILE_MIDDLE = 1.0, 2.35


def _quantile_ratio(w: Array) -> Array:
    x = np.sqrt(-np.expm1(_QUANTILE_OFFSET - (w + _QUANTILE_MIDDLE) ** 2))
    return np.sqrt(2) * erfinv(x) / x


_Q = _fit(_quantile_ratio, 18, 1 - _QUANTILE_MIDDLE, 3.7 - _QUANTILE_MIDDLE, np.float64)[::-1]


@intrinsic
def _power_of_two(context: Any, exponent: Any) -> Any:
    """2^exponent for a whole float32, by writing the exponent's bits."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        integer = context.get_value_type(types.int32)
        biased = builder.add(builder.fptosi(arguments[0], integer), integer(127))
        return builder.bitcast(builder.shl(biased, integer(23)), arguments[0].type)

    return types.float32(types.float32), build


@part
def gaussian(square: np.float32) -> np.float32:
    """exp(−square / 2), to 2e-7 of its peak."""
    power = square * HALF_LOG2E
    # The floor of 1e-24 keeps later products clear of slow subnormal numbers.
    power = power if power > f32(-80) else f32(-80)
    whole = np.rint(power)
    x = power - whole
    series = _E[0] + x * (_E[1] + x * (_E[2] + x * (_E[3] + x * (_E[4] + x * _E[5]))))
    return series * _power_of_two(whole)  # type: ignore[call-arg]


@part
def _series(c: Any, x: np.float32) -> np.float32:
    return c[0] + x * (c[1] + x * (c[2] + x * (c[3] + x * (c[4] + x * (c[5] + x * c[6])))))


@part
def cos_sin(turns: float) -> tuple[np.float32, np.float32]:
    """cos and sin of 2π × `turns`, to 5e-7."""
    x = f32(turns - np.rint(turns))
    return _series(_C, x * x), x * _series(_S, x * x)


@part
def clear(vector: Array) -> None:
    for i in range(len(vector)):
        vector[i] = 0


@part
def normal_quantile(p: float) -> float:
    """The standard normal's, to 1e-8, for p at least 1e-6 from 0 and from 1."""
    w, total = math.sqrt(_QUANTILE_OFFSET - math.log(4 * p * (1 - p))) - _QUANTILE_MIDDLE, 0.0
    for i in range(len(_Q)):
        total = total * w + _Q[i]
    return (2 * p - 1) * total
