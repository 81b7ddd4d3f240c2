"""The problem behind sparse subspace clustering: write each point as a sparse combination of the others."""

from typing import Any

import numpy as np

from proxkit import prox
from proxkit.batch import BatchResult, least_coherence, solve_batch
from proxkit.cluster._rows import check_rows
from proxkit.core import ProxOperator
from proxkit.core._validation import as_choice, as_integer, as_number
from proxkit.models._points import select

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
    X = check_rows(X)
    operator = code_penalty(penalty, X.shape[0], affine, ridge, n_nonzero)
    alpha = as_number(alpha, "alpha", positive=True)
    if normalize:
        X = select(X, np.arange(X.shape[0]), normalize=True)
    if fit_weight is None:
        # Under a constraint alone the weight changes no code.
        fit_weight = 1.0 if penalty == "l0" and outlier_weight is None else alpha / least_coherence(X)
    return solve_batch(X, operator, fit_weight=fit_weight, outlier_weight=outlier_weight, **options)


def code_penalty(
    penalty: str | ProxOperator, n: int, affine: bool, ridge: float, n_nonzero: int | None
) -> ProxOperator:
    """The operator on one of ``n`` codes."""
    ridge = as_number(ridge, "ridge")
    if affine and n < 2:
        raise ValueError("X needs at least two rows for affine=True")
    if isinstance(penalty, ProxOperator):
        operator = prox.AddQuadratic(penalty, ridge) if ridge else penalty
        return prox.SumToOne(operator) if affine else operator
    if as_choice(penalty, "penalty", ("l1", "l0")) == "l1":
        return (prox.L1Affine if affine else prox.L1)(ridge=ridge)
    if ridge:
        raise ValueError(f"ridge does not apply to penalty='l0', got {ridge!r}")
    k = as_integer(n_nonzero, "n_nonzero", low=1, high=max(n - 1, 1))
    return (prox.L0BallAffine if affine else prox.L0Ball)(k)
