"""What the estimators that cluster a graph of self-expressive codes share."""

from typing import Any, Self

import numpy as np
import scipy.sparse as sp
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.utils import check_random_state
from sklearn.utils.validation import check_is_fitted, validate_data

from proxkit.cluster import affinity_from_codes, estimate_n_clusters
from proxkit.cluster._assign import closest, distances
from proxkit.cluster._rows import Rows, check_count, check_rows, groups
from proxkit.cluster._spectral import cluster_graph
from proxkit.models._points import Lifted, distinct, fingerprints, select


class GraphClustering(ClusterMixin, BaseEstimator):
    """Code each distinct sample by the others, and cluster the graph of the codes.

    A subclass has the parameters ``n_clusters`` and ``random_state``, and supplies `_codes`. It may override
    `_check_parameters`, `_affinity`, `_unit_rows` and `_affine`.
    """

    n_clusters: int | str | None
    random_state: Any
    _weighted_kmeans = False

    def _check_parameters(self, n_points: int) -> None:
        """Raise ValueError for a parameter that is wrong, or impossible with so many distinct samples."""

    def _codes(self, points: Rows) -> sp.csr_array:
        """A code for each of two or more distinct rows, with ``points ~ codes @ points``.

        ``points`` is a float32 or float64 array or CSR array. It may be the caller's: do not write to it.
        """
        raise NotImplementedError

    def _affinity(self, codes: sp.csr_array) -> sp.csr_array:
        return affinity_from_codes(codes)

    def _unit_rows(self) -> bool:
        """Whether rows are scaled to unit length before coding."""
        return True

    def _affine(self) -> bool:
        """Whether clusters are affine subspaces, so that ``x`` and ``-x`` are unrelated."""
        return False

    def fit(self, X: Any, y: Any = None) -> Self:
        """Cluster the rows of ``X``.

        Equal rows are coded once and share their code and label, so that none merely chooses its twin.

        Parameters
        ----------
        X : array, DataFrame or sparse matrix of shape (n_samples, n_features)
            The samples. A memory-mapped array is read in blocks.
        y : ignored

        Returns
        -------
        self
        """
        X = self._validate(X, reset=True)
        automatic = self.n_clusters is None or (
            isinstance(self.n_clusters, str) and self.n_clusters == "auto"
        )
        if not automatic:
            check_count(self.n_clusters, "n_clusters", X.shape[0], "samples (n_samples)")
        try:
            check_random_state(self.random_state)
        except ValueError as error:
            raise ValueError(f"random_state: {error}") from None
        keys = fingerprints(X, self._unit_rows())
        first, inverse = distinct(keys)
        n_clusters = (
            0 if automatic else check_count(self.n_clusters, "n_clusters", len(first), "distinct rows")
        )
        self._check_parameters(len(first))

        points = select(X, first, self._unit_rows())
        codes = sp.csr_array(self._codes(points) if len(first) > 1 else (1, 1))
        affinity = self._affinity(codes)
        self.n_clusters_ = n_clusters or estimate_n_clusters(affinity)
        view = Lifted(points, points) if self._affine() else points
        labels = cluster_graph(affinity, self.n_clusters_, view, self._weighted_kmeans, self.random_state)

        if len(first) < len(inverse):  # every copy takes the code, and the first copy stands for all in codes
            codes = codes[inverse]
            codes = sp.csr_array((codes.data, first[codes.indices], codes.indptr), shape=(len(inverse),) * 2)
            affinity = self._affinity(codes)
        self.representation_matrix_, self.affinity_matrix_, self.labels_ = codes, affinity, labels[inverse]
        self._points, self._keys, self._point_labels = points, keys[first], labels
        return self

    def predict(self, X: Any) -> np.ndarray:
        """Assign samples to the fitted clusters.

        A sample goes to the cluster whose 16 members closest to it in angle leave the least residual in a
        ridge regression. A sample that was fitted keeps its label.

        Parameters
        ----------
        X : array, DataFrame or sparse matrix of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        check_is_fitted(self, "labels_")
        X = self._validate(X, reset=False)
        keys = fingerprints(X, self._unit_rows())
        order = np.argsort(self._keys)
        match = order[np.searchsorted(self._keys, keys, sorter=order).clip(max=len(order) - 1)]
        labels = self._point_labels[match]
        new = np.flatnonzero(self._keys[match] != keys)
        if len(new):
            points = self._points
            if self._affine():
                X = select(X, np.arange(X.shape[0]), self._unit_rows())
                X, points = Lifted(X, points), Lifted(points, points)
            clusters = groups(self._point_labels)
            labels[new] = closest(distances(X, new, points, clusters), clusters)
        return labels

    def _validate(self, X: Any, reset: bool) -> Rows:
        try:
            X = validate_data(self, X, reset=reset, accept_sparse="csr", ensure_all_finite=False)
        except ValueError as error:  # scikit-learn does not always say which argument it means
            raise ValueError(f"X is not valid: {error}") from None
        X = check_rows(X)
        if sp.issparse(X) and not X.has_canonical_format:
            X = X.copy()
            X.sum_duplicates()
        return X

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags
