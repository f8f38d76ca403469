"""`python -m epochfit.cli` is the `epochfit` command."""

from epochfit.cli import main

main(prog_name="epochfit")
