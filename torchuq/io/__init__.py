"""Reading tables, and saving objects."""

from torchuq.io.saving import load, save

__all__ = ["load", "save"]
