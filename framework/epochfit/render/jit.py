"""How the kernels are compiled.

Kernels are written as plain loops. Array expressions would run no faster, and each adds tenths
of a second to a user's first run.
"""

from collections.abc import Callable
from typing import Any

import numba

# Reordering lets sums vectorise. NaN and infinity keep their meaning.
_OPTIONS: dict[str, Any] = {
    "fastmath": {"reassoc", "contract", "nsz", "arcp"},
    "error_model": "numpy",
    "nogil": True,
    "no_cfunc_wrapper": True,
    # A function that is called, not inlined, is optimised anew in each kernel, and the first copy
    # to be loaded serves them all. Its rounding would depend on what a process had run before.
    "forceinline": True,
}
_PART: dict[str, Any] = {**_OPTIONS, "no_cpython_wrapper": True, "_nrt": False}


def kernel(function: Callable[..., Any]) -> Any:
    """Compile on first use, and keep the result on disk if any cache folder can be written."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:
        return numba.njit(**_OPTIONS)(function)


def part(function: Callable[..., Any]) -> Any:
    """Compile as part of the kernels that call it. It cannot be called from Python, and cannot
    allocate: it counts no references, which would cost as much as a short loop."""
    return numba.njit(**_PART)(function)
