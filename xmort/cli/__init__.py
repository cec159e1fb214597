"""The ``xmort`` command."""

from xmort.cli.app import main

__all__ = ["main"]
