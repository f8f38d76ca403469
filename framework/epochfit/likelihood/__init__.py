"""The likelihood of a group of sources, with the calibrations integrated out."""
