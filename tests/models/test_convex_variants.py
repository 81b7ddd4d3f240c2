"""Convex clustering with missing entries, with feature selection, and of rows and columns at once."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import sparse
from scipy.cluster import hierarchy
from sklearn.base import clone
from sklearn.datasets import make_blobs

import proxkit as pk
from proxkit.cluster import accuracy, gaussian_weights

ROWS, COLUMNS = np.arange(18) % 3, np.arange(8) % 2
BOARD = np.array([[0, 4], [5, 1], [-3, -2]])[np.ix_(ROWS, COLUMNS)] + np.random.default_rng(0).normal(
    0, 0.4, (18, 8)
)
W, V = gaussian_weights(BOARD, n_neighbors=6), gaussian_weights(BOARD.T, n_neighbors=4)


def with_holes(X, share=0.15):
    return np.where(np.random.default_rng(1).random(X.shape) < share, np.nan, X)


def fusion(x, weights, norm=2):
    pairs = sparse.triu(weights, 1, format="coo")
    return pairs.data @ cp.norm(x[pairs.row] - x[pairs.col], norm, axis=1)


def optimum(X, penalty):
    x, seen = cp.Variable(X.shape), ~np.isnan(X)
    error = cp.sum_squares(cp.multiply(seen, x - np.nan_to_num(X))) / 2
    return cp.Problem(cp.Minimize(error + penalty(x))).solve(cp.CLARABEL), x.value


COSTS = np.linspace(0, 7, 8)
MODELS = {
    "rows": (lambda X: pk.convex_clustering_problem(X, W), lambda x: fusion(x, W)),
    "rows, l1": (lambda X: pk.convex_clustering_problem(X, W, norm=1), lambda x: fusion(x, W, 1)),
    "features": (
        lambda X: pk.sparse_convex_clustering_problem(X, W, COSTS),
        lambda x: fusion(x, W) + COSTS @ cp.norm(x, 2, axis=0),
    ),
    "both sides": (
        lambda X: pk.convex_biclustering_problem(X, W, V),
        lambda x: fusion(x, W) + fusion(x.T, V),
    ),
}


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.parametrize("X", [BOARD, with_holes(BOARD)], ids=["whole", "holes"])
def test_paths_match_cvxpy(name, X):
    (make, penalty), lams = MODELS[name], [0.1, 2, 300]
    right = [optimum(X, lambda x, lam=lam: lam * penalty(x)) for lam in lams]
    for options in ({"sieve": "enhanced"}, {"sieve": None}, {"sieve": "adaptive", "solver": "admm"}):
        for result, (value, x) in zip(pk.solve_path(make(X), lams, **options), right, strict=True):
            assert result.converged and result.objective == pytest.approx(value, rel=3e-6)
            np.testing.assert_allclose(result.x[~np.isnan(X)], x[~np.isnan(X)], atol=0.02)
            assert result.objective - value <= (result.gap + 1e-7) * (1 + 2 * value)


def test_the_sieve_leaves_one_unknown_for_each_square():
    problem = pk.convex_biclustering_problem(1e6 + 1e-3 * BOARD, W, V)
    last = pk.solve_path(problem, [2e-3, 2.2e-3])[1]
    assert last.converged and last.reduced_sizes == [6] and len(np.unique(last.x)) == 6


def test_missing_entries_are_clustered_and_filled_in():
    X, y = make_blobs(90, n_features=6, centers=3, random_state=0)
    holes = with_holes(X)
    model = pk.ConvexClustering(3).fit(holes)
    assert accuracy(y, model.labels_) == 1 and model.result_.converged and np.isnan(holes).any()
    assert abs(model.result_.x - X)[np.isnan(holes)].mean() < 1.2
    masked = np.ma.masked_array(np.nan_to_num(holes, nan=1e9), np.isnan(holes))
    assert np.array_equal(pk.ConvexClustering(3).fit_predict(masked), model.labels_)
    assert accuracy(y, hierarchy.fcluster(model.linkage_, 3, "maxclust")) == 1


def test_noise_features_are_dropped(tmp_path):
    X, y = make_blobs(60, centers=[[0, 0], [9, 0], [0, 9]], random_state=0)
    X = 50 + np.c_[X, np.random.default_rng(0).normal(size=(60, 6))]
    model = pickle.loads(pickle.dumps(pk.ConvexClustering(3, sparsity=0.4, checkpoint=tmp_path).fit(X)))
    assert accuracy(y, model.labels_) == 1 and model.selected_features_.tolist() == [True] * 2 + [False] * 6
    np.testing.assert_allclose(model.cluster_centers_[:, 2:], np.tile(X.mean(axis=0)[2:], (3, 1)))
    centred = X - X.mean(axis=0)
    costs = 0.4 * np.linalg.norm(centred, axis=0)
    value = optimum(
        centred, lambda x: model.lam_ * fusion(x, model.weights_) + costs @ cp.norm(x, 2, axis=0)
    )[0]
    assert model.result_.objective == pytest.approx(value, rel=3e-6)
    np.testing.assert_allclose(model.path_[0].x, 0.6 * centred, atol=1e-3)


@pytest.mark.parametrize("X", [BOARD, with_holes(BOARD, 0.05)], ids=["whole", "holes"])
@pytest.mark.parametrize("n_clusters", [3, None])
def test_the_checkerboard_is_found_and_drawn(X, n_clusters):
    model = clone(pk.ConvexBiclustering(n_clusters)).fit(X)
    assert accuracy(ROWS, model.row_labels_) == accuracy(COLUMNS, model.column_labels_) == 1
    ax = pk.plot.biclusters(X, model, smoothed=True, ax=Figure().subplots())
    image = ax.images[0].get_array()
    assert len(ax.lines) == 3 and np.array_equal(image, np.kron(image[::6, ::4], np.ones((6, 4))))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: pk.ConvexClustering(2).fit(np.r_[BOARD, [[np.nan] * 8]]), "row 18 of X is all NaN"),
        (lambda: pk.convex_clustering_problem(np.c_[BOARD, [np.nan] * 18], W), "column 8 of X is all NaN"),
        (lambda: pk.convex_clustering_problem(with_holes(BOARD) + np.inf, W), "X contains"),
        (lambda: pk.ConvexClustering(2, sparsity=1).fit(BOARD), "sparsity must be below 1"),
        (lambda: pk.ConvexClustering(2, sparsity=0.1, norm=1).fit(BOARD), "needs norm=2"),
        (lambda: pk.sparse_convex_clustering_problem(BOARD, W, [1, 2]), "feature_weights"),
        (lambda: pk.convex_biclustering_problem(BOARD, W, W), r"must have shape \(8, 8\)"),
        (lambda: pk.plot.biclusters(BOARD, pk.ConvexBiclustering()), "fitted"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_every_feature_may_be_dropped():
    result = pk.solve(pk.sparse_convex_clustering_problem(BOARD, W, 100.0), sieve="enhanced")
    assert result.converged and result.reduced_sizes == [0] and not result.x.any()
