"""Convex clustering as a problem."""

import math
from numbers import Real
from typing import Any

from proxkit.cluster import observed_entries, weighted_edges
from proxkit.core import Problem, ProxOperator
from proxkit.linops import GraphIncidence
from proxkit.prox import L1, RowL2, RowLinf
from proxkit.smooth import SquaredDistance


def convex_clustering_problem(X: Any, weights: Any, *, norm: float | str = 2, lam: float = 1.0) -> Problem:
    """``minimize |x - X|^2 / 2 + lam * sum_{i < j} w_ij |x_i - x_j|``.

    A result's ``x`` has shape ``(n, d)``. Its ``dual`` has a row for each pair ``i < j`` of positive weight,
    in lexicographic order, with ``(Bx)_ij = x_i - x_j``. ``proxkit.cluster.fused_labels`` gives its clusters.

    Parameters
    ----------
    X : array of shape (n, d)
        The samples. NaN marks a missing entry, which the squared error leaves out and ``x`` fills in.
    weights : sparse matrix or array of shape (n, n)
        ``w``, symmetric and nonnegative, as from ``proxkit.cluster.gaussian_weights``.
    norm : {1, 2, inf}
        The norm of the differences.
    lam : float
        The penalty's weight. ``solve_path`` replaces it.

    Examples
    --------
    >>> import numpy as np, proxkit as pk
    >>> X, weights = np.array([[0.0], [1.0], [9.0]]), 1 - np.eye(3)
    >>> pk.solve(pk.convex_clustering_problem(X, weights).with_lam(1.0)).x.round(2).ravel()
    array([1.5, 1.5, 7. ])
    """
    penalty, (X, seen) = penalty_of(norm), observed_entries(X)
    edges, w = weighted_edges(weights, n := X.shape[0])
    fit = SquaredDistance(X, weights=seen)
    return Problem(fit, penalty(weights=w), operator=GraphIncidence(edges, n), lam=lam)


def penalty_of(norm: Any) -> Any:
    """The operator's class for ``norm``."""
    penalties: dict[Any, type[ProxOperator]] = {1: L1, 2: RowL2, math.inf: RowLinf, "inf": RowLinf}
    if isinstance(norm, bool) or not isinstance(norm, Real | str) or norm not in penalties:
        raise ValueError(f"norm must be 1, 2 or inf, got {norm!r}")
    return penalties[norm]
