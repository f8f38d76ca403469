"""PSF models in their several formats, and checks of their images."""
