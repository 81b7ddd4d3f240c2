"""Convex clustering as a scikit-learn estimator."""

import os
import warnings
from collections.abc import Iterable
from functools import partial
from typing import Any, Self

import numpy as np
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.utils.validation import check_is_fitted

from proxkit.cluster import gaussian_weights, observed_entries
from proxkit.cluster._cut import Cutter
from proxkit.cluster._hierarchy import merge_tree
from proxkit.cluster._search import PathSearch, TwoSidedSearch
from proxkit.cluster._weights import imputed
from proxkit.core import Array, Problem, Result, Sieve, Solver
from proxkit.core._pickling import Stored
from proxkit.core._validation import as_integer, as_number
from proxkit.models._base import as_n_clusters, is_automatic, validated
from proxkit.models._convex import convex_clustering_problem, penalty_of
from proxkit.models._convex_variants import sparse_convex_clustering_problem


class ConvexClustering(Stored, ClusterMixin, BaseEstimator):
    """Clusters are the equal rows of ``argmin |x - X|^2 / 2 + lam * sum_{i < j} w_ij |x_i - x_j|``.

    Give ``n_clusters`` or ``lam``. With neither, the clustering is the one that lasts over the widest range
    of ``log(lam)``. Groups of equal rows that are too small to be clusters are *strays*, and join a cluster.

    Parameters
    ----------
    n_clusters : int, optional
        Search for a ``lam`` that gives this many. If there is none, warn and take the nearest number.
        ``"auto"`` means the same as None.
    lam : float, optional
        The penalty's weight, in the units of ``X``.
    min_cluster_size : int or "auto"
        The fewest fused samples that make a cluster. With 1, every group is one. ``"auto"`` asks for 15% of
        ``n_samples / n_clusters``, or for 2% of the samples without ``n_clusters``, and also counts a smaller
        group that is far from everything. With ``lam``, it means 1.
    sparsity : float in [0, 1)
        Above zero, also select features: each centred column of ``x`` pays its norm times ``sparsity`` times
        the norm of that column of ``X``. A feature that the clusters explain less than about ``sparsity**2``
        of the variance of is dropped. It needs ``norm=2``.
    n_neighbors : int
        Neighbours of each sample in the default weights, ``proxkit.cluster.gaussian_weights``.
    norm : {1, 2, inf}
        The norm of the differences.
    weights : sparse matrix or array of shape (n_samples, n_samples), optional
        Your own ``w``, symmetric and nonnegative.
    solver, sieve, tol, max_iter, checkpoint, verbose
        As in ``solve_path``.

    Attributes
    ----------
    labels_ : ndarray of shape (n_samples,)
    n_clusters_ : int
    strays_ : bool ndarray of shape (n_samples,)
        The samples that were attached to their cluster, and are not fused with it.
    min_cluster_size_ : int
    cluster_centers_ : ndarray of shape (n_clusters, n_features)
        The centroids: each cluster's row of ``x``. The penalty has drawn them together.
    selected_features_ : bool ndarray of shape (n_features,)
        The features that ``sparsity`` has kept; without it, all.
    lam_ : float
    result_ : Result
        The solution at ``lam_``, with its certificate. Its ``x`` fills in missing entries. With ``sparsity``
        it is the solution for the centred ``X``.
    n_iter_ : int
    weights_ : sparse matrix of shape (n_samples, n_samples)
    path_ : list of Result
        Solutions from ``lam = 0`` up to the last merge. Those that ``fit`` skipped are found on first use.
    linkage_ : ndarray of shape (n_samples - 1, 4)
        The path's merges for ``scipy.cluster.hierarchy``, by the rule of ``proxkit.cluster.path_linkage``.

    Examples
    --------
    >>> import proxkit as pk
    >>> from sklearn.datasets import make_moons
    >>> X, y = make_moons(200, noise=0.05, random_state=0)
    >>> pk.cluster.accuracy(y, pk.ConvexClustering(2).fit_predict(X))
    1.0
    """

    min_cluster_size: int | str = "auto"
    sparsity: float = 0.0
    norm: float | str = 2

    def __init__(
        self,
        n_clusters: int | str | None = None,
        *,
        lam: float | None = None,
        min_cluster_size: int | str = "auto",
        sparsity: float = 0.0,
        n_neighbors: int = 10,
        norm: float | str = 2,
        weights: Any = None,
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
        self.sparsity = sparsity
        self.n_neighbors = n_neighbors
        self.norm = norm
        self.weights = weights
        self.solver = solver
        self.sieve = sieve
        self.tol = tol
        self.max_iter = max_iter
        self.checkpoint = checkpoint
        self.verbose = verbose

    def fit(self, X: Any, y: Any = None) -> Self:
        """Cluster the rows of ``X``, in which NaN marks a missing entry. ``y`` is ignored."""
        X = X.astype(float).filled(np.nan) if np.ma.is_masked(X) else X
        X = validated(self, X, dtype=np.float64, order="C", copy=True, ensure_all_finite="allow-nan")
        observed_entries(X)
        wanted = None if is_automatic(self.n_clusters) else as_n_clusters(self.n_clusters, len(X))
        if wanted is not None and self.lam is not None:
            raise ValueError("give n_clusters or lam, not both")
        self._check_parameters()
        least = self._least_size(len(X), wanted or 1)
        if (
            spread := float((np.nanmax(X, axis=0) / 2 - np.nanmin(X, axis=0) / 2).max())
        ) and not 1e-75 < spread < 1e75:
            raise ValueError("X is too large or too small for float64: rescale it towards 1")
        means = np.nanmean(X, axis=0) if self.sparsity else np.zeros(X.shape[1])
        X -= means
        filled, self.weights_ = imputed(X), self.weights
        if self.weights is None:
            self.weights_ = gaussian_weights(filled, n_neighbors=self.n_neighbors)
        self._problem = convex_clustering_problem(X, self.weights_, norm=self.norm)
        options = {name: getattr(self, name) for name in ("solver", "sieve", "tol", "max_iter")}
        self._search = self._path_search(X, filled, options)

        shown: dict[str, Any] = {"checkpoint": self.checkpoint, "verbose": self.verbose}
        cutter = Cutter(self._search, filled, self.weights_, least)
        if self.lam is not None:
            cut = cutter.at(self._search.solve([self.lam], None, **shown)[0])
        else:
            cut = cutter.most_lasting(**shown) if wanted is None else cutter.with_count(wanted, **shown)

        self.result_, self.labels_, self.strays_, self.min_cluster_size_ = cut
        self.lam_, self.n_iter_ = self.result_.lam, self.result_.n_iter
        x, fused = self.result_.x, np.flatnonzero(~self.strays_)
        self.cluster_centers_ = means + x[fused[np.unique(self.labels_[fused], return_index=True)[1]]]
        kept = np.abs(x).max(axis=0) > self.tol * np.abs(filled).max(axis=0)
        self.selected_features_ = kept if self.sparsity else np.ones(X.shape[1], bool)
        self.n_clusters_ = len(self.cluster_centers_)
        if wanted not in (None, self.n_clusters_):
            message = f"No lam gives exactly n_clusters={wanted}; the nearest is {self.n_clusters_}."
            warnings.warn(message, UserWarning, stacklevel=2)
        return self

    @property
    def path_(self) -> list[Result]:
        check_is_fitted(self, "labels_")
        return self._search.climb(verbose=self.verbose)

    @property
    def linkage_(self) -> Array:
        path = self.path_
        return merge_tree(path, self._search.groups, len(self.labels_))

    def __dir__(self) -> Iterable[str]:
        """Lists the path and its tree only once they are solved: a notebook reads every listed attribute."""
        solved = "_search" in vars(self) and self._search.complete
        waiting = set() if solved else {"path_", "linkage_"}
        return set(object.__dir__(self)) - waiting

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = True
        return tags

    def _path_search(self, X: Array, filled: Array, options: dict[str, Any]) -> PathSearch:
        if not self.sparsity:
            return PathSearch(self._problem, filled, self.weights_, options)
        costs = self.sparsity * np.sqrt(np.nansum(X * X, axis=0))
        whole = partial(_selecting_problem, X, self.weights_, costs)
        return TwoSidedSearch(self._problem, filled, self.weights_, options, whole)

    def _least_size(self, n_samples: int, n_clusters: int) -> int | None:
        if isinstance(self.min_cluster_size, str) and self.min_cluster_size == "auto":
            return None
        return as_integer(self.min_cluster_size, "min_cluster_size", low=1, high=n_samples // n_clusters)

    def _check_parameters(self) -> None:
        if self.lam is not None:
            as_number(self.lam, "lam")
        as_integer(self.n_neighbors, "n_neighbors", low=1)
        penalty_of(self.norm)
        if not as_number(self.sparsity, "sparsity") < 1 or (self.sparsity and self.norm != 2):
            raise ValueError(
                f"sparsity must be below 1, and needs norm=2; got {self.sparsity!r} and {self.norm!r}"
            )
        as_number(self.tol, "tol")
        as_integer(self.max_iter, "max_iter", low=1)


def _selecting_problem(X: Array, weights: Any, costs: Array, lam: float) -> Problem:
    """The problem in which the features cost ``costs``, whatever ``lam`` is."""
    return sparse_convex_clustering_problem(X, weights, costs / lam, lam=lam)
