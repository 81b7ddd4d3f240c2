"""
Subspace clustering of digits
=============================

:doc:`Sparse subspace clustering </ssc>` writes each image as a sparse combination of the other images, and
links it to those that it uses. The picture shows the strength of these links, with the images sorted by
cluster. Nearly all links stay within a cluster. ``make demo`` runs this script.
"""

from importlib.util import find_spec

from sklearn.datasets import load_digits

import proxkit as pk

X, y = load_digits(return_X_y=True)
model = pk.SparseSubspaceClustering(10, random_state=0).fit(X)

result = model.result_
print(f"{len(X)} digits in 10 clusters")
print(f"accuracy    {pk.cluster.accuracy(y, model.labels_):.3f}")
print(f"NMI         {pk.cluster.nmi(y, model.labels_):.3f}")
print(f"method      {result.method}; {result.x.nnz / len(X):.1f} nonzeros a point")
print(f"certificate {result.certificate}; {result.status}")

if find_spec("matplotlib"):
    import matplotlib.pyplot as plt

    pk.plot.affinity(model, max_pixels=200)
    plt.show()
