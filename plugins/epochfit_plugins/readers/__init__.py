"""Readers of surveys, and `read_table` for any plugin that takes a table from its user."""

from epochfit_plugins.readers.tables.table_files import read_table

__all__ = ["read_table"]
