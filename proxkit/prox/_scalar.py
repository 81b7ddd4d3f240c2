"""A separable operator from a user's functions of one number."""

from collections.abc import Callable

import numpy as np

from proxkit.core._prox import ProxOperator
from proxkit.core._types import Array
from proxkit.core._validation import as_flag
from proxkit.prox._function import as_callable


class Elementwise(ProxOperator):
    """``g(x) = sum_i value(x_i)``, from functions of one number."""

    separable = True

    def __init__(
        self, value: Callable[[float], float], prox: Callable[[float, float], float], *, convex: bool
    ) -> None:
        self._value, self._prox = as_callable(value, "value"), as_callable(prox, "prox")
        self.convex = as_flag(convex, "convex")

    def __call__(self, x: Array) -> float:
        return float(np.vectorize(self._value, [float])(x).sum())

    def prox(self, x: Array, step: float) -> Array:
        return np.vectorize(self._prox, [float])(x, step)
