"""Convex clustering with feature selection, and convex biclustering, as problems."""

from typing import Any

import numpy as np
from scipy import sparse

from proxkit.cluster import observed_entries, weighted_edges
from proxkit.core import Problem
from proxkit.linops import GraphIncidence
from proxkit.prox import GroupL2
from proxkit.smooth import SquaredDistance


def sparse_convex_clustering_problem(
    X: Any, weights: Any, feature_weights: Any, *, lam: float = 1.0
) -> Problem:
    """``minimize |x - X|^2 / 2 + lam * (sum_{i < j} w_ij |x_i - x_j| + sum_k u_k |x[:, k]|)``, in l2 norms.

    The second sum sets whole features to zero, so centre the columns of ``X`` first. A result's ``dual`` is
    flat: the ``(edges, d)`` block of ``convex_clustering_problem``, and then a ``(d, n)`` block.

    Parameters
    ----------
    X, weights, lam
        As for ``convex_clustering_problem``.
    feature_weights : float or array of shape (d,)
        ``u``, nonnegative.
    """
    X, seen = observed_entries(X)
    (n, d), (edges, w) = X.shape, weighted_edges(weights, X.shape[0])
    u = np.asarray(feature_weights, dtype=float)
    if u.shape not in ((), (d,)) or not (np.isfinite(u) & (u >= 0)).all():
        raise ValueError(f"feature_weights must be one or {d} finite, nonnegative numbers")
    return _two_sided(X, seen, GraphIncidence(edges, n).matrix(), w, sparse.eye_array(d), u * np.ones(d), lam)


def convex_biclustering_problem(
    X: Any, row_weights: Any, column_weights: Any, *, lam: float = 1.0
) -> Problem:
    """``minimize |x - X|^2 / 2 + lam * (sum w_ij |x_i - x_j| + sum v_kl |x[:, k] - x[:, l]|)``, over pairs.

    Rows fuse and so do columns, which makes ``x`` a checkerboard. A result's ``dual`` is flat: an
    ``(edges, d)`` block for the rows, and then an ``(edges, n)`` block for the columns.

    Parameters
    ----------
    X : array of shape (n, d)
        NaN marks a missing entry.
    row_weights, column_weights : sparse matrices or arrays of shapes (n, n) and (d, d)
        ``w`` and ``v``, symmetric and nonnegative.
    lam : float
        The penalty's weight. ``solve_path`` replaces it.
    """
    X, seen = observed_entries(X)
    (n, d), (rows, w) = X.shape, weighted_edges(row_weights, X.shape[0])
    columns, v = weighted_edges(column_weights, d)
    return _two_sided(
        X, seen, GraphIncidence(rows, n).matrix(), w, GraphIncidence(columns, d).matrix(), v, lam
    )


def _two_sided(X: Any, seen: Any, left: Any, w: Any, right: Any, v: Any, lam: float) -> Problem:
    """The weighted norms of the rows of ``left @ x`` and of ``right @ x.T``, under one map."""
    n, d = X.shape
    if not len(w) + len(v):
        raise ValueError("the weights link no two rows and no two columns")
    transpose = sparse.eye_array(n * d, format="csr")[np.arange(n * d).reshape(n, d).T.ravel()]
    blocks = [sparse.kron(left, sparse.eye_array(d)), sparse.kron(right, sparse.eye_array(n)) @ transpose]
    penalty = GroupL2(np.repeat(np.arange(len(w) + len(v)), [d] * len(w) + [n] * len(v)), weights=np.r_[w, v])
    return Problem(SquaredDistance(X, weights=seen), penalty, operator=sparse.vstack(blocks, "csr"), lam=lam)
