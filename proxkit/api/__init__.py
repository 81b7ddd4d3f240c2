"""The entry points, and the rule that resolves ``"auto"``."""

from proxkit.api._path import solve_path
from proxkit.api._solve import solve

__all__ = ["solve", "solve_path"]
