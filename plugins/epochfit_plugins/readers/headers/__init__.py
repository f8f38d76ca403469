"""What a header says: the band, time, units and WCS."""
