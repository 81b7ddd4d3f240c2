r"""
Overlapping groups, cross-validated
===================================

Features often act in known groups that overlap, as genes do in pathways. The latent group lasso
(:ref:`Jacob, Obozinski and Vert, 2009 <jacob2009>`) selects whole groups. It writes :math:`x` as a sum of
parts :math:`v_g`, each within its group, and charges the least possible :math:`\sum_g \|v_g\|_2`.

Here there are 20 groups of 8 features, each sharing 3 with the next, and two of them matter.
Cross-validation chooses the weight, for this penalty and for the lasso.
"""

import matplotlib.pyplot as plt
import numpy as np

import proxkit as pk

rng = np.random.default_rng(0)
groups = [list(range(5 * g, 5 * g + 8)) for g in range(20)]
truth = np.zeros(103)
truth[groups[3] + groups[12]] = rng.choice([-1.0, 1.0], 16)
X = rng.normal(size=(80, 103))
y = 5 + X @ truth + 2 * rng.normal(size=80)

penalties = {"lasso": pk.prox.L1(), "latent group lasso": pk.prox.LatentGroupL2(groups)}
figure, axes = plt.subplots(2, 2, figsize=(9, 5.6), layout="constrained")
for (left, right), (title, penalty) in zip(axes, penalties.items(), strict=True):
    found = pk.cross_validate(X, y, penalty, n_lams=20, min_ratio=0.03, tol=1e-4)
    print(f"{title}: error {np.linalg.norm(found.best.x - truth):.2f} at lam = {found.best.lam:.3g}")
    pk.plot.cross_validation(found, ax=left).set_title(title)
    right.vlines(np.arange(103), 0, found.best.x, linewidth=2)
    right.plot(np.where(truth != 0, truth, np.nan), "k.")
    right.set(title="best fit, and the truth as dots", xlabel="feature", ylabel="coefficient")
plt.show()
