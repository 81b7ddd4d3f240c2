"""Graphs on samples, the spectral step, and scores of a clustering."""

from proxkit.cluster._graphs import affinity_from_codes
from proxkit.cluster._hierarchy import fused_labels, path_linkage
from proxkit.cluster._metrics import accuracy, nmi, subspace_preserving_error
from proxkit.cluster._neighbors import neighbor_graph
from proxkit.cluster._rows import as_samples
from proxkit.cluster._spectral import estimate_n_clusters, spectral_clustering
from proxkit.cluster._weights import gaussian_weights, weighted_edges

__all__ = [
    "accuracy",
    "affinity_from_codes",
    "as_samples",
    "estimate_n_clusters",
    "fused_labels",
    "gaussian_weights",
    "neighbor_graph",
    "nmi",
    "path_linkage",
    "spectral_clustering",
    "subspace_preserving_error",
    "weighted_edges",
]
