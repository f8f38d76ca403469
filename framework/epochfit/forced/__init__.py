"""Forced photometry: a finished run's sources on other exposures, with only the flux free."""

from epochfit.forced.runner import force

__all__ = ["force"]
