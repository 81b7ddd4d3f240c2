"""
Acceleration for an l0 penalty
==============================

The :doc:`support regularized sparse graph </srsg>` expresses each point by the others, and pays a price for
each nonzero coefficient. This script solves one such nonconvex problem, for one digit, starting from the
lasso's solution. It compares proximal gradient descent (PGD) with FPGD-SP, the accelerated method of
:ref:`Sun and Yang <sunyang>`. An optional argument names a file for the picture.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
from sklearn.datasets import load_digits
from sklearn.preprocessing import normalize

import proxkit as pk

X = normalize(load_digits().data[:300])
codes = pk.self_expression(X, fit_weight=20).x
neighbors = pk.cluster.neighbor_graph(X, 5)[[0]].indices
# An entry costs one for each neighbour that does not use it, less one for each that does.
prices = 5 - 2 * (codes[neighbors] != 0).sum(axis=0)
problem = pk.Problem(2 * pk.smooth.LeastSquares(X.T, X[0]), pk.prox.L0(weights=prices, zero=0), lam=0.1)

figure, axes = plt.subplots(figsize=(6, 3.6), layout="constrained")
for name, solver in {"PGD": pk.solvers.PGD(step=0.025), "FPGD-SP": pk.solvers.FPGDSP(step=0.025)}.items():
    steps = []
    result = pk.solve(problem, solver=solver, x0=codes[[0]].toarray()[0], tol=1e-5, callback=steps.append)
    # Once the support has settled, the limit is the least-squares fit on it.
    limit = np.linalg.lstsq(X[result.x != 0].T, X[0])[1][0] + problem.lam * problem.penalty(result.x)
    axes.loglog(np.arange(1, len(steps) + 1), [step.objective - limit for step in steps], label=name)
    print(f"{name}: objective {result.objective:.5f} after {result.n_iter} iterations")

axes.set(xlabel="iteration", ylabel="objective above its limit")
axes.legend()
if len(sys.argv) > 1:
    figure.savefig(sys.argv[1], dpi=110)
else:
    plt.show()
