"""The released path of `Peaks`."""

from epochfit_plugins.estimators.peaks import Peaks

__all__ = ["Peaks"]
