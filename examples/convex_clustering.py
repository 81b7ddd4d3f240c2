"""Convex clustering of two moons: a certified path, two clusters, and the tree of merges."""

from scipy.cluster.hierarchy import fcluster
from sklearn.datasets import make_moons

import proxkit as pk

X, truth = make_moons(1000, noise=0.08, random_state=0)
model = pk.ConvexClustering(n_clusters=2).fit(X)

print(f"accuracy {pk.cluster.accuracy(truth, model.labels_):.3f} at lam = {model.lam_:.3g}")
print(f"{len(model.path_)} points on the path; largest gap {max(point.gap for point in model.path_):.1e}")
print("clusters below lam = 3, from the tree:", fcluster(model.linkage_, 3, "distance").max())
