r"""
Basis pursuit
=============

A sparse vector can be recovered exactly from far fewer measurements than it has entries. Basis pursuit
(:ref:`Chen, Donoho and Saunders, 1998 <chen1998>`) takes the solution of :math:`Ax = b` with the least
:math:`\ell_1` norm. The constraint is a :class:`~proxkit.Loss` that is infinite unless the residual is zero.
"""

import matplotlib.pyplot as plt
import numpy as np

import proxkit as pk

rng = np.random.default_rng(0)
truth = np.zeros(200)
truth[rng.choice(200, 10, replace=False)] = rng.choice([-1, 1], 10) * rng.uniform(0.5, 2, 10)
A = rng.normal(size=(60, 200))
b = A @ truth

result = pk.solve(pk.Problem(pk.Loss(pk.prox.Equal(), A, b), pk.prox.L1()))
print(result.certificate)
print(f"largest error: {np.abs(result.x - truth).max():.0e}")

figure, ax = plt.subplots(figsize=(6.4, 3.8), layout="constrained")
ax.plot(np.linalg.lstsq(A, b)[0], color="0.7", linewidth=1, label="least Euclidean norm")
ax.vlines(np.arange(200), 0, result.x, linewidth=2, label="basis pursuit", zorder=3)
ax.plot(np.where(truth != 0, truth, np.nan), "ko", fillstyle="none", label="truth")
ax.set(xlabel="entry", ylabel="value")
figure.legend(loc="outside upper center", ncols=3, frameon=False)
plt.show()
