"""The fused lasso with a design matrix: coefficients that are sparse and piecewise constant."""

import numpy as np
from scipy import sparse

import proxkit as pk

rng = np.random.default_rng(0)
truth = np.repeat([0.0, 2.0, 0.0, -1.0, 0.0], 60)
A = rng.normal(size=(100, 300))
b = A @ truth + 0.5 * rng.normal(size=100)

# |Ax - b|^2 / 2 + lam * (sum |x[i + 1] - x[i]| + 0.05 * sum |x[i]|)
B = sparse.vstack([pk.linops.Difference(300).matrix(), 0.05 * sparse.eye_array(300)])
problem = pk.Problem(pk.smooth.LeastSquares(A, b), pk.prox.L1(), operator=B, lam=20.0)
result = pk.solve(problem, sieve=pk.sieves.EnhancedSieve())

print(result)
print("variables in each round, of 300:", result.reduced_sizes)
print(f"largest error of a coefficient: {np.abs(result.x - truth).max():.2f}")
