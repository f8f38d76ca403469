"""The `epochfit` command: a thin layer on the Python API."""

from epochfit.cli.commands import main

__all__ = ["main"]
