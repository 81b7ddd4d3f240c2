"""Smooth terms. ``f + g``, ``2 * f`` and ``f.compose(A)`` make new ones."""

from proxkit.smooth._classification import Logistic, SquaredHinge
from proxkit.smooth._function import Function
from proxkit.smooth._least_squares import LeastSquares, SquaredDistance
from proxkit.smooth._quadratic import Quadratic
from proxkit.smooth._regression import Huber, Poisson
from proxkit.smooth._softmax import LogSumExp, Multinomial

__all__ = [
    "Function",
    "Huber",
    "LeastSquares",
    "LogSumExp",
    "Logistic",
    "Multinomial",
    "Poisson",
    "Quadratic",
    "SquaredDistance",
    "SquaredHinge",
]
