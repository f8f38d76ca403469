"""Checks of the tables against each other, and against the pixels."""
