r"""
Trend filtering
===============

Trend filtering (:ref:`Kim et al., 2009 <kim2009>`) penalizes second differences. Most of them become zero, so
the fit is linear in pieces, and the penalty chooses the *knots* where it bends:

.. math:: \tfrac12 \|x - y\|^2 + \lambda \sum_i |x_i - 2 x_{i+1} + x_{i+2}|.
"""

import matplotlib.pyplot as plt
import numpy as np

import proxkit as pk

rng = np.random.default_rng(0)
truth = np.interp(np.arange(1000), [0, 300, 550, 999], [0, 6, 1, 4])
noisy = truth + 0.5 * rng.normal(size=1000)

B = pk.linops.Difference(1000, order=2)
problem = pk.Problem(pk.smooth.SquaredDistance(noisy), pk.prox.L1(), operator=B)

figure, ax = plt.subplots(figsize=(6.4, 3.8), layout="constrained")
ax.plot(noisy, ".", color="0.8", markersize=3)
for result in pk.solve_path(problem, [30_000, 10_000, 500], sieve=pk.sieves.EnhancedSieve()):
    knots = np.flatnonzero(np.abs(B @ result.x) > 1e-6) + 1
    print(f"lam {result.lam:5.0f}: {result.certificate}, knots at {knots}")
    ax.plot(result.x, "o-", markevery=list(knots), markersize=5, label=f"lam = {result.lam:,.0f}")
ax.set(xlabel="time", ylabel="value")
ax.legend()
plt.show()
