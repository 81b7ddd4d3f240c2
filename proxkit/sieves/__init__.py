"""Sieves. Each wraps any solver and has it work on a reduced problem."""

from proxkit.sieves._adaptive import AdaptiveSieve, EnhancedSieve

__all__ = [
    "AdaptiveSieve",
    "EnhancedSieve",
]
