r"""
Fused lasso
===========

The fused lasso (:ref:`Tibshirani et al., 2005 <tibshirani2005>`) suits features that have an order, such as
positions on a genome. Its coefficients are sparse and constant in pieces:

.. math:: \tfrac12 \|Ax - b\|^2 + \lambda \Bigl(\sum_i |x_{i+1} - x_i| + 0.05 \sum_i |x_i|\Bigr).

Here 100 samples determine 300 coefficients, of which 120 are nonzero, which the lasso cannot do.
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse

import proxkit as pk

rng = np.random.default_rng(0)
truth = np.repeat([0.0, 2.0, 0.0, -1.0, 0.0], 60)
A = rng.normal(size=(100, 300))
b = A @ truth + 0.5 * rng.normal(size=100)

B = sparse.vstack([pk.linops.Difference(300).matrix(), 0.05 * sparse.eye_array(300)])
problem = pk.Problem(pk.smooth.LeastSquares(A, b), pk.prox.L1(), operator=B, lam=20.0)
result = pk.solve(problem, sieve=pk.sieves.EnhancedSieve())

print(result.certificate)
print("variables in each round of the sieve, of 300:", result.reduced_sizes)
lasso = pk.solve(pk.Problem(problem.smooth, pk.prox.L1(), lam=20.0))

figure, ax = plt.subplots(figsize=(6.4, 3.8), layout="constrained")
ax.plot(lasso.x, ".", color="0.7", label="lasso")
ax.plot(result.x, linewidth=2.5, label="fused lasso")
ax.plot(truth, "k--", linewidth=1, label="truth")
ax.set(xlabel="feature", ylabel="coefficient")
figure.legend(loc="outside upper center", ncols=3, frameon=False)
plt.show()
