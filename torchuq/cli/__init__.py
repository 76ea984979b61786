"""The command line."""

from torchuq.cli.commands import main

__all__ = ["main"]
