"""The base classes that plugins derive from. `epochfit.plugin` exports them."""
