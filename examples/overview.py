"""
Three models at a glance
========================

This script draws a lasso path, a :doc:`subspace clustering </ssc>` and a
:doc:`convex clustering </convex-clustering>` path, each with one call of ``pk.plot``. It is the README's
picture, and an optional argument names a file for it.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits, make_moons

import proxkit as pk

figure, (left, middle, right) = plt.subplots(1, 3, figsize=(11, 3.6), layout="constrained")

rng = np.random.default_rng(0)
A = rng.standard_normal((100, 2000))
b = A[:, :6] @ [3.0, -2.5, 2.0, -1.5, 1.2, 0.8] + 0.5 * rng.standard_normal(100)
lasso = pk.solve_path(pk.Problem(pk.smooth.LeastSquares(A, b), pk.prox.L1()), np.geomspace(400, 4, 50))
pk.plot.coefficient_path(lasso, ax=left).set_title("Lasso path, 2,000 variables")

digits = load_digits()
subspaces = pk.SparseSubspaceClustering(10, random_state=0).fit(digits.data)
pk.plot.affinity(subspaces, max_pixels=200, ax=middle).set_title("Subspace clustering of digits")

X, _ = make_moons(200, noise=0.08, random_state=0)
convex = pk.ConvexClustering(2).fit(X)
pk.plot.cluster_path(convex.path_, X, labels=convex.labels_, ax=right).set_title("Convex clustering path")

if len(sys.argv) > 1:
    figure.savefig(sys.argv[1], dpi=100)
else:
    plt.show()
