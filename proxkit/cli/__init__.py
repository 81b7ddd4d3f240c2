"""The ``proxkit`` command."""

from proxkit.cli._command import main

__all__ = ["main"]
