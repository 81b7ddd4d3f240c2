"""Which values of ``lam`` a convex clustering path visits, and which of them to keep."""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree

from proxkit.core import Result
from proxkit.core._numeric import row_norms
from proxkit.core._types import Array

_RATIO, _MOST = 1.3, 150
# Merges closer together than this share of lam count as one.
_RESOLUTION = 1e-6


def lam_grid(X: Array, edges: Array, weights: Array) -> Array:
    """Zero, then a geometric sequence from where few points have fused to where all that can have."""
    degrees = np.bincount(edges.ravel(), np.repeat(weights, 2), len(X))
    # A point moves by at most lam times its degree.
    meeting = row_norms(X[edges[:, 0]] - X[edges[:, 1]]) / degrees[edges].sum(axis=1)
    if not meeting.any():
        return np.zeros(1)
    low = 0.9 * float(np.quantile(meeting[meeting > 0], 0.01))
    # The strongest spanning tree can carry every point to its component's mean at this lam.
    tree = minimum_spanning_tree(sparse.csr_array((-weights, tuple(edges.T)), shape=(len(X),) * 2))
    high = min(float(np.abs(X - X.mean(axis=0)).sum()) / float(-tree.data.max()), 1e100 * low)
    count = math.ceil(math.log(max(high / low, 1.0)) / math.log(_RATIO)) + 2
    lams = low * _RATIO ** np.arange(min(count, _MOST))
    return np.concatenate([[0.0], lams, np.geomspace(lams[-1], high, 21)[1:] if count > _MOST else []])


def find_count(
    path: list[Result], counts: list[int], wanted: int, solve: Callable[[float, Result], tuple[Result, int]]
) -> int:
    """Bisect until a point has ``wanted`` clusters, inserting into both lists. Returns the nearest point.

    ``solve(lam, start)`` gives a result and its number of clusters.
    """
    while wanted not in counts and counts[0] > wanted > counts[-1]:
        after = next(index for index, count in enumerate(counts) if count < wanted)
        low, high = path[after - 1].lam, path[after].lam
        if high - low <= _RESOLUTION * high or high < 1e-12 * path[-1].lam * (low == 0):
            break
        result, count = solve(math.sqrt(low) * math.sqrt(high) or high / 4, path[after - 1])
        path.insert(after, result)
        counts.insert(after, count)
    best = min(counts, key=lambda count: (abs(count - wanted), count))
    ties = [index for index, count in enumerate(counts) if count == best]
    return ties[len(ties) // 2]


def most_stable(counts: list[int], n: int) -> int:
    """The middle of the longest run of points with the same number of clusters, from 2 to ``n / 2``."""
    if counts[-1] > 1:
        return len(counts) - 1  # the components of the graph last for ever
    eligible = [count for count in counts if 2 <= count <= n / 2]
    if not eligible:
        return len(counts) - 1
    best = max(reversed(eligible), key=eligible.count)
    ties = [index for index, count in enumerate(counts) if count == best]
    return ties[len(ties) // 2]
