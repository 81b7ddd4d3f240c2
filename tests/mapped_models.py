"""Small problems with a linear map, each beside the same objective in CVXPY."""

import functools

import cvxpy as cp
import numpy as np
from oracles import minimum
from scipy import sparse

import proxkit as pk


def blobs(n=36, d=3, seed=0):
    rng = np.random.default_rng(seed)
    return rng.normal(size=(n, d)) + 4 * rng.normal(size=(3, d))[np.arange(n) % 3]


def incidence(edges, n):
    B = np.zeros((len(edges), n))
    for row, (i, j) in enumerate(edges):
        B[row, i], B[row, j] = 1, -1
    return B


def grid_edges(rows, columns):
    index = np.arange(rows * columns).reshape(rows, columns)
    return np.r_[
        np.c_[index[:, 1:].ravel(), index[:, :-1].ravel()], np.c_[index[1:].ravel(), index[:-1].ravel()]
    ]


def clustering(norm, lam=0.7):
    X = blobs()
    W = pk.cluster.gaussian_weights(X, n_neighbors=4)
    i, j = np.nonzero(np.triu(W.toarray()))
    x = cp.Variable(X.shape)
    lengths = cp.norm(incidence(np.c_[i, j], len(X)) @ x, norm, axis=1)
    objective = cp.sum_squares(x - X) / 2 + lam * W.toarray()[i, j] @ lengths
    return pk.convex_clustering_problem(X, W, norm=norm, lam=lam), objective


def regression(B, rows, lam, operator=None):
    """Least squares with a piecewise constant truth, or denoising if ``rows`` is None."""
    rng, n = np.random.default_rng(1), B.shape[1]
    truth = np.repeat([0.0, 2.0, -1.0], -(-n // 3))[:n]
    A = np.eye(n) if rows is None else rng.normal(size=(rows, n))
    b = A @ truth + 0.3 * rng.normal(size=len(A))
    smooth = pk.smooth.SquaredDistance(b) if rows is None else pk.smooth.LeastSquares(A, b)
    x = cp.Variable(n)
    problem = pk.Problem(smooth, pk.prox.L1(), operator=operator or sparse.csr_array(B), lam=lam)
    return problem, cp.sum_squares(A @ x - b) / 2 + lam * cp.norm1(B @ x)


def differences(n, order=1):
    return np.diff(np.eye(n), order, axis=0)


def isotropic_rows():
    """Rows of a matrix variable under a dense, rank-deficient map."""
    rng = np.random.default_rng(2)
    B, a = rng.normal(size=(9, 6)) @ rng.normal(size=(6, 10)), rng.normal(size=(10, 2))
    x = cp.Variable(a.shape)
    problem = pk.Problem(pk.smooth.SquaredDistance(a), pk.prox.RowL2(), operator=B, lam=0.2)
    return problem, cp.sum_squares(x - a) / 2 + 0.2 * cp.sum(cp.norm(B @ x, 2, axis=1))


def isotropic_variation():
    """A group for each pixel, holding the differences that end there."""
    a, B, x = np.random.default_rng(3).normal(size=36), incidence(GRID, 36), cp.Variable(36)
    lengths = [cp.norm(B[GRID[:, 0] == pixel] @ x) for pixel in np.unique(GRID[:, 0])]
    penalty, operator = pk.prox.GroupL2(GRID[:, 0]), pk.linops.GraphIncidence(GRID, 36)
    problem = pk.Problem(pk.smooth.SquaredDistance(a), penalty, operator=operator, lam=0.8)
    return problem, cp.sum_squares(x - a) / 2 + 0.8 * cp.sum(lengths)


PAIRS = np.transpose(np.triu_indices(12, 1))
GRID = grid_edges(6, 6)
MODELS = {
    "clustering l2": lambda: clustering(2),
    "clustering l1": lambda: clustering(1),
    "clustering linf": lambda: clustering(np.inf),
    "fused lasso, tall": lambda: regression(differences(24), 40, 3.0, pk.linops.Difference(24)),
    "sparse fused lasso, wide": lambda: regression(np.r_[differences(24), 0.3 * np.eye(24)], 16, 2.0),
    "graph-fused lasso": lambda: regression(incidence(GRID, 36), 60, 4.0, pk.linops.GraphIncidence(GRID, 36)),
    "trend filter 2": lambda: regression(differences(30, 2), None, 1.0, pk.linops.Difference(30, order=2)),
    "trend filter 3": lambda: regression(differences(20, 3), None, 0.5, pk.linops.Difference(20, order=3)),
    "clustered lasso": lambda: regression(np.r_[incidence(PAIRS, 12), np.eye(12)], 30, 1.0),
    "total variation": lambda: regression(incidence(GRID, 36), None, 0.3),
    "isotropic variation": isotropic_variation,
    "dense map": isotropic_rows,
}


@functools.cache
def model(name):
    """The problem and its optimal value."""
    problem, objective = MODELS[name]()
    return problem, minimum(objective)
