"""Convex clustering counts real clusters only, and attaches the strays."""

import numpy as np
import pytest
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from scipy import sparse
from sklearn.cluster import AgglomerativeClustering
from sklearn.datasets import load_breast_cancer, load_iris, load_wine, make_blobs
from sklearn.metrics import adjusted_rand_score
from sklearn.preprocessing import scale

import proxkit as pk
from proxkit.cluster import accuracy, fused_labels
from proxkit.cluster._strays import Strays

WINE = scale(load_wine().data)
CORNERS = [[0, 0], [8, 0], [0, 8]]


@pytest.mark.parametrize("load", [load_iris, load_wine, load_breast_cancer])
def test_real_data_is_clustered_at_least_as_well_as_by_ward(load):
    X, y = load(return_X_y=True)
    X, k = scale(X), y.max() + 1
    model = pk.ConvexClustering(k).fit(X)
    ward = AgglomerativeClustering(k).fit_predict(X)
    assert adjusted_rand_score(y, model.labels_) >= adjusted_rand_score(y, ward)
    assert model.n_clusters_ == k and model.result_.converged and model.strays_.any()
    fused = ~model.strays_
    np.testing.assert_allclose(model.cluster_centers_[model.labels_[fused]], model.result_.x[fused])
    again = pk.ConvexClustering(lam=model.lam_, min_cluster_size=model.min_cluster_size_).fit(X)
    assert accuracy(model.labels_, again.labels_) > 0.99


@pytest.mark.parametrize("options", [{"n_clusters": 3, "min_cluster_size": 1}, {"lam": 4.0}])
def test_size_one_and_a_given_lam_keep_every_group(options):
    model = pk.ConvexClustering(**options).fit(WINE)
    problem = pk.convex_clustering_problem(WINE, model.weights_)
    assert np.array_equal(model.labels_, fused_labels(problem, model.result_))
    assert np.bincount(model.labels_).min() <= 2 and not model.strays_.any()


@pytest.mark.parametrize("n_clusters", [4, None])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_a_far_point_is_a_cluster_unless_a_size_is_given(n_clusters, unit):
    X, y = make_blobs(150, centers=CORNERS, random_state=0)
    X, y = unit * np.r_[X, [[-25, -20]]], np.r_[y, 3]
    assert accuracy(y, pk.ConvexClustering(n_clusters).fit_predict(X)) == 1
    strict = pk.ConvexClustering(3, min_cluster_size=5).fit(X)
    assert accuracy(np.r_[y[:-1], 0], strict.labels_) == 1


def test_a_small_cluster_that_is_well_apart_counts():
    X, y = make_blobs([400, 200, 12], centers=[[0, 0], [8, 0], [0, 10]], random_state=0)
    assert accuracy(y, pk.ConvexClustering(3).fit_predict(X)) == 1


def test_without_a_count_the_lasting_clusters_are_found():
    assert adjusted_rand_score(load_wine().target, pk.ConvexClustering().fit_predict(WINE)) > 0.8


def test_a_size_that_cannot_be_had():
    X = make_blobs([60, 10], centers=CORNERS[:2], cluster_std=0.1, n_features=2, random_state=0)[0]
    with pytest.warns(UserWarning, match="the nearest is 1"):
        pk.ConvexClustering(2, min_cluster_size=35).fit(X)
    for size in (0, 36, 2.5, "large"):
        with pytest.raises(ValueError, match="min_cluster_size"):
            pk.ConvexClustering(2, min_cluster_size=size).fit(X)


def test_strays_follow_the_random_walk_or_else_the_nearest_point():
    rng = np.random.default_rng(0)
    X, W = rng.normal(size=(21, 2)), np.triu(rng.random((20, 20)) ** 6, 1)
    W += W.T
    odds = np.linalg.solve((np.diag(W.sum(axis=1)) - W)[4:, 4:], W[4:, :4])
    labels = Strays(X, sparse.block_diag([W, [[0]]])).attach(np.arange(21), np.arange(21) < 4)
    assert np.array_equal(labels[4:20], odds.argmax(axis=1))
    assert labels[20] == labels[np.linalg.norm(X[:20] - X[20], axis=1).argmin()]


def test_the_dendrogram_shows_the_cut_and_the_clusters():
    model = pk.ConvexClustering(3).fit(WINE)
    ax = pk.plot.dendrogram(model, max_leaves=200, ax=Figure().subplots())
    assert list(ax.lines[0].get_ydata()) == [model.lam_] * 2
    leaves = {int(tick.get_text()): to_hex(tick.get_color()) for tick in ax.get_xticklabels()}
    assert sorted(leaves) == np.flatnonzero(~model.strays_).tolist()
    assert accuracy(model.labels_[list(leaves)], list(leaves.values())) == 1
