"""The bases that have names."""

import json
from dataclasses import replace
from functools import cache
from pathlib import Path

from epochfit.shapelets.basis import Basis
from epochfit_registry import suggest

PROFILE_TABLE = Path(__file__).with_name("profiles.json")

# The thesis's table 3.1: each character of a name is the order at one of these scales.
_SCALES = (0.25, 0.5, 1.0, 2.0, 4.0)
_COMPOUND = ("__8__", "_44_4", "_444_", "4_4_4", "4_44_", "206_3", "2063_", "026_3", "0263_")
BASIS_NAMES = ("exp", "dev", "bulge_disc", *_COMPOUND)


@cache
def named_basis(name: str) -> Basis:
    """One of `BASIS_NAMES`.

    `exp` and `dev` have unit flux and half-light radius; `bulge_disc` is `dev` and then `exp`.
    """
    if name not in BASIS_NAMES:
        raise ValueError(f"there is no basis named '{name}'. {suggest(name, BASIS_NAMES)}")
    if name in _COMPOUND:
        used = {scale: int(n) for scale, n in zip(_SCALES, name, strict=True) if n != "_"}
        return Basis.from_orders(list(used), list(used.values()))
    if name == "bulge_disc":
        both = Basis.join([named_basis("dev"), named_basis("exp")])
        return replace(both, names=("bulge", "disc"))
    return Basis.from_gaussians(**json.loads(PROFILE_TABLE.read_text())[name])
