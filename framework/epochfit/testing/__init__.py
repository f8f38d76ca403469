"""For plugin authors: a small simulated survey, and a check of any plugin against its contract."""

from epochfit.simulate import simulate_survey
from epochfit.testing.contract import check

__all__ = ["check", "simulate_survey"]
