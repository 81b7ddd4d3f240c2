"""Sieves. Each wraps any solver and has it work on a reduced problem."""

from proxkit.sieves._adaptive import AdaptiveSieve, EnhancedSieve
from proxkit.sieves._columns import ColumnSieve
from proxkit.sieves._pareto import ParetoSieve

__all__ = [
    "AdaptiveSieve",
    "ColumnSieve",
    "EnhancedSieve",
    "ParetoSieve",
]
