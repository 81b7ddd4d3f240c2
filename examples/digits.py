"""Cluster scikit-learn's handwritten digits with sparse subspace clustering."""

import time

from sklearn.datasets import load_digits

import proxkit as pk

X, y = load_digits(return_X_y=True)
model = pk.SparseSubspaceClustering(10, random_state=0)
start = time.perf_counter()
model.fit(X)
seconds = time.perf_counter() - start

result = model.result_
print(f"{len(X)} digits in {seconds:.2f} s")
print(f"accuracy    {pk.cluster.accuracy(y, model.labels_):.3f}")
print(f"NMI         {pk.cluster.nmi(y, model.labels_):.3f}")
print(f"method      {result.method}; {result.x.nnz / len(X):.1f} nonzeros a point")
print(f"certificate {result.certificate}; {result.status}")
