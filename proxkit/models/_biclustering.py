"""Convex biclustering as a scikit-learn estimator."""

import math
import os
from typing import Any, Self

import numpy as np
from scipy import sparse

from proxkit.cluster import gaussian_weights
from proxkit.cluster._search import BiclusterSearch, PathSearch
from proxkit.core import Array, Sieve, Solver
from proxkit.models._convex import convex_clustering_problem
from proxkit.models._convex_estimator import ConvexClustering
from proxkit.models._convex_variants import convex_biclustering_problem


class ConvexBiclustering(ConvexClustering):
    """Cluster rows and columns at once, by fusing both: ``convex_biclustering_problem`` gives a checkerboard.

    The rows decide where the path is cut, as in ``ConvexClustering``. ``plot.biclusters`` draws the result.

    Parameters
    ----------
    n_clusters, lam, min_cluster_size
        As for ``ConvexClustering``. They count clusters of rows.
    n_neighbors : int
        Neighbours of each row and of each column in the default weights.
    weights, column_weights : sparse matrices or arrays, optional
        Your own symmetric, nonnegative weights for the pairs of rows and of columns. The default ones for
        columns sum to ``sqrt(d / n)`` times those for rows, which makes the two penalties comparable.
    solver, sieve, tol, max_iter, checkpoint, verbose
        As in ``solve_path``.

    Attributes
    ----------
    row_labels_ : ndarray of shape (n_samples,)
        The same as ``labels_``. The other attributes of ``ConvexClustering`` describe the rows too.
    column_labels_ : ndarray of shape (n_features,)
        The groups of columns that are fused at ``lam_``.
    column_weights_ : sparse matrix of shape (n_features, n_features)

    Examples
    --------
    >>> import numpy as np, proxkit as pk
    >>> X = np.kron([[0, 4], [4, 2]], np.ones((8, 6))) + np.random.default_rng(0).normal(0, 0.3, (16, 12))
    >>> pk.ConvexBiclustering(2).fit(X).column_labels_.tolist()
    [0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 1, 1]
    """

    def __init__(
        self,
        n_clusters: int | str | None = None,
        *,
        lam: float | None = None,
        min_cluster_size: int | str = "auto",
        n_neighbors: int = 5,
        weights: Any = None,
        column_weights: Any = None,
        solver: Solver | str = "auto",
        sieve: Sieve | str | None = "auto",
        tol: float = 1e-6,
        max_iter: int = 100_000,
        checkpoint: str | os.PathLike[str] | None = None,
        verbose: bool = False,
    ) -> None:
        self.n_clusters = n_clusters
        self.lam = lam
        self.min_cluster_size = min_cluster_size
        self.n_neighbors = n_neighbors
        self.weights = weights
        self.column_weights = column_weights
        self.solver = solver
        self.sieve = sieve
        self.tol = tol
        self.max_iter = max_iter
        self.checkpoint = checkpoint
        self.verbose = verbose

    def fit(self, X: Any, y: Any = None) -> Self:
        """Cluster the rows and the columns of ``X``, in which NaN marks a missing entry. ``y`` is ignored."""
        super().fit(X)
        self.row_labels_, self.column_labels_ = self.labels_, np.zeros(1, np.intp)
        if isinstance(self._search, BiclusterSearch):
            self.column_labels_ = self._search.column_groups(self.result_).astype(np.intp)
        return self

    def _path_search(self, X: Array, filled: Array, options: dict[str, Any]) -> PathSearch:
        self.column_weights_ = self.column_weights
        if self.column_weights is None:
            v = gaussian_weights(filled.T, n_neighbors=self.n_neighbors)
            rows = sparse.triu(sparse.csr_array(self.weights_), 1).sum()
            wanted = 2 * rows * math.sqrt(X.shape[1] / len(X))
            self.column_weights_ = v * (wanted / v.sum() if wanted and v.nnz else 1.0)
        if X.shape[1] == 1:
            return PathSearch(self._problem, filled, self.weights_, options)
        whole = convex_biclustering_problem(X, self.weights_, self.column_weights_)
        columns = convex_clustering_problem(filled.T, self.column_weights_)
        return BiclusterSearch(self._problem, filled, self.weights_, options, whole, columns)
