"""The command line."""

from bayesmf.cli.commands import main

__all__ = ["main"]
