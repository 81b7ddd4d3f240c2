r"""
The l1-graph
============

The :math:`\ell_1`-graph (:ref:`Cheng et al., 2010 <cheng2010>`) links each sample :math:`x_i` to the samples
that a lasso uses to express it. The coefficients :math:`z`, called the sample's :term:`code`, minimize

.. math:: \|x_i - X^\top z\|^2 + \lambda \|z\|_1 \quad\text{subject to}\quad z_i = 0.

One call solves the lassos of all samples. The picture shows the links among four kinds of digit.
"""

import proxkit as pk


def l1_graph(X, lam=0.1):
    """A code in each row."""
    return pk.batch.solve_batch(X, pk.prox.L1(), fit_weight=2 / lam).x


if __name__ == "__main__":
    import matplotlib.pyplot as plt
    from sklearn.datasets import load_digits
    from sklearn.preprocessing import normalize

    X, y = load_digits(n_class=4, return_X_y=True)
    X, y = normalize(X[:200]), y[:200]
    affinity = pk.cluster.affinity_from_codes(l1_graph(X), rescale=False)
    labels = pk.cluster.spectral_clustering(affinity, 4, X=X)
    print(f"accuracy {pk.cluster.accuracy(y, labels):.3f}")
    pk.plot.affinity(affinity, labels)
    plt.show()
