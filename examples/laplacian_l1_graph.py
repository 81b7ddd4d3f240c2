r"""
Laplacian-regularized l1-graph
==============================

This model (:ref:`Yang et al., 2014 <yang2014>`) extends the :doc:`l1-graph <l1_graph>` by asking neighbouring
samples to have similar coefficients. With :math:`S` the symmetrized graph of nearest neighbours, and the
coefficients :math:`z_i` of each sample in the rows of :math:`Z`, whose diagonal is zero, it minimizes

.. math:: \|X - ZX\|^2 + \lambda \|Z\|_1 + \frac{\gamma}{2} \sum_{i,j} S_{ij} \|z_i - z_j\|^2.

The script solves for one row at a time. A pass over all rows is a :term:`sweep`.
"""

import numpy as np

import proxkit as pk


def laplacian_l1_graph(X, lam=0.1, gamma=0.1, n_neighbors=5, tol=1e-4):
    """A code in each row, from sweeps that stop once they gain less than tol per sample."""
    S = pk.cluster.neighbor_graph(X, n_neighbors)
    S, G = (S + S.T) / 2, X @ X.T
    ridge = gamma * S.sum(axis=1)

    def sweep(Z):
        Z = Z.copy()
        for i, z in enumerate(Z):
            edges = slice(S.indptr[i], S.indptr[i + 1])
            pull = G[i] + gamma * S.data[edges] @ Z[S.indices[edges]]
            # Solve on the support and the 20 entries that most want to join it.
            score = np.where(z != 0, np.inf, np.abs(pull - z[z != 0] @ G[z != 0]))
            ranked = np.argsort(-score)
            free = ranked[ranked != i][: np.count_nonzero(z) + 20]
            fit = pk.smooth.Quadratic(G[np.ix_(free, free)] + ridge[i] * np.eye(len(free)), -pull[free])
            z[free] = pk.solve(pk.Problem(fit, pk.prox.L1(), lam=lam / 2), x0=z[free]).x
        return Z

    def objective(Z):
        smoothness = (Z * (ridge[:, None] * Z - gamma * (S @ Z))).sum()
        return ((X - Z @ X) ** 2).sum() + lam * np.abs(Z).sum() + smoothness

    start = pk.batch.solve_batch(X, pk.prox.L1(), fit_weight=2 / lam).x.toarray()
    return pk.batch.block_coordinate(sweep, objective, start, tol=tol * len(X)).x


if __name__ == "__main__":
    import matplotlib.pyplot as plt
    from sklearn.datasets import load_digits
    from sklearn.preprocessing import normalize

    X, y = load_digits(n_class=4, return_X_y=True)
    X, y = normalize(X[:80]), y[:80]
    affinity = pk.cluster.affinity_from_codes(laplacian_l1_graph(X), rescale=False)
    labels = pk.cluster.spectral_clustering(affinity, 4, X=X)
    print(f"accuracy {pk.cluster.accuracy(y, labels):.3f}")
    pk.plot.affinity(affinity, labels)
    plt.show()
