"""From a survey to fitted sources, one batch at a time. Touches no output file."""
