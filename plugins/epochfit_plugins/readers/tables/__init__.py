"""The usual input: a table of exposures and a table of sources."""

from epochfit_plugins.readers.tables.reader import Tables

__all__ = ["Tables"]
