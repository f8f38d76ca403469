"""Measurements on stored samples."""
