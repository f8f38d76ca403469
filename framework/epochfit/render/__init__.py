"""Numba kernels. Each takes plain arrays and has a NumPy twin in the tests."""
