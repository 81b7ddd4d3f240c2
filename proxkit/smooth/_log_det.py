"""The negative log-likelihood of a Gaussian's precision matrix."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import linalg

from proxkit.core._numeric import inner, norm
from proxkit.core._smooth import SmoothTerm
from proxkit.core._structure import ScaledForm
from proxkit.core._types import Array
from proxkit.core._validation import as_array


def _symmetric(x: Array) -> Array:
    return 0.5 * (x + x.T)


def _cholesky(matrix: Array) -> Array | None:
    """The lower factor, or None unless the matrix is positive definite beyond rounding."""
    factor, failed = linalg.lapack.dpotrf(matrix, lower=True)
    return None if failed or not (factor.diagonal() ** 2 > 1e-13 * matrix.diagonal()).all() else factor


def _inverse(factor: Array) -> Array:
    lower = linalg.lapack.dpotri(factor, lower=True)[0]
    return lower + np.tril(lower, -1).T


class LogDet(SmoothTerm):
    """``f(X) = <S, X> - log det X`` for symmetric ``X``; infinity unless it is positive definite.

    With ``L1`` it gives the graphical lasso. So that solvers may leave the symmetric matrices, the formula
    takes the symmetric part of ``X``, and the skew part ``K`` adds ``sum_ij S_ii S_jj K_ij^2 / 2``. The
    answer is symmetric if the penalty treats ``X`` and its transpose alike.

    Parameters
    ----------
    S : array of shape (n, n)
        Symmetric; usually a sample covariance. It may be singular.

    Examples
    --------
    >>> import numpy as np, proxkit as pk
    >>> S = np.array([[1.0, 0.6, 0.1], [0.6, 1.0, 0.1], [0.1, 0.1, 1.0]])
    >>> off_diagonal = pk.prox.L1(weights=1 - np.eye(3))
    >>> pk.solve(pk.Problem(pk.smooth.LogDet(S), off_diagonal, lam=0.2)).x[0] != 0
    array([ True,  True, False])
    """

    def __init__(self, S: Any) -> None:
        S = as_array(S, "S", ndim=(2,))
        if S.shape[0] != S.shape[1] or S.size == 0:
            raise ValueError(f"S must be a square matrix, but its shape is {S.shape}")
        if norm(S - S.T) > 1e-6 * norm(S):
            raise ValueError("S must be symmetric; pass (S + S.T) / 2")
        self.S, self.shape = _symmetric(S), S.shape
        variances = self.S.diagonal()
        self._variances = np.where(variances > 0, variances, max(variances.max(), 0.0) or 1.0)

    def _skew_slope(self, x: Array) -> Array | float:
        """The gradient of the term in the skew part."""
        skew = x - x.T
        return 0.5 * self._variances[:, None] * skew * self._variances if skew.any() else 0.0

    def _value(self, x: Array, factor: Array | None) -> float:
        if factor is None:
            return math.inf
        skew = 0.5 * float((self._skew_slope(x) * x).sum())
        return inner(self.S, x) - 2 * float(np.log(factor.diagonal()).sum()) + skew

    def __call__(self, x: Array) -> float:
        return self._value(x, _cholesky(_symmetric(x)))

    def gradient(self, x: Array) -> Array:
        return LogDet.value_and_gradient(self, x)[1]

    def value_and_gradient(self, x: Array) -> tuple[float, Array]:
        factor = _cholesky(_symmetric(x))
        gradient = np.full(x.shape, math.nan) if factor is None else self.S - _inverse(factor)
        gradient += self._skew_slope(x)
        return self._value(x, factor), gradient

    def hessian_product(self, x: Array) -> Callable[[Array], Array] | None:
        if (factor := _cholesky(_symmetric(x))) is None:
            return None
        inverse = _inverse(factor)
        return lambda direction: _symmetric(inverse @ direction @ inverse) + self._skew_slope(direction)

    def prox(self, x: Array, step: float) -> Array:
        even = _symmetric(x)
        if not np.isfinite(even).all():
            return np.full(x.shape, math.nan)
        values, vectors = linalg.eigh(even - step * self.S, driver="evd", check_finite=False)
        # The positive root of u^2 - value u - step, in the form that does not cancel.
        larger = 0.5 * (np.abs(values) + np.hypot(values, 2 * math.sqrt(step)))
        root = vectors * np.sqrt(np.divide(step, larger, out=larger.copy(), where=values < 0))
        return root @ root.T + (x - even) / (1 + step * np.outer(self._variances, self._variances))

    def conjugate_gap(self, x: Array, v: Array) -> float | None:
        primal, dual = _cholesky(_symmetric(x)), _cholesky(self.S - _symmetric(v))
        if primal is None or dual is None:
            return None
        logs = np.log(primal.diagonal() * dual.diagonal())
        miss = self._skew_slope(x) - 0.5 * (v - v.T)
        skew = 0.5 * inner(miss, miss / np.outer(self._variances, self._variances))
        return max(inner(self.S - _symmetric(v), _symmetric(x)) - len(x) - 2 * float(logs.sum()), 0.0) + skew

    def interior_point(self) -> Array:
        return np.diag(1 / self._variances)

    def scaled_form(self) -> ScaledForm | None:
        roots = self._variances**-0.5
        scales = np.outer(roots, roots)
        return ScaledForm(scales, LogDet(self.S * scales))
