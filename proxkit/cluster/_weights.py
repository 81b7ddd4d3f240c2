"""Edge weights for convex clustering."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

from proxkit.cluster._neighbors import neighbor_graph
from proxkit.cluster._rows import groups, observed_entries
from proxkit.core._memory import require_memory
from proxkit.core._numeric import row_norms
from proxkit.core._types import Array
from proxkit.core._validation import as_flag, as_integer, as_matrix, as_number

# Beyond this many bandwidths, the default weight falls only as one over the distance.
_TAIL = 3.0


def gaussian_weights(
    X: Any,
    *,
    n_neighbors: int = 10,
    bandwidth: float | None = None,
    connect: bool = True,
    approximate: bool = False,
) -> sparse.csr_array:
    """``w_ij = exp(-|x_i - x_j|^2 / (2 s^2))`` where either point is among the other's nearest neighbours.

    Parameters
    ----------
    X : array of shape (n, d)
        The samples. For the distances, a NaN takes the mean of the five nearest samples that have that entry.
    n_neighbors : int
        Neighbours of each sample. If there are fewer other samples, all are taken.
    bandwidth : float, optional
        ``s``. By default it is the median length of the edges, so that the weights do not depend on
        the data's units, and past ``3 s`` the weights fall as ``1 / distance``, so that none underflows.
    connect : bool
        Join the graph's components by a tree of short edges, so that a path ends in one cluster.
    approximate : bool
        Search for the neighbours approximately, as in ``neighbor_graph``.

    Returns
    -------
    csr_array of shape (n, n)
        Symmetric. ``bandwidth=1, connect=False`` gives the weights of Yuan, Chang, Sun and Toh.
    """
    X = imputed(X)
    n = len(X)
    k = min(as_integer(n_neighbors, "n_neighbors", low=1), n - 1)
    if bandwidth is not None:
        bandwidth = as_number(bandwidth, "bandwidth", positive=True)
    _check_size(n, X.shape[1], k)
    if n == 1:
        return sparse.csr_array((1, 1))
    # The neighbour search may expand squares, which an offset or extreme units would ruin.
    points = X - np.median(X, axis=0)
    unit = 2.0 ** np.frexp(np.abs(points).max())[1]
    points /= unit
    links = neighbor_graph(points, k, approximate=approximate)
    if as_flag(connect, "connect"):
        links = links + _bridges(points, links)
    upper = sparse.triu(links + links.T, 1, format="coo")
    lengths = edge_lengths(points, upper.row, upper.col)
    if bandwidth is None:
        reach = lengths / (np.median(lengths[lengths > 0]) if lengths.any() else 1.0)
        upper.data = np.exp(-(np.minimum(reach, _TAIL) ** 2) / 2) * _TAIL / np.maximum(reach, _TAIL)
    else:
        upper.data = np.exp(-((lengths * (unit / bandwidth)) ** 2) / 2)
    return sparse.csr_array(upper + upper.T)


def weighted_edges(weights: Any, n: int) -> tuple[Array, Array]:
    """The pairs ``i < j`` of positive weight, in lexicographic order, and their weights.

    ``weights`` is a symmetric, nonnegative matrix of shape ``(n, n)``, sparse or dense. Its diagonal is
    ignored.
    """
    matrix = sparse.csr_array(as_matrix(weights, "weights"))
    if matrix.shape != (n, n):
        raise ValueError(f"weights must have shape ({n}, {n}) for {n} samples, got {matrix.shape}")
    if matrix.data.min(initial=0.0) < 0:
        raise ValueError(f"weights must not be negative, but it contains {matrix.data.min():g}")
    mirror = matrix.T.tocsr()
    if (difference := matrix - mirror).nnz:
        rows, columns = (abs(difference) > 1e-6 * matrix).nonzero()
        if len(rows):
            i, j = rows[0], columns[0]
            raise ValueError(
                f"weights must be symmetric, but [{i}, {j}] is {matrix[i, j]:g} and [{j}, {i}] is "
                f"{matrix[j, i]:g}; weights.maximum(weights.T) makes it so"
            )
    matrix = matrix if matrix.has_sorted_indices else matrix.sorted_indices()
    rows = np.repeat(np.arange(n, dtype=matrix.indices.dtype), np.diff(matrix.indptr))
    upper = np.flatnonzero((rows < matrix.indices) & (matrix.data > 0))
    return np.column_stack([rows[upper], matrix.indices[upper]]), matrix.data[upper]


def imputed(X: Any) -> Array:
    """``X`` with each missing entry taken from the samples that are nearest in the shared entries."""
    X, seen = observed_entries(X)
    if seen is None:
        return X
    from sklearn import config_context
    from sklearn.impute import KNNImputer

    centre = np.nanmedian(X, axis=0)
    unit = 2.0 ** np.frexp(np.nanmax(np.abs(X - centre)))[1]
    with config_context(working_memory=32):
        return np.where(seen, X, centre + unit * KNNImputer().fit_transform((X - centre) / unit))


def edge_lengths(points: Array, heads: Array, tails: Array) -> Array:
    """The distance between the two ends of each edge."""
    blocks = np.array_split(np.arange(len(heads)), 1 + len(heads) * points.shape[1] // 2**22)
    return np.concatenate([row_norms(points[heads[b]] - points[tails[b]]) for b in blocks])


def spanning_tree(graph: Any) -> sparse.csr_array:
    """The minimum spanning tree. Before SciPy 1.17.1, that routine takes only 32-bit indices."""
    rows = sparse.csr_array(graph)
    narrow = (rows.data, rows.indices.astype(np.intc), rows.indptr.astype(np.intc))
    return sparse.csr_array(minimum_spanning_tree(sparse.csr_array(narrow, shape=rows.shape)))


def _check_size(n: int, d: int, k: int) -> None:
    edges = min(n * k, n * (n - 1) // 2)
    # A path holds about ten arrays with a row for each edge, beside the graph itself.
    require_memory(
        edges * (80 * d + 150),
        f"n_neighbors={k} on {n:,} samples of {d} features gives up to {edges:,} edges, which",
        "Lower n_neighbors (10 is usual) or the number of features",
    )


def _bridges(points: Array, links: sparse.csr_array) -> sparse.csr_array:
    """An edge between close members for each pair of components in a short tree over their means."""
    count, labels = connected_components(links, directed=False)
    if count == 1:
        return sparse.csr_array(links.shape)
    members = groups(labels)
    means = np.array([points[rows].mean(axis=0) for rows in members])
    # Each component has two points or more, so the recursion ends.
    near = neighbor_graph(means, 10)
    near = sparse.coo_array(near + _bridges(means, near))
    near.data = row_norms(means[near.row] - means[near.col]) + np.finfo(float).tiny
    ends = []
    for pair in zip(*spanning_tree(near).nonzero(), strict=True):
        small, large = sorted((members[c] for c in pair), key=len)
        target = means[labels[large[0]]]
        for _ in range(2):
            i = small[row_norms(points[small] - target).argmin()]
            j = large[row_norms(points[large] - points[i]).argmin()]
            target = points[j]
        ends.append((i, j))
    return sparse.csr_array((np.ones(len(ends)), tuple(np.transpose(ends))), shape=links.shape)
