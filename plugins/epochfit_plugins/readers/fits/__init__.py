"""FITS files, and their planes of pixels."""
