"""Graphs on samples, the spectral step, and scores of a clustering."""

from proxkit.cluster._count import estimate_n_clusters
from proxkit.cluster._graphs import affinity_from_codes
from proxkit.cluster._hierarchy import fused_labels, path_linkage
from proxkit.cluster._kernels import kernel_features
from proxkit.cluster._metrics import accuracy, nmi, subspace_preserving_error
from proxkit.cluster._neighbors import neighbor_graph
from proxkit.cluster._partial import landmark_codes
from proxkit.cluster._ridge import ridge_codes
from proxkit.cluster._rows import as_samples, observed_entries
from proxkit.cluster._spectral import spectral_clustering
from proxkit.cluster._stochastic import doubly_stochastic
from proxkit.cluster._weights import gaussian_weights, weighted_edges

__all__ = [
    "accuracy",
    "affinity_from_codes",
    "as_samples",
    "doubly_stochastic",
    "estimate_n_clusters",
    "fused_labels",
    "gaussian_weights",
    "kernel_features",
    "landmark_codes",
    "neighbor_graph",
    "nmi",
    "observed_entries",
    "path_linkage",
    "ridge_codes",
    "spectral_clustering",
    "subspace_preserving_error",
    "weighted_edges",
]
