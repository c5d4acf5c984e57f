"""The command line."""

from distrec.cli.main import main

__all__ = ["main"]
