"""Where the detector was first released. It is now among the `estimators`."""
