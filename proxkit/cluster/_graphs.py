"""Graphs on the samples: from their codes, and from their nearest neighbours."""

from numbers import Real
from typing import Any

import numpy as np
import scipy.sparse as sp

from proxkit.batch._runner import count_threads
from proxkit.cluster._rows import peak_scaled, row_blocks
from proxkit.core._validation import as_flag, as_integer, as_number, as_table


def affinity_from_codes(C: Any, *, keep_mass: float = 1.0, rescale: bool = True) -> sp.csr_array:
    """The affinity ``|C| + |C|.T`` of self-expressive codes, after trimming and scaling each row.

    Parameters
    ----------
    C : sparse matrix or array of shape (n, n)
        A code in each row.
    keep_mass : float in (0, 1]
        Each row keeps its largest entries, up to and including the one at which they reach this share of its
        l1 norm.
    rescale : bool
        Divide each row by its largest magnitude. ``False`` gives the plain ``|C| + |C|.T``.

    Returns
    -------
    csr_array of shape (n, n)
    """
    check_keep_mass(keep_mass)
    rescale = as_flag(rescale, "rescale")
    C = sp.csr_array(as_table(C, "C"), dtype=np.float64, copy=True)
    if C.shape[0] != C.shape[1]:
        raise ValueError(f"C must be square; its shape is {C.shape}")
    np.abs(C.data, out=C.data)
    for block in row_blocks(C):
        entries = C.data[C.indptr[block.start] : C.indptr[block.stop]]
        scaled = peak_scaled(C[block])
        if rescale:
            entries[:] = scaled.data
        if keep_mass < 1:
            entries[_beyond(scaled, keep_mass)] = 0
    C.eliminate_zeros()
    return sp.csr_array(C + C.T)


def check_keep_mass(keep_mass: Any) -> None:
    """Refuse a share outside (0, 1]."""
    if not isinstance(keep_mass, Real) or not 0 < float(keep_mass) <= 1:
        raise ValueError(f"keep_mass must be a number in (0, 1], not {keep_mass!r}")


def _beyond(C: sp.csr_array, share: float) -> np.ndarray:
    """Positions of the entries that come after the larger ones of their row have reached ``share``."""
    rows = np.repeat(np.arange(C.shape[0]), np.diff(C.indptr))
    order = np.lexsort((-C.data, rows))
    running = np.concatenate([[0], np.cumsum(C.data[order])])
    before = running[:-1] - running[C.indptr[rows]]
    return order[before >= share * (1 - 1e-9) * C.sum(axis=1)[rows]]


def neighbor_graph(
    X: Any, n_neighbors: int, *, n_jobs: int | None = None, working_memory: float = 64
) -> sp.csr_array:
    """The directed nearest-neighbour graph: ``S[i, j] = 1`` where ``x_j`` is among the closest to ``x_i``.

    Parameters
    ----------
    X : array or sparse matrix of shape (n, p)
        The samples. Distances are Euclidean, and a sample is not its own neighbour.
    n_neighbors : int
        Neighbours of each sample. If there are fewer other samples, all are taken.
    n_jobs : int, optional
        Threads; all cores by default.
    working_memory : float
        Megabytes for a block of distances.

    Returns
    -------
    csr_array of shape (n, n)
    """
    from sklearn import config_context
    from sklearn.neighbors import NearestNeighbors
    from threadpoolctl import threadpool_limits

    X = as_table(X, "X")
    n = X.shape[0]
    k = min(as_integer(n_neighbors, "n_neighbors", low=1), n - 1)
    memory, n_threads = as_number(working_memory, "working_memory", positive=True), count_threads(n_jobs)
    if k == 0:
        return sp.csr_array((n, n))
    search = NearestNeighbors(n_neighbors=k + 1).fit(X)
    # A search cannot be interrupted, so each is kept short.
    size = max(16, int(2e9 / (50 * n + (20 * X.nnz if sp.issparse(X) else X.size))))
    with config_context(working_memory=memory, assume_finite=True), threadpool_limits(n_threads, "openmp"):
        found = [search.kneighbors(X[i : i + size], return_distance=False) for i in range(0, n, size)]
    nearest = np.vstack(found)
    other = nearest != np.arange(n)[:, None]
    other[other.all(axis=1), -1] = False  # copies of a sample can crowd it out of its own list
    columns = np.sort(nearest[other].reshape(n, k)).ravel()
    return sp.csr_array((np.ones(n * k), columns, k * np.arange(n + 1)), shape=(n, n))
