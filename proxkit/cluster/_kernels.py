"""Kernels, and rows whose inner products are a kernel's values."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from proxkit.cluster._rows import Rows, as_samples, row_blocks, sample_rows
from proxkit.core._memory import require_memory
from proxkit.core._numeric import dense
from proxkit.core._pickling import Stored
from proxkit.core._types import Array
from proxkit.core._validation import as_array, as_integer, as_number

_NAMES = ("rbf", "linear", "cosine", "poly", "laplacian", "precomputed")
# Directions of a Gram matrix below this share of its largest entry are rounding error.
_NEGLIGIBLE = 1e-13


def kernel_features(
    X: Any,
    kernel: str | Callable[..., Any] = "rbf",
    *,
    bandwidth: float | None = None,
    rank: int | None = None,
) -> Array:
    """Rows ``F`` with ``F @ F.T = K``, the Gram matrix of a kernel. A linear model of ``F`` uses it.

    Parameters
    ----------
    X : array or sparse matrix of shape (n, p)
        The samples, or with ``"precomputed"`` their Gram matrix.
    kernel : {"rbf", "linear", "cosine", "poly", "laplacian", "precomputed"} or callable
        ``"rbf"`` is ``exp(-|x - y|^2 / (2 bandwidth^2))``. The other names are scikit-learn's, at its
        defaults. A callable takes two matrices of samples and returns their Gram matrix, which must be
        positive semidefinite.
    bandwidth : float, optional
        For ``"rbf"``. By default it is the mean distance between samples.
    rank : int, optional
        The most columns, which keeps memory linear in ``n``. ``F @ F.T`` is then Nystrom's approximation: it
        equals ``K`` in the rows and columns of this many samples, drawn with a fixed seed.

    Returns
    -------
    ndarray of shape (n, r)

    Examples
    --------
    >>> import proxkit as pk
    >>> F = pk.cluster.kernel_features([[0.0], [2.0]], bandwidth=2)
    >>> (F @ F.T).round(3).tolist()
    [[1.0, 0.607], [0.607, 1.0]]
    """
    X = as_samples(X)
    return FeatureMap(X, Kernel(X, kernel, bandwidth), rank)(X)


class Kernel(Stored):
    """The Gram matrix of two sets of samples. What a kernel takes from the data, it takes from ``X``."""

    def __init__(self, X: Rows, kind: Any, bandwidth: float | None) -> None:
        if not (callable(kind) or (isinstance(kind, str) and kind in _NAMES)):
            raise ValueError(
                f"kernel must be a callable or one of {', '.join(map(repr, _NAMES))}, got {kind!r}"
            )
        if bandwidth is not None and kind != "rbf":
            raise ValueError(f"bandwidth applies only to kernel='rbf', and the kernel is {kind!r}")
        if kind == "precomputed" and X.shape[0] != X.shape[1]:
            raise ValueError(
                f"with kernel='precomputed', X must be a square Gram matrix, got shape {X.shape}"
            )
        self.kind, self._centre, self._unit = kind, None, 1.0
        if kind == "rbf":
            # Distances come from inner products, which an offset or extreme units would ruin.
            sample = X[sample_rows(X.shape[0], 500)].astype(np.float64)
            self._centre = None if sp.issparse(X) else sample.mean(axis=0)
            self._unit = float(abs(self._scaled(sample)).max()) or 1.0
            if bandwidth is None:
                self._unit *= float(np.sqrt(self._squared_distances(sample, sample)).mean()) or 1.0
            else:
                self._unit = as_number(bandwidth, "bandwidth", positive=True)

    def __call__(self, A: Rows, B: Rows) -> Array:
        if self.kind == "rbf":
            exponent = self._squared_distances(A, B)
            exponent *= -0.5
            return np.exp(exponent, out=exponent)
        A, B = A.astype(np.float64, copy=False), B.astype(np.float64, copy=False)
        if not callable(self.kind):
            from sklearn.metrics import pairwise_kernels

            return as_array(dense(pairwise_kernels(A, B, metric=self.kind)), "the kernel's Gram matrix")
        gram = as_array(dense(self.kind(A, B)), "the kernel's Gram matrix")
        if gram.shape != (shape := (A.shape[0], B.shape[0])):
            raise ValueError(f"kernel must return a Gram matrix of shape {shape}, got {gram.shape}")
        return gram

    def _scaled(self, rows: Rows) -> Rows:
        return (rows.astype(np.float64) if self._centre is None else dense(rows) - self._centre) / self._unit

    def _squared_distances(self, A: Rows, B: Rows) -> Array:
        A, B = self._scaled(A), self._scaled(B)
        squares = dense(A @ B.T)
        squares *= -2
        squares += (A * A).sum(axis=1)[:, None]
        squares += (B * B).sum(axis=1)
        return np.maximum(squares, 0, out=squares)


class FeatureMap(Stored):
    """The coordinates of samples in the span of at most ``rank`` rows of ``X``, in the kernel's space."""

    def __init__(self, X: Rows, kernel: Kernel, rank: int | None) -> None:
        n = X.shape[0]
        chosen = sample_rows(n, n if rank is None else as_integer(rank, "rank", low=1))
        require_memory(
            32 * n * len(chosen), f"a kernel on {n:,} samples", "Give n_landmarks, or kernel_features a rank"
        )
        self._kernel, self._chosen = kernel, chosen
        self._basis = None if kernel.kind == "precomputed" else X[chosen]
        gram = self._against_basis(X[chosen])
        factor, pivots, found, _ = scipy.linalg.lapack.dpstrf(gram, _NEGLIGIBLE * abs(gram).max(), lower=True)
        factor, order = np.tril(factor[:, :found]), pivots - 1
        probe = np.random.default_rng(0).standard_normal(len(gram))
        error = (gram @ probe)[order] - factor @ (probe[order] @ factor)
        if not np.linalg.norm(error) <= 1e-4 * np.linalg.norm(gram):
            raise ValueError("the kernel's Gram matrix must be symmetric and positive semidefinite")
        kept = order[: max(found, 1)]
        self._chosen, self._factor = chosen[kept], factor[:found] if found else np.ones((1, 1))
        self._basis = None if self._basis is None else self._basis[kept]

    def __call__(self, X: Rows) -> Array:
        features = np.empty((X.shape[0], len(self._factor)))
        for block in row_blocks(features):
            gram = self._against_basis(X[block])
            features[block] = scipy.linalg.solve_triangular(self._factor, gram.T, lower=True).T
        return features

    def _against_basis(self, rows: Rows) -> Array:
        if self._basis is None:
            return dense(rows[:, self._chosen]).astype(np.float64)
        return self._kernel(rows, self._basis)


class InKernel:
    """Rows of ``X`` that are compared in a kernel's space."""

    def __init__(self, X: Rows, kernel: Kernel) -> None:
        self.X, self.kernel, self.shape = X, kernel, X.shape

    def __getitem__(self, rows: np.ndarray) -> Rows:
        return self.X[rows]

    def cosines(self, A: Rows, B: Rows) -> Array:
        """The cosine of the angle between each row of ``A`` and each row of ``B``."""
        return self.kernel(A, B) / np.outer(self._lengths(A), self._lengths(B))

    def _lengths(self, rows: Rows) -> Array:
        pieces = (rows[start : start + 64] for start in range(0, rows.shape[0], 64))
        squares = np.concatenate([self.kernel(piece, piece).diagonal() for piece in pieces])
        return np.sqrt(np.where(squares > 0, squares, 1.0))
