"""An image with its noise, mask and sky, from stored values to calibrated stamps."""
