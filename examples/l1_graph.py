"""The l1-graph from public parts: minimize |x_i - X.T z|^2 + lam |z|_1 with z_i = 0, for each sample."""

import proxkit as pk


def l1_graph(X, lam=0.1):
    """A code in each row."""
    return pk.batch.solve_batch(X, pk.prox.L1(), fit_weight=2 / lam).x


if __name__ == "__main__":
    from sklearn.datasets import load_digits
    from sklearn.preprocessing import normalize

    X, y = load_digits(n_class=4, return_X_y=True)
    X, y = normalize(X[:200]), y[:200]
    labels = pk.cluster.spectral_clustering(
        pk.cluster.affinity_from_codes(l1_graph(X), rescale=False), 4, X=X
    )
    print(f"accuracy {pk.cluster.accuracy(y, labels):.3f}")
