"""The graphs that the examples compose from public parts solve the problems that they state."""

import runpy
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from scipy.spatial.distance import cdist

X = np.random.default_rng(0).normal(size=(14, 6))
X /= np.linalg.norm(X, axis=1, keepdims=True)
RANKS = cdist(X, X).argsort(axis=1).argsort(axis=1)


def example(name):
    return runpy.run_path(str(Path(__file__).parents[2] / "examples" / f"{name}.py"))[name]


@pytest.mark.parametrize("gamma", [0, 0.1])
def test_l1_graphs_match_cvxpy(gamma):
    found = example("laplacian_l1_graph")(X, tol=1e-10) if gamma else example("l1_graph")(X).toarray()
    Z = cp.Variable((14, 14))
    i, j = np.nonzero((RANKS >= 1) & (RANKS <= 5))
    value = cp.sum_squares(X - Z @ X) + 0.1 * cp.sum(cp.abs(Z)) + gamma / 2 * cp.sum_squares(Z[i] - Z[j])
    least = cp.Problem(cp.Minimize(value), [cp.diag(Z) == 0]).solve(solver="CLARABEL")
    Z.value = found
    assert not found.diagonal().any()
    assert value.value == pytest.approx(least, rel=1e-5)


def test_smce_matches_cvxpy():
    W = example("smce")(X, lam=2.0, n_neighbors=6).toarray()
    for i in range(3):
        near = (RANKS[i] >= 1) & (RANKS[i] <= 6)
        distances = cdist(X[[i]], X[near])[0]
        c = cp.Variable(6)
        fit = cp.sum_squares((X[near] - X[i]).T / distances @ c) / 2
        problem = cp.Problem(cp.Minimize(fit + 2 * distances / distances.sum() @ cp.abs(c)), [cp.sum(c) == 1])
        problem.solve(solver="CLARABEL")
        np.testing.assert_allclose(W[i, near], c.value / distances / (c.value / distances).sum(), atol=1e-3)
        assert not W[i, ~near].any()
