"""The clustered lasso: coefficients that are sparse and fall into groups of equal value, in no order."""

import numpy as np
from scipy import sparse

import proxkit as pk

rng = np.random.default_rng(0)
truth = rng.choice([-2.0, 0.0, 3.0], 60)
A = rng.normal(size=(400, 60))
b = A @ truth + 0.3 * rng.normal(size=400)

# |Ax - b|^2 / 2 + lam * (sum over all pairs |x_i - x_j| + 5 * sum |x_i|)
pairs = pk.linops.GraphIncidence(np.transpose(np.triu_indices(60, 1)), 60)
B = sparse.vstack([pairs.matrix(), 5 * sparse.eye_array(60)])
problem = pk.Problem(pk.smooth.LeastSquares(A, b), pk.prox.L1(), operator=B, lam=2.0)
result = pk.solve(problem, sieve=pk.sieves.EnhancedSieve())

print(result)
print("variables in each round, of 60:", result.reduced_sizes)
print("distinct coefficients:", np.unique(result.x).round(2))
