"""Sparse manifold clustering and embedding (SMCE; Elhamifar and Vidal) from public parts.

For each sample, with D the unit directions to its neighbours and q their distances over their sum:
minimize |D.T c|^2 / 2 + lam * sum(q |c|) subject to sum(c) = 1.
"""

import numpy as np

import proxkit as pk


def smce(X, lam=10.0, n_neighbors=50):
    """In each row, the weights of the affine combination that c stands for. Rows of X must be distinct."""
    W = pk.cluster.neighbor_graph(X, n_neighbors)
    for x, start, stop in zip(X, W.indptr[:-1], W.indptr[1:], strict=True):
        offsets = X[W.indices[start:stop]] - x
        distances = np.linalg.norm(offsets, axis=1)
        fit = pk.smooth.LeastSquares(offsets.T / distances, np.zeros(len(x)))
        c = pk.solve(pk.Problem(fit, pk.prox.L1Affine(weights=distances / distances.sum()), lam=lam)).x
        W.data[start:stop] = c / distances / (c / distances).sum()
    W.eliminate_zeros()
    return W


if __name__ == "__main__":
    from sklearn.datasets import load_digits
    from sklearn.preprocessing import normalize

    X, y = load_digits(n_class=4, return_X_y=True)
    X, y = normalize(X[:200]), y[:200]
    labels = pk.cluster.spectral_clustering(pk.cluster.affinity_from_codes(smce(X), rescale=False), 4, X=X)
    print(f"accuracy {pk.cluster.accuracy(y, labels):.3f}")
