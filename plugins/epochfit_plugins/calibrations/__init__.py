"""The errors of an exposure that a fit integrates out."""
