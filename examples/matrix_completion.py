r"""
Matrix completion
=================

A matrix of low rank can be recovered from a share of its entries. The penalty is the nuclear norm
:math:`\|X\|_*`, the sum of the singular values, which sets most of them to zero:

.. math:: \tfrac12 \sum_{(i, j)\ \text{seen}} (X_{ij} - M_{ij})^2 + \lambda \|X\|_* .

An entry of weight zero is missing, and may be NaN.
"""

import matplotlib.pyplot as plt
import numpy as np

import proxkit as pk

rng = np.random.default_rng(0)
t = np.linspace(0, 1, 60)
truth = sum(np.outer(np.sin(5 * k * t + k), np.cos(4 * k * t)) for k in (1, 2, 3))
seen = rng.random(truth.shape) < 0.4
M = np.where(seen, truth + 0.05 * rng.normal(size=truth.shape), np.nan)

result = pk.solve(pk.Problem(pk.smooth.SquaredDistance(M, weights=seen), pk.prox.Nuclear(), lam=0.8))
print(result.certificate)
print("rank:", np.linalg.matrix_rank(result.x, tol=1e-6))
print(f"relative error: {np.linalg.norm(result.x - truth) / np.linalg.norm(truth):.1%}")

figure, axes = plt.subplots(1, 3, figsize=(8, 3), layout="constrained")
for ax, title, shown in zip(axes, ["40% seen", "completed", "truth"], [M, result.x, truth], strict=True):
    ax.imshow(shown, vmin=-2.5, vmax=2.5)
    ax.set(title=title, xticks=[], yticks=[])
plt.show()
