"""Smooth terms."""

from proxkit.smooth._least_squares import LeastSquares, SquaredDistance

__all__ = [
    "LeastSquares",
    "SquaredDistance",
]
