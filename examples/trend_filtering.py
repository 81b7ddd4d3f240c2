"""Trend filtering: piecewise linear fits whose knots the penalty chooses, along a path."""

import numpy as np

import proxkit as pk

rng = np.random.default_rng(0)
truth = np.interp(np.arange(1000), [0, 300, 550, 999], [0, 6, 1, 4])
noisy = truth + 0.5 * rng.normal(size=1000)

# |x - noisy|^2 / 2 + lam * sum |x[i] - 2 x[i + 1] + x[i + 2]|
B = pk.linops.Difference(1000, order=2)
problem = pk.Problem(pk.smooth.SquaredDistance(noisy), pk.prox.L1(), operator=B)

for result in pk.solve_path(problem, [10_000, 3000, 1000, 300], sieve=pk.sieves.EnhancedSieve()):
    knots = np.flatnonzero(np.abs(B @ result.x) > 1e-9) + 1
    error = np.abs(result.x - truth).max()
    print(f"lam {result.lam:6.0f}: {result.certificate}, largest error {error:.2f}, knots at {knots}")
