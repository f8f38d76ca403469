"""Estimators of a frame's sky, noise and PSF, and the detector of sources."""
