import numpy as np
import pytest
import scipy.sparse as sp

from proxkit.cluster import accuracy, estimate_n_clusters, spectral_clustering
from proxkit.cluster._eigen import lowest_eigenpairs


def random_block(n, rng, degree=6):
    rows = np.repeat(np.arange(n), degree)
    W = sp.csr_array((rng.uniform(0.5, 1, len(rows)), (rows, rng.integers(n, size=len(rows)))), shape=(n, n))
    return W + W.T + chain(n) if n > 1 else sp.csr_array((1, 1))


def chain(n):
    return sp.diags_array([np.ones(n - 1)] * 2, offsets=[-1, 1], shape=(n, n)).tocsr()


def blocks(sizes, rng, links=(), weight=0.01):
    W = sp.block_diag([random_block(n, rng) for n in sizes], format="lil")
    starts = np.cumsum([0, *sizes])
    for a, b in links:
        W[starts[a], starts[b]] = W[starts[b], starts[a]] = weight
    return sp.csr_array(W), np.repeat(np.arange(len(sizes)), sizes)


@pytest.mark.parametrize("sizes", [[40] * 8, [600, 6, 5], [2, 2, 2], [1, 1, 1], [4, 4, 1], [90, 3, 1]])
def test_exactly_k_components_are_the_clusters(sizes):
    W, y = blocks(sizes, np.random.default_rng(0))
    order = np.random.default_rng(1).permutation(len(y))
    assert accuracy(y[order], spectral_clustering(W[order][:, order], len(sizes))) == 1


@pytest.mark.parametrize("weight", [1e-14, 0.5])
def test_nearly_repeated_eigenvalues_are_all_found(weight):
    W, y = blocks([150] * 7, np.random.default_rng(0), [(i, i + 1) for i in range(5)], weight)
    assert accuracy(y, spectral_clustering(W, 7)) == 1
    assert estimate_n_clusters(W) == 7


def test_strays_use_up_no_cluster_and_follow_the_data():
    rng = np.random.default_rng(0)
    W, piece = blocks([80, 80, 80, 1, 1, 2, 3], rng, [(0, 1)])
    y = np.array([0, 1, 2, 2, 0, 1, 2])[piece]
    X = np.einsum("nd,ndp->np", rng.normal(size=(len(y), 3)), rng.normal(size=(3, 3, 20))[y])
    for data in (X, sp.csr_array(X), X * 1e200):
        assert accuracy(y, spectral_clustering(W, 3, X=data)) == 1
    assert accuracy(y[:240], spectral_clustering(W, 3)[:240]) == 1
    assert estimate_n_clusters(W) == 3


@pytest.mark.parametrize("size", [3, 30])
def test_surplus_components_merge_by_subspace_not_by_distance(size):
    rng = np.random.default_rng(0)
    W, piece = blocks([size] * (360 // size), rng)
    y = piece % 3
    centers = rng.normal(size=(piece.max() + 1, 3))  # each piece is a narrow cone in its subspace
    X = np.einsum(
        "nd,ndp->np", centers[piece] + 0.2 * rng.normal(size=(360, 3)), rng.normal(size=(3, 3, 12))[y]
    )
    labels = spectral_clustering(W, 3, X=X, random_state=1)
    assert accuracy(y, labels) == 1
    assert np.array_equal(labels, spectral_clustering(W, 3, X=X, random_state=2))


def test_every_request_gets_that_many_clusters():
    rng = np.random.default_rng(0)
    for _ in range(40):
        W, y = blocks(rng.choice([1, 1, 2, 3, 12], size=rng.integers(1, 7)).tolist(), rng)
        k = int(rng.integers(1, len(y) + 1))
        X = rng.normal(size=(len(y), 3)) if rng.random() < 0.5 else None
        assert set(spectral_clustering(W, k, X=X)) == set(range(k))


@pytest.mark.parametrize("graph", ["random", "chain", "grid"])
def test_eigenvalues_match_a_dense_solver(graph):
    W = {
        "random": random_block(700, np.random.default_rng(0)),
        "chain": chain(700),
        "grid": sp.kronsum(chain(26), chain(26)),
    }[graph].toarray()
    W /= np.sqrt(np.outer(W.sum(axis=1), W.sum(axis=1)))
    values, V = lowest_eigenpairs(sp.csr_array(W), np.arange(len(W)), 6)
    np.testing.assert_allclose(values, np.linalg.eigvalsh(np.eye(len(W)) - W)[:6], rtol=1e-4, atol=1e-10)
    np.testing.assert_allclose(V - W @ V, V * values, atol=1e-4)


def test_large_graph_in_single_precision():
    rng = np.random.default_rng(0)
    y = np.repeat(np.arange(3), 18_000)
    rows = np.repeat(np.arange(len(y)), 4)
    columns = rng.integers(18_000, size=len(rows)) + 18_000 * ((y[rows] + (rng.random(len(rows)) < 1e-3)) % 3)
    W = sp.csr_array((np.ones(len(rows)), (rows, columns)), shape=(len(y),) * 2)
    assert accuracy(y, spectral_clustering(W + W.T, 3)) > 0.999


def test_stored_zeros_are_not_edges_and_the_input_is_unchanged():
    W, y = blocks([20, 20], np.random.default_rng(0), [(0, 1)], weight=7.0)
    W.data[W.data == 7.0] = 0
    before = W.data.copy()
    assert accuracy(y, spectral_clustering(W, 2)) == 1
    assert np.array_equal(W.data, before)


@pytest.mark.parametrize(
    ("affinity", "options", "message"),
    [
        (np.ones((2, 3)), {}, "affinity must be square"),
        (-np.ones((3, 3)), {}, "affinity has negative"),
        (np.triu(np.ones((3, 3))), {}, "affinity must be symmetric"),
        (np.full((3, 3), np.nan), {}, "affinity contains NaN"),
        (np.ones((3, 3)), {"n_clusters": 4}, "n_clusters"),
        (np.ones((3, 3)), {"n_clusters": 1.5}, "n_clusters"),
        (np.ones((3, 3)), {"X": np.ones((2, 2))}, "X has 2 rows"),
    ],
)
def test_bad_input(affinity, options, message):
    with pytest.raises(ValueError, match=message):
        spectral_clustering(affinity, **{"n_clusters": 2, **options})


def test_a_graph_without_a_good_cut_is_one_cluster():
    assert estimate_n_clusters(random_block(200, np.random.default_rng(0))) == 1
    assert estimate_n_clusters(np.zeros((4, 4))) == 1


@pytest.mark.parametrize("sizes", [[60, 60, 60], [200, 200, 8]])
def test_weighted_k_means_finds_clear_clusters_of_any_size(sizes):
    W, y = blocks(sizes, np.random.default_rng(0), [(0, 1), (1, 2)])
    assert accuracy(y, spectral_clustering(W, 3, weighted=True)) == 1


def test_a_stray_point_takes_no_cluster_from_a_good_cut_but_goes_before_a_bad_one():
    W, y = blocks([60, 60, 1], np.random.default_rng(0), [(0, 1)])
    assert accuracy(y[:120], spectral_clustering(W, 2)[:120]) == 1
    W, y = blocks([60, 60, 1, 1], np.random.default_rng(0), [(0, 1)])
    cliques = sp.csr_array(y[:, None] == y) + W
    assert accuracy(y, spectral_clustering(cliques, 4)) == 1


def test_a_chip_does_not_hide_the_clusters_and_weak_evidence_warns():
    W, _ = blocks([40] * 8 + [8], np.random.default_rng(0))
    noise = sp.block_diag([random_block(320, np.random.default_rng(1), degree=1), sp.csr_array((8, 8))])
    with pytest.warns(UserWarning, match="evidence for 9 clusters is weak"):
        assert estimate_n_clusters(W + 0.1 * noise) == 9
    with pytest.warns(UserWarning, match="components, and max_clusters"):
        assert estimate_n_clusters(W, max_clusters=4) == 4


def test_separate_chains_are_not_cut_up():
    assert estimate_n_clusters(sp.block_diag([chain(100)] * 3)) == 3
