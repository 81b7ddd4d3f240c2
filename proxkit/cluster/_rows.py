"""Reading a data matrix a few rows at a time, whether it is dense, sparse or memory-mapped."""

from collections.abc import Iterator
from numbers import Integral
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp

from proxkit.core._numeric import dense

Rows: TypeAlias = Any  # a 2-D array or a CSR array, with a sample in each row

_BLOCK_ENTRIES = 1 << 20


def row_blocks(X: Rows) -> Iterator[slice]:
    """Slices of rows that hold about a million entries each."""
    n = X.shape[0]
    size = max(1, _BLOCK_ENTRIES // max(1, X.nnz // max(n, 1) if sp.issparse(X) else X.shape[1]))
    return (slice(start, min(start + size, n)) for start in range(0, n, size))


def check_rows(X: Any, name: str = "X") -> Rows:
    """``X`` as a finite, real matrix. An array is not copied, and keeps its type."""
    X = sp.csr_array(X) if sp.issparse(X) else np.asarray(X)
    if X.dtype.kind not in "biuf":
        raise ValueError(f"{name} must hold real numbers, not {X.dtype}")
    if X.ndim != 2 or 0 in X.shape:
        raise ValueError(f"{name} must be a matrix with at least one row and column; its shape is {X.shape}")
    for values in [X.data] if sp.issparse(X) else (X[block] for block in row_blocks(X)):
        if not np.isfinite(values).all():
            raise ValueError(f"{name} contains NaN or infinity")
    return X


def check_count(value: Any, name: str, most: float = np.inf, unit: str = "samples") -> int:
    """``value`` as an integer between 1 and ``most``."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < 1:
        raise ValueError(f"{name} must be a positive integer, not {value!r}")
    if int(value) > most:
        raise ValueError(f"{name}={value} is more than the number of {unit}, {most}")
    return int(value)


def divide_rows(X: Rows, divisors: np.ndarray) -> Rows:
    """Each row over its divisor. A zero divisor leaves the row as it is."""
    divisors = np.where(divisors > 0, divisors, 1.0)
    if not sp.issparse(X):
        return X / divisors[:, None]
    return sp.csr_array((X.data / np.repeat(divisors, np.diff(X.indptr)), X.indices, X.indptr), shape=X.shape)


def peak_scaled(X: Rows) -> Rows:
    """Float64 rows whose largest magnitude is one, so that their squares cannot overflow or vanish."""
    X = X.astype(np.float64)
    return divide_rows(X, dense(abs(X).max(axis=1)).ravel())


def unit_rows(X: Rows) -> Rows:
    """Float64 rows of length one. Zero rows stay zero."""
    X = peak_scaled(X)
    return divide_rows(X, np.sqrt((X * X).sum(axis=1)))


def spread(items: np.ndarray, most: int) -> np.ndarray:
    """At most ``most`` of ``items``, evenly spaced."""
    return items if len(items) <= most else items[np.linspace(0, len(items) - 1, most).astype(np.intp)]


def groups(labels: np.ndarray) -> list[np.ndarray]:
    """For each label 0, 1, ..., the positions that have it."""
    return np.split(np.argsort(labels, kind="stable"), np.cumsum(np.bincount(labels))[:-1])


def renumber(labels: np.ndarray) -> np.ndarray:
    """The same partition, numbered in order of first appearance."""
    _, first, inverse = np.unique(labels, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[inverse]
