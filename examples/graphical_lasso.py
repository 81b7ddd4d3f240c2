r"""
Graphical lasso
===============

Two Gaussian variables are independent, given all the others, if their entry in the inverse of the covariance
matrix is zero. The graphical lasso (:ref:`Friedman, Hastie and Tibshirani, 2008 <friedman2008>`) estimates a
sparse inverse :math:`X` from the sample covariance :math:`S`:

.. math:: \langle S, X \rangle - \log\det X + \lambda \sum_{i \ne j} |X_{ij}|.

Here each variable depends only on its neighbours in a grid of 5 by 5.
"""

import matplotlib.pyplot as plt
import numpy as np

import proxkit as pk

chain = np.eye(5, k=1) + np.eye(5, k=-1)
truth = np.eye(25) + 0.24 * (np.kron(chain, np.eye(5)) + np.kron(np.eye(5), chain))
samples = np.random.default_rng(0).multivariate_normal(np.zeros(25), np.linalg.inv(truth), 400)
S = np.cov(samples.T)

result = pk.solve(pk.Problem(pk.smooth.LogDet(S), pk.prox.L1(weights=1 - np.eye(25)), lam=0.18))
print(result.certificate)

panels = {"truth": truth, "inverse of S": np.linalg.inv(S), "graphical lasso": result.x}
figure, axes = plt.subplots(1, 3, figsize=(8, 3), layout="constrained")
for ax, (title, shown) in zip(axes, panels.items(), strict=True):
    ax.imshow(shown, cmap="RdBu_r", vmin=-0.4, vmax=0.4)
    ax.set(title=title, xticks=[], yticks=[])
plt.show()
