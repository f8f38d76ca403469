"""The scene: every source at its best fit, which is what each stage knows of the sky."""
