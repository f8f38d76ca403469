"""From frames to the two tables: sky, noise, registration, PSFs, calibration and detection."""
