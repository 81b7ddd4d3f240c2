r"""
Pathways chosen by cross-validation
===================================

A gene can belong to many pathways. The latent group lasso (:ref:`Jacob et al., 2009 <jacob2009>`) selects
whole pathways all the same, here in a logistic regression whose ``lam`` is cross-validated.

Pass the path of an ``.npz`` file with positive expression levels ``X``, two classes ``y``, and the pathways'
genes as ``group_indices``, which ``group_indptr`` cuts into pathways. Without a file, the data are synthetic,
and pathway 3 decides the class.
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import proxkit as pk

if sys.argv[1:]:
    data = np.load(sys.argv[1])
    X, y, pathways = data["X"], data["y"], np.split(data["group_indices"], data["group_indptr"][1:-1])
else:
    X, pathways = np.random.default_rng(0).lognormal(size=(90, 205)), np.arange(10) + np.c_[0:200:5]
    y = np.log(X[:, pathways[3]]).sum(axis=1) > 0

Z = (np.log(X) - np.log(X).mean(axis=0)) / np.log(X).std(axis=0)
penalty = pk.prox.LatentGroupL2(pathways, weights=np.sqrt([len(genes) for genes in pathways]))
model = pk.StructuredClassifier(penalty, n_lams=40, min_ratio=0.03).fit(Z, y)
print("selected pathways:", np.flatnonzero(penalty.group_norms(model.coef_[0]) > 1e-9))
pk.plot.cross_validation(model.cv_)
plt.show()
