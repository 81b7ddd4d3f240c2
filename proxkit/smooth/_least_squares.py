"""Squared distances and least squares."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import linalg, sparse

from proxkit.core._factor import safe_inverse
from proxkit.core._linear import LinearMap, MatrixMap
from proxkit.core._numeric import dense, inner
from proxkit.core._smooth import Composed, SmoothTerm
from proxkit.core._structure import (
    DistanceForm,
)
from proxkit.core._types import Array, Matrix
from proxkit.core._validation import as_array
from proxkit.smooth._loss import design_and_targets, row_weights

# The largest dense Gram matrix that is worth an eigendecomposition.
_LARGEST_GRAM = 4000


class SquaredDistance(SmoothTerm):
    """``f(x) = sum_i w_i |x_i - a_i|^2 / 2`` over the rows of ``x``.

    Parameters
    ----------
    a : array
        The centre, a vector or a matrix.
    weights : float or array of shape (len(a),), optional
        ``w``, nonnegative; one by default.
    """

    quadratic = True
    lower_bound = strong_convexity = 0.0

    def __init__(self, a: Any, *, weights: Any = None) -> None:
        self.a = as_array(a, "a", ndim=(1, 2))
        if self.a.size == 0:
            raise ValueError(f"a is empty: its shape is {self.a.shape}")
        self.shape = self.a.shape
        self.weights: Array | None = None
        self._column: Any = 1.0
        if weights is not None:
            self.weights = row_weights(weights, len(self.a))
            self._column = self.weights if self.a.ndim == 1 else self.weights[:, None]
        self.strong_convexity = 1.0 if self.weights is None else float(self.weights.min())

    def __call__(self, x: Array) -> float:
        return SquaredDistance.value_and_gradient(self, x)[0]

    def gradient(self, x: Array) -> Array:
        return x - self.a if self.weights is None else self._column * (x - self.a)

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        residual = x - self.a
        gradient = residual if self.weights is None else self._column * residual
        return 0.5 * inner(residual, gradient), gradient

    @property
    def lipschitz(self) -> float:
        return 1.0 if self.weights is None else float(self.weights.max())

    def hessian(self, x: Array) -> Matrix:
        return sparse.diags_array(self.hessian_diagonal(x), format="csr")

    def hessian_diagonal(self, x: Array) -> Array:
        return np.ones(len(self.a)) if self.weights is None else self.weights

    def hessian_product(self, x: Array) -> Callable[[Array], Array]:
        return lambda direction: self._column * direction

    def prox(self, x: Array, step: float) -> Array:
        return (x + step * self._column * self.a) / (1 + step * self._column)

    def conjugate_gap(self, x: Array, v: Array) -> float | None:
        residual = self.gradient(x) - v
        if self.weights is None:
            return 0.5 * inner(residual, residual)
        if residual[self.weights == 0].any():
            return None
        return 0.5 * inner(residual, residual / np.where(self._column > 0, self._column, 1.0))

    def distance_form(self) -> DistanceForm | None:
        return DistanceForm(self.a, np.ones(len(self.a)) if self.weights is None else self.weights)

    def compose(self, operator: Any) -> SmoothTerm:
        term = LeastSquares.__new__(LeastSquares)
        Composed.__init__(term, self, operator)
        return term


class LeastSquares(Composed):
    """``f(x) = sum_i w_i |(Ax - b)_i|^2 / 2``.

    Parameters
    ----------
    A : array, sparse matrix, LinearOperator or LinearMap of shape (m, n)
        The design.
    b : array of shape (m,) or (m, d)
        The target. With ``d`` targets, ``x`` has shape ``(n, d)``.
    weights : float or array of shape (m,), optional
        ``w``, nonnegative; one by default.
    """

    _outer: SquaredDistance
    _twin: "LeastSquares | None" = None

    def __init__(self, A: Any, b: Any, *, weights: Any = None) -> None:
        design, b = design_and_targets(A, b, "b")
        super().__init__(SquaredDistance(b, weights=weights), design)

    def _retarget(self, b: Array) -> "LeastSquares":
        """The term for another ``b``. It shares this one's decomposition."""
        other = LeastSquares(self._operator, b, weights=self._outer.weights)
        other._twin = self
        return other

    @cached_property
    def _scaled(self) -> Matrix | None:
        """``A`` with each row multiplied by the root of its weight, if ``A`` is explicit."""
        matrix, weights = self._operator.matrix(), self._outer.weights
        if matrix is None or weights is None:
            return matrix
        return sparse.diags_array(np.sqrt(weights)) @ matrix

    @cached_property
    def _hessian(self) -> Matrix | None:
        if self._outer.weights is None and isinstance(self._operator, MatrixMap):
            return self._operator.gram
        return None if self._scaled is None else self._scaled.T @ self._scaled

    def hessian(self, x: Array) -> Matrix | None:
        return self._hessian

    @cached_property
    def _spectrum(self) -> tuple[Array, LinearMap] | None:
        """``(s, V)``: Hessian ``V diag(s) V'`` and orthonormal ``V``, from the smaller side of ``A``."""
        if self._twin is not None:
            return self._twin._spectrum
        scaled = self._scaled
        if scaled is None or min(scaled.shape) > _LARGEST_GRAM:
            return None
        if scaled.shape[0] >= scaled.shape[1]:
            values, vectors = linalg.eigh(dense(self._hessian), check_finite=False)
            return np.maximum(values, 0.0), MatrixMap(vectors)
        values, vectors = linalg.eigh(dense(scaled @ scaled.T), check_finite=False)
        kept = values > values[-1] * len(values) * np.finfo(float).eps
        right = vectors[:, kept] / np.sqrt(values[kept])
        if sparse.issparse(scaled):
            return values[kept], _Lazy(scaled.T).compose(MatrixMap(right))
        return values[kept], MatrixMap(scaled.T @ right)

    @cached_property
    def _pull(self) -> Array:
        return self._operator.adjoint(self._outer._column * self._outer.a)

    def prox(self, x: Array, step: float) -> Array | None:
        """Solved in the Woodbury form where ``A`` is wide. One decomposition serves every step."""
        if self._spectrum is None:
            return None
        values, basis = self._spectrum
        values = values.reshape(-1, *[1] * (x.ndim - 1))
        # The pull lies in the basis's range, and adding it outside would cancel for large steps.
        descent = self._rotated_pull - values * basis.adjoint(x)
        return x + basis.apply(step / (1 + step * values) * descent)

    @cached_property
    def _rotated_pull(self) -> Array:
        assert self._spectrum is not None
        return self._spectrum[1].adjoint(self._pull)

    @cached_property
    def _inverse_hessian(self) -> Callable[[Array], Array] | None:
        """Solves with the Hessian, where it is small and safely invertible."""
        rows, columns = self._operator.shape
        if rows < columns or columns > _LARGEST_GRAM or self._hessian is None:
            return None
        return safe_inverse(self._hessian)

    def conjugate_gap(self, x: Array, v: Array) -> float | None:
        if self._inverse_hessian is None:
            return None
        residual = self.gradient(x) - v
        return 0.5 * inner(residual, self._inverse_hessian(residual))

    def __getstate__(self) -> dict[str, Any]:
        # Factorizations do not pickle, and the other caches are large.
        kept = ("_outer", "_operator")
        return {name: part for name, part in vars(self).items() if name in kept or not name.startswith("_")}


class _Lazy(MatrixMap):
    """A matrix that is never multiplied out, because the product would be dense."""

    def matrix(self) -> None:
        return None
