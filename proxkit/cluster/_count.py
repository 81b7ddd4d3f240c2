"""How many clusters a graph has."""

import warnings
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse as sp

from proxkit.cluster._eigen import lowest_eigenpairs
from proxkit.cluster._rows import sample_rows
from proxkit.cluster._spectral import GOOD_CUT, MIN_CLUSTER, SMALL_SHARE, components, normalized
from proxkit.core._types import Array
from proxkit.core._validation import as_integer, as_table

# Relative gaps that are worth following, and that leave no doubt.
_FAIR_GAP, _SHARP_GAP = 0.3, 0.7
# The shares of the best modularity that make a count plausible, and as good as the best.
_PLAUSIBLE, _AS_GOOD = 0.95, 0.98
# A partition that leaves more than this share of the graph in one cluster has only chipped pieces off.
_DOMINANT = 0.9


def estimate_n_clusters(affinity: Any, *, max_clusters: int = 50) -> int:
    """The number of clusters of a graph. A ``UserWarning`` says when the evidence for it is weak.

    With ``e[1] <= e[2] <= ...`` the eigenvalues of the normalized Laplacian, the relative gap at ``k`` is
    ``(e[k+1] - e[k]) / (e[k+1] + e[2k+2] / 10)``. A large gap decides, unless it only sets a few small pieces
    apart from a bulk that has good cuts. Otherwise the spectral partition for each ``k`` is scored by its
    modularity. Among the counts with nearly the best, the answer is one whose gap far exceeds the next five
    together, or else the least. It is 1 if no cut is good.
    Components of fewer than five points are left out.

    Parameters
    ----------
    affinity : sparse matrix or array of shape (n, n)
        Symmetric, nonnegative weights.
    max_clusters : int
        The largest answer.

    Returns
    -------
    int
    """
    max_clusters = as_integer(max_clusters, "max_clusters", low=1)
    W = normalized(affinity)
    _, members = components(W)
    smallest = max(MIN_CLUSTER, SMALL_SHARE * W.shape[0] / max_clusters)
    members = [nodes for nodes in members if len(nodes) >= smallest] or [m for m in members if len(m) > 1]
    if len(members) > max_clusters:
        _doubt(max_clusters, f"the graph has {len(members)} components, and max_clusters is the limit")
    if not members or len(members) >= max_clusters:
        return max(1, min(len(members), max_clusters))
    values, vectors = lowest_spectrum(W, members, max_clusters + 6)
    k = np.arange(max(2, len(members)), min(max_clusters, len(vectors) // 2) + 1)
    if not len(k):
        return len(members)
    steps = np.diff(values)
    gaps = steps[k - 1] / (values[k] + values[np.minimum(2 * k + 1, len(values) - 1)] / 10 + 1e-12)
    widest = int(gaps.argmax())
    if gaps[widest] < 0.2 and values[1] > GOOD_CUT:
        return 1
    if gaps[widest] >= _SHARP_GAP and values[k[widest]] > GOOD_CUT / 2:
        return int(k[widest])

    nodes = np.concatenate(members)
    links = sp.coo_array(sp.csr_array(as_table(affinity, "affinity"), dtype=np.float64)[nodes][:, nodes])
    links.data = links.data / links.data.max()
    modularity, largest = np.transpose([_modularity(links, _partition(vectors[:, :count])) for count in k])
    plausible, as_good = (
        modularity >= modularity.max() - (1 - share) * abs(modularity.max())
        for share in (_PLAUSIBLE, _AS_GOOD)
    )
    if largest[widest] <= _DOMINANT and gaps[widest] >= (_SHARP_GAP if plausible[widest] else _FAIR_GAP):
        best, clear = widest, gaps[widest] >= _SHARP_GAP
    else:
        following = np.array([steps[count : count + 5].sum() for count in k])
        standing = np.where(plausible, steps[k - 1] / (following + 1e-12), 0)
        best = int(standing.argmax() if standing.max() > 1.5 else as_good.argmax())
        clear = best == widest and standing[best] > 1.5
    if not clear:
        low, high = k[plausible][[0, -1]]
        _doubt(k[best], f"the widest eigengap is at {k[widest]}, and modularity allows {low} to {high}")
    return int(k[best])


def _doubt(count: int, reason: str) -> None:
    message = f"The evidence for {count} clusters is weak: {reason}. Give n_clusters if you know it."
    warnings.warn(message, UserWarning, stacklevel=3)


def lowest_spectrum(W: sp.csr_array, members: list[Array], count: int) -> tuple[Array, Array]:
    """The lowest eigenpairs over these components. The vectors have a row for each member, in order."""
    each = max(1, count - len(members) + 1)
    pairs = [lowest_eigenpairs(W, nodes, min(each, len(nodes))) for nodes in members]
    values = np.concatenate([pair[0] for pair in pairs])
    source = np.repeat(np.arange(len(members)), [len(pair[0]) for pair in pairs])
    lowest, starts = np.argsort(values, kind="stable")[:count], np.cumsum([0, *map(len, members)])
    vectors = np.zeros((starts[-1], len(lowest)), np.float32)
    for column, (index, c) in enumerate(zip(lowest, source[lowest], strict=True)):
        vectors[starts[c] : starts[c + 1], column] = pairs[c][1][:, index - np.searchsorted(source, c)]
    return values[lowest].clip(0), vectors


def _partition(vectors: Array) -> Array:
    """A cluster for each column, by the pivoted QR of Damle, Minden and Ying, which needs no iteration."""
    sample = vectors[sample_rows(len(vectors), 5000)]
    pivots = scipy.linalg.qr(sample.T, mode="r", pivoting=True)[1][: vectors.shape[1]]
    left, _, right = np.linalg.svd(sample[pivots].T, full_matrices=False)
    return np.abs(vectors @ (left @ right)).argmax(axis=1)


def _modularity(links: sp.coo_array, labels: Array) -> tuple[float, float]:
    """The share of weight inside clusters less that of a random graph, and the largest cluster's share."""
    own, total = labels[links.row], links.data.sum()
    shares = np.bincount(own, links.data) / total
    return links.data[own == labels[links.col]].sum() / total - shares @ shares, shares.max()
