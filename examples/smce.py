r"""
Sparse manifold clustering
==========================

Sparse manifold clustering and embedding, or SMCE (:ref:`Elhamifar and Vidal, 2011 <elhamifar2011>`), links
each sample to a few near neighbours that span a flat piece through it. Let the rows of :math:`D` be the unit
directions to the neighbours, and let :math:`q` hold their distances, scaled to sum to one. It minimizes

.. math:: \tfrac12 \|D^\top c\|^2 + \lambda \sum_j q_j |c_j| \quad\text{subject to}\quad \sum_j c_j = 1.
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
    import matplotlib.pyplot as plt
    from sklearn.datasets import load_digits
    from sklearn.preprocessing import normalize

    X, y = load_digits(n_class=4, return_X_y=True)
    X, y = normalize(X[:120]), y[:120]
    affinity = pk.cluster.affinity_from_codes(smce(X), rescale=False)
    labels = pk.cluster.spectral_clustering(affinity, 4, X=X)
    print(f"accuracy {pk.cluster.accuracy(y, labels):.3f}")
    pk.plot.affinity(affinity, labels)
    plt.show()
