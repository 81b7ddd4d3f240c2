"""What ``Problem`` takes in place of a smooth term: none at all, or a loss that is not smooth."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from proxkit.core._linear import LinearMap, as_linear_map
from proxkit.core._prox import ProxOperator
from proxkit.core._smooth import SmoothTerm
from proxkit.core._types import Array, Matrix, Shape


class Zero(SmoothTerm):
    """``f(x) = 0``."""

    shape: Shape
    quadratic = finite = True
    lower_bound = 0.0

    def __init__(self, shape: Shape) -> None:
        self.shape = shape

    def __call__(self, x: Array) -> float:
        return 0.0

    def gradient(self, x: Array) -> Array:
        return np.zeros(x.shape)

    @property
    def lipschitz(self) -> float:
        return 0.0

    def hessian(self, x: Array) -> Matrix:
        return sparse.csr_array((len(x), len(x)))

    def hessian_diagonal(self, x: Array) -> Array:
        return np.zeros(len(x))

    def hessian_product(self, x: Array) -> Callable[[Array], Array]:
        return self.gradient

    def prox(self, x: Array, step: float) -> Array:
        return x.copy()

    def conjugate_gap(self, x: Array, v: Array) -> float | None:
        return None if v.any() else 0.0

    def compose(self, operator: Any) -> SmoothTerm:
        return Zero((as_linear_map(operator, "operator").shape[1], *self.shape[1:]))

    def flat_form(self, shape: Shape, pairs: bool) -> SmoothTerm:
        return Zero((int(np.prod(shape)) * (1 + pairs),))


class NonsmoothLoss(ABC):
    """``h(operator @ x)`` for an ``h`` with a prox, which ``lam`` does not multiply."""

    operator: LinearMap | None
    #: The shape of ``x``, if the data tell it.
    shape: Shape | None

    @abstractmethod
    def times(self, factor: float) -> ProxOperator:
        """``factor * h``."""
