"""The built-in plugins. They use only what `epochfit.plugin` offers to anyone."""
