"""Priors on a model's parameters and coefficients."""
