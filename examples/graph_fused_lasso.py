"""The graph-fused lasso: regression in which neighbouring features share a coefficient."""

import numpy as np

import proxkit as pk

rng = np.random.default_rng(0)
places = rng.random((300, 2))
truth = np.where(np.linalg.norm(places - 0.5, axis=1) < 0.3, 1.0, -1.0)
A = rng.normal(size=(200, 300))
b = A @ truth + 0.5 * rng.normal(size=200)

# |Ax - b|^2 / 2 + lam * sum w_ij |x_i - x_j|
edges, weights = pk.cluster.weighted_edges(pk.cluster.gaussian_weights(places, n_neighbors=5), 300)
B = pk.linops.GraphIncidence(edges, 300)
problem = pk.Problem(pk.smooth.LeastSquares(A, b), pk.prox.L1(weights=weights), operator=B, lam=5.0)
result = pk.solve(problem, sieve=pk.sieves.EnhancedSieve())

print(result)
print("variables in each round, of 300:", result.reduced_sizes)
print(f"coefficients of the right sign: {np.mean(np.sign(result.x) == truth):.0%}")
