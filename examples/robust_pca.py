r"""
Robust PCA
==========

Robust principal component analysis (:ref:`Candès et al., 2011 <candes2011>`) splits an :math:`n \times n`
matrix :math:`M` into a part :math:`L` of low rank and a sparse part :math:`S` of gross errors. The nuclear
norm :math:`\|L\|_*`, the sum of the singular values, does for the rank what the :math:`\ell_1` norm does for
the number of nonzeros. The model has two unknowns and no smooth term:

.. math:: \|L\|_* + \|S\|_1 / \sqrt{n} \quad\text{subject to}\quad L + S = M.
"""

import matplotlib.pyplot as plt
import numpy as np

import proxkit as pk

rng, n = np.random.default_rng(0), 50
t = np.linspace(0, 1, n)
clean = np.outer(np.sin(9 * t), np.cos(6 * t)) + np.outer(np.cos(15 * t), np.sin(12 * t))
M = clean + rng.choice([-3, 0, 3], (n, n), p=[0.04, 0.92, 0.04])

L, S = pk.linops.variables(M.shape, M.shape)
penalties = [pk.prox.Nuclear(), pk.prox.L1(weights=n**-0.5)]
result = pk.solve(pk.Problem(pk.Loss(pk.prox.Equal(), L + S, M), penalties, operator=[L, S]))
low_rank, errors = result.x
print(result.certificate)
print(f"largest error in the part of low rank: {np.abs(low_rank - clean).max():.0e}")

figure, axes = plt.subplots(1, 3, figsize=(8, 3), layout="constrained")
for ax, title, shown in zip(axes, ["data M", "low rank L", "sparse S"], [M, low_rank, errors], strict=True):
    ax.imshow(shown, cmap="RdBu_r", vmin=-3, vmax=3)
    ax.set(title=title, xticks=[], yticks=[])
plt.show()
