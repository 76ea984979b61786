"""Reading tables, and saving objects."""

from torchuq.io.saving import load, save
from torchuq.io.tables import Table, read_table

__all__ = ["read_table", "Table", "save", "load"]
