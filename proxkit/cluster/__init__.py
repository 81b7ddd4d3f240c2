"""Graphs on samples, the spectral step, and scores of a clustering."""

from proxkit.cluster._graphs import affinity_from_codes, neighbor_graph
from proxkit.cluster._metrics import accuracy, nmi, subspace_preserving_error
from proxkit.cluster._spectral import estimate_n_clusters, spectral_clustering

__all__ = [
    "accuracy",
    "affinity_from_codes",
    "estimate_n_clusters",
    "neighbor_graph",
    "nmi",
    "spectral_clustering",
    "subspace_preserving_error",
]
