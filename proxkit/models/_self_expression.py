"""The problem behind sparse subspace clustering: write each point as a sparse combination of the others."""

import math
from numbers import Integral, Real
from typing import Any

from proxkit import prox
from proxkit.batch import BatchResult, least_coherence, solve_batch
from proxkit.cluster import as_samples
from proxkit.core import ProxOperator

ALPHA = 10.0


def self_expression(
    X: Any,
    penalty: str | ProxOperator = "l1",
    *,
    affine: bool = False,
    alpha: float = ALPHA,
    fit_weight: float | None = None,
    ridge: float = 0.0,
    n_nonzero: int | None = None,
    outlier_weight: float | None = None,
    normalize: bool = False,
    **options: Any,
) -> BatchResult:
    """For each row, minimize ``g(c) + ridge/2 |c|^2 + fit_weight/2 |x_i - X.T c|^2`` with ``c_i = 0``.

    Parameters
    ----------
    X : array or sparse matrix of shape (n, p)
        A point in each row.
    penalty : {"l1", "l0"} or ProxOperator
        ``g``: the l1 norm, the constraint of at most ``n_nonzero`` nonzeros, or any operator on vectors.
    affine : bool
        Require ``sum(c) = 1``, for affine subspaces.
    alpha : float
        Sets ``fit_weight = alpha / mu`` (see ``batch.least_coherence``). Above 1, no l1 code is zero.
    fit_weight : float, optional
        The weight of the squared error (the paper's lambda_e), in place of ``alpha``.
    ridge : float
        With ``"l1"`` a positive value gives the elastic net. Not for ``"l0"``.
    n_nonzero : int
        For ``"l0"``, the most nonzeros in a code.
    outlier_weight : float, optional
        Allow each point a sparse error ``e`` at the cost ``outlier_weight * |e|_1`` (Elhamifar and Vidal).
    normalize : bool
        Scale the rows to unit length first.
    **options
        ``solver``, ``sieve``, ``tol``, ``max_iter``, ``n_jobs``, ``working_memory``, ``checkpoint``,
        ``client`` and ``verbose``, as for ``batch.solve_batch``. ``solver="omp"`` with ``"l0"`` is SSC-OMP.

    Returns
    -------
    BatchResult
        Its ``x`` is the CSR array ``C``, with ``X ~ C @ X``.
    """
    if not (isinstance(alpha, Real) and 0 < float(alpha) < math.inf):
        raise ValueError(f"alpha must be a finite positive number, got {alpha!r}")
    X = as_samples(X, normalize=normalize)
    operator = code_penalty(penalty, X.shape[0], affine, ridge, n_nonzero)
    if fit_weight is None:
        # Under a constraint alone the weight changes no code.
        fit_weight = 1.0 if penalty == "l0" and outlier_weight is None else float(alpha) / least_coherence(X)
    return solve_batch(X, operator, fit_weight=fit_weight, outlier_weight=outlier_weight, **options)


def code_penalty(penalty: Any, n: int, affine: bool, ridge: float, n_nonzero: Any) -> ProxOperator:
    """The operator on one of ``n`` codes."""
    if affine not in (True, False):
        raise ValueError(f"affine must be True or False, got {affine!r}")
    if affine and n < 2:
        raise ValueError("X needs at least two rows for affine=True")
    if isinstance(penalty, ProxOperator):
        operator = penalty if ridge == 0 else prox.AddQuadratic(penalty, ridge)
        return prox.SumToOne(operator) if affine else operator
    if not isinstance(penalty, str) or penalty not in ("l1", "l0"):
        raise ValueError(f"penalty must be 'l1', 'l0' or a ProxOperator instance, got {penalty!r}")
    if penalty == "l1":
        return (prox.L1Affine if affine else prox.L1)(ridge=ridge)
    if ridge != 0:
        raise ValueError(f"ridge does not apply to penalty='l0', got {ridge!r}")
    most = max(n - 1, 1)
    if isinstance(n_nonzero, bool) or not isinstance(n_nonzero, Integral) or not 1 <= int(n_nonzero) <= most:
        raise ValueError(f"n_nonzero must be an integer from 1 to {most}, got {n_nonzero!r}")
    return (prox.L0BallAffine if affine else prox.L0Ball)(int(n_nonzero))
