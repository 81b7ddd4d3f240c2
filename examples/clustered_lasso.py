r"""
Clustered lasso
===============

The clustered lasso (:ref:`She, 2010 <she2010>`) finds coefficients that are sparse and fall into groups of
equal value, when the features have no natural order. It penalizes the difference of every pair:

.. math:: \tfrac12 \|Ax - b\|^2 + \lambda \Bigl(\sum_{i<j} |x_i - x_j| + 5 \sum_i |x_i|\Bigr).

The script writes the penalty as the :math:`\ell_1` norm of a sparse matrix times :math:`x`, so that a
:term:`sieve` can merge the coefficients that are equal. :class:`~proxkit.prox.ClusteredLasso` is the same
penalty as one operator.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse

import proxkit as pk

rng = np.random.default_rng(0)
truth = rng.choice([-2.0, 0.0, 3.0], 60)
A = rng.normal(size=(400, 60))
b = A @ truth + 2 * rng.normal(size=400)

pairs = pk.linops.GraphIncidence(np.transpose(np.triu_indices(60, 1)), 60)
B = sparse.vstack([pairs.matrix(), 5 * sparse.eye_array(60)])
problem = pk.Problem(pk.smooth.LeastSquares(A, b), pk.prox.L1(), operator=B, lam=4.0)
result = pk.solve(problem, sieve=pk.sieves.EnhancedSieve())
print(result.certificate)
print("variables in each round of the sieve, of 60:", result.reduced_sizes)

figure, ax = plt.subplots(figsize=(6.4, 3.8), layout="constrained")
ax.plot(np.linalg.lstsq(A, b)[0], "x", color="0.6", label="least squares")
ax.plot(result.x, "o", markersize=4, label="clustered lasso")
ax.set(xlabel="feature", ylabel="coefficient")
figure.legend(loc="outside upper center", ncols=2, frameon=False)
plt.show()
