"""Posterior samples and evidence for stars and galaxies, from all exposures at once."""
