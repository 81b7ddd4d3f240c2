r"""
Convex clustering
=================

:doc:`Convex clustering </convex-clustering>` gives each point :math:`a_i` a centroid :math:`x_i`, and pulls
the centroids of neighbours together with weights :math:`w_{ij}`:

.. math:: \tfrac12 \sum_i \|x_i - a_i\|^2 + \lambda \sum_{i<j} w_{ij} \|x_i - x_j\|.

Points whose centroids coincide form a cluster. As :math:`\lambda` grows, the centroids move along the tracks
on the left and merge, which gives the tree on the right.
"""

import matplotlib.pyplot as plt
from sklearn.datasets import make_moons

import proxkit as pk

X, truth = make_moons(400, noise=0.07, random_state=0)
model = pk.ConvexClustering(n_clusters=2).fit(X)
print(f"accuracy {pk.cluster.accuracy(truth, model.labels_):.3f} at lam = {model.lam_:.3g}")
print(f"{len(model.path_)} points on the path; largest gap {max(point.gap for point in model.path_):.1e}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
pk.plot.cluster_path(model.path_, X, labels=model.labels_, ax=left)
pk.plot.dendrogram(model.linkage_, max_leaves=20, ax=right)
plt.show()
