r"""
Quantile trends
===============

A loss need not be smooth. The *pinball* loss :math:`\rho_q(r) = \max(qr, (q - 1) r)` makes a fit that has a
share :math:`q` of the data below it. With a penalty on third differences :math:`D^3 x`, the fit is quadratic
in pieces, and follows noise whose spread changes:

.. math:: \sum_i \rho_q(y_i - x_i) + \lambda \|D^3 x\|_1 .
"""

import matplotlib.pyplot as plt
import numpy as np
from scipy import sparse

import proxkit as pk

t = np.linspace(0, 1, 400)
y = np.sin(7 * t) + (0.1 + 0.6 * t) * np.random.default_rng(0).normal(size=400)

figure, ax = plt.subplots(figsize=(6.4, 3.8), layout="constrained")
ax.plot(t, y, ".", color="0.7", markersize=4)
for q in (0.9, 0.5, 0.1):
    # A Loss acts on x - y and not on y - x, which turns q into 1 - q.
    loss = pk.Loss(pk.prox.Quantile(1 - q), sparse.eye_array(400), y)
    result = pk.solve(pk.Problem(loss, pk.prox.L1(), operator=pk.linops.Difference(400, order=3), lam=500.0))
    print(f"q = {q}: {np.mean(y < result.x):.0%} of the data below; {result.certificate}")
    ax.plot(t, result.x, label=f"q = {q}")
ax.set(xlabel="time", ylabel="value")
ax.legend()
plt.show()
