"""
Convex biclustering
===================

Convex biclustering (:ref:`Chi, Allen and Baraniuk, 2017 <chi2017>`) applies the penalty of
:doc:`convex clustering </convex-clustering>` to the rows and to the columns of a matrix at once. It finds the
checkerboard that is hidden in this shuffled, noisy matrix.
"""

import matplotlib.pyplot as plt
import numpy as np

import proxkit as pk

rng = np.random.default_rng(0)
levels = np.array([[2.0, -2.0, 0.0], [-1.0, 0.5, 2.5], [0.0, 2.0, -2.0]])
X = levels[np.ix_(rng.integers(3, size=45), rng.integers(3, size=36))] + 0.7 * rng.normal(size=(45, 36))

model = pk.ConvexBiclustering(3).fit(X)
print("rows in each cluster:   ", np.bincount(model.row_labels_))
print("columns in each cluster:", np.bincount(model.column_labels_))

figure, (left, right) = plt.subplots(1, 2, figsize=(8, 3.8), layout="constrained")
pk.plot.biclusters(X, model, ax=right).set_title("sorted by cluster")
colours = right.images[0]
left.imshow(X, cmap=colours.cmap, norm=colours.norm, aspect="auto")
left.set(title="as given", xticks=[], yticks=[])
plt.show()
