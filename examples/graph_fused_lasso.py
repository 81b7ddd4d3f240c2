r"""
Graph-fused lasso
=================

When each feature has a place, such as a sensor on a map, neighbouring features may share a coefficient. With
a weight :math:`w_{ij}` on each edge of the graph of nearest neighbours, the objective is

.. math:: \tfrac12 \|Ax - b\|^2 + \lambda \sum_{(i, j)} w_{ij} |x_i - x_j|.

Here 200 samples determine the coefficients of 300 places.
"""

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.collections import LineCollection

import proxkit as pk

rng = np.random.default_rng(0)
places = rng.random((300, 2))
truth = np.where(np.linalg.norm(places - 0.5, axis=1) < 0.3, 1.0, -1.0)
A = rng.normal(size=(200, 300))
b = A @ truth + 0.5 * rng.normal(size=200)

edges, weights = pk.cluster.weighted_edges(pk.cluster.gaussian_weights(places, n_neighbors=5), 300)
B = pk.linops.GraphIncidence(edges, 300)
problem = pk.Problem(pk.smooth.LeastSquares(A, b), pk.prox.L1(weights=weights), operator=B, lam=5.0)
result = pk.solve(problem, sieve=pk.sieves.EnhancedSieve())

print(result.certificate)
print("variables in each round of the sieve, of 300:", result.reduced_sizes)

figure, axes = plt.subplots(1, 3, figsize=(9, 3), layout="constrained")
fits = {"truth": truth, "least squares": np.linalg.lstsq(A, b)[0], "graph-fused lasso": result.x}
for ax, (title, x) in zip(axes, fits.items(), strict=True):
    ax.add_collection(LineCollection(places[edges], colors="0.8", linewidths=0.5, zorder=0))
    dots = ax.scatter(*places.T, c=x, s=18, cmap="coolwarm", vmin=-1.5, vmax=1.5)
    ax.set(title=title, xticks=[], yticks=[], aspect="equal")
figure.colorbar(dots, label="coefficient")
plt.show()
