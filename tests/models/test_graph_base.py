import pickle
import threading
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from sklearn.base import clone
from sklearn.pipeline import make_pipeline

import proxkit as pk
from proxkit.cluster import accuracy, as_samples, neighbor_graph
from proxkit.cluster._distinct import fingerprints
from proxkit.models._base import GraphClustering


class Neighbors(GraphClustering):
    def __init__(self, n_clusters=3, affine=False, random_state=None):
        self.n_clusters, self.affine, self.random_state = n_clusters, affine, random_state

    def _codes(self, points):
        return neighbor_graph(points, 6)

    def _unit_rows(self):
        return not self.affine

    def _affine(self):
        return self.affine


def blobs(seed=0, n=90):
    y = np.arange(n) % 3
    return np.rint(100 * np.eye(8)[y] + 8 * np.random.default_rng(seed).normal(size=(n, 8))), y


@pytest.mark.parametrize("affine", [False, True])
@pytest.mark.parametrize(
    "store",
    [np.asfortranarray, np.int16, np.float32, sp.coo_matrix, sp.csr_array, pd.DataFrame, np.ndarray.tolist],
)
def test_every_storage_fits_and_predicts(store, affine):
    (X, y), (new, _) = blobs(), blobs(1)
    model = pickle.loads(pickle.dumps(Neighbors("auto", affine).fit(store(X))))
    assert model.n_clusters_ == 3
    assert accuracy(y, model.labels_) == 1
    for queries in (store(new), new, sp.csr_array(new)):
        assert np.array_equal(model.predict(queries), model.labels_)


def test_copies_share_a_code_and_do_not_choose_each_other():
    X, _ = blobs()
    once, twice = Neighbors().fit(X), Neighbors().fit(np.vstack([X, 3 * X]))
    assert np.array_equal(twice.labels_, np.tile(once.labels_, 2))
    C = once.representation_matrix_.toarray()
    assert np.array_equal(twice.representation_matrix_.toarray(), np.block([[C, 0 * C], [C, 0 * C]]))
    assert twice.affinity_matrix_.shape == (180, 180)


def test_fitted_rows_keep_their_labels():
    X = np.random.default_rng(0).normal(size=(60, 4))
    X[:2] = 0
    X.flags.writeable = False
    model = Neighbors(5).fit(X)
    assert np.array_equal(model.predict(X[::-1]), model.labels_[::-1])


def test_affine_clusters_tell_a_point_from_its_opposite():
    y = np.arange(120) % 2
    X = np.random.default_rng(0).normal(size=(120, 3)) + 10 * (2 * y[:, None] - 1)
    model = Neighbors(2, affine=True).fit(X[:60])
    assert np.array_equal(model.predict(X[60:]), model.labels_)


def test_a_mapped_array_is_not_loaded(tmp_path, monkeypatch):
    monkeypatch.setattr("proxkit.cluster._rows._BLOCK_ENTRIES", 1 << 14)
    X, y = blobs(n=300)
    np.save(tmp_path / "X.npy", np.tile(X, 500))
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    Neighbors().fit(mapped[:30])  # imports are not counted
    tracemalloc.start()
    labels = Neighbors().fit_predict(mapped)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert accuracy(y, labels) == 1
    assert peak < mapped.nbytes / 3


@pytest.mark.parametrize(
    ("X", "options", "message"),
    [
        (np.full((4, 2), np.inf), {}, "X contains infinity"),
        (np.ones(4), {}, "X is not valid"),
        (np.eye(4) * 1j, {}, "X is not valid"),
        (np.eye(4), {"n_clusters": 5}, "n_clusters"),
        (np.eye(4), {"n_clusters": "many"}, "n_clusters"),
        (np.ones((4, 2)), {}, "n_clusters=3 is more than the number of distinct rows"),
        (np.eye(4), {"random_state": "x"}, "random_state"),
    ],
)
def test_bad_input(X, options, message):
    with pytest.raises(ValueError, match=message):
        Neighbors(**options).fit(X)


@pytest.mark.parametrize("normalize", [False, True])
def test_fingerprints_tell_rows_apart_in_any_storage(normalize):
    rng = np.random.default_rng(0)
    X = rng.normal(size=(60, 64)) * (rng.random((60, 64)) < np.linspace(0, 0.2, 60)[:, None])  # has -0.0
    keys = fingerprints(X, normalize)
    assert np.array_equal(keys, fingerprints(sp.csr_array(X), normalize))
    assert np.array_equal(keys[:, None] == keys, (X[:, None] == X).all(axis=2))


@pytest.mark.parametrize("kind", [pk.SparseSubspaceClustering, pk.SupportRegularizedGraph])
def test_one_distinct_row_leaves_nothing_of_an_earlier_fit(kind):
    model = kind(1).fit(blobs(n=12)[0]).fit(np.ones((4, 3)))
    assert model.result_ is None and model.n_iter_ == 0 and len(getattr(model, "objective_history_", ())) == 0
    assert not model.labels_.any() and model.representation_matrix_.shape == (4, 4)


@pytest.mark.parametrize("store", [np.array, np.int16, sp.coo_matrix, pd.DataFrame, np.ndarray.tolist])
def test_samples_are_scaled_in_a_copy(store):
    X = np.array([[3.0, -4], [0, 0], [0, 2]])
    found = as_samples(given := store(X), normalize=True)
    np.testing.assert_allclose(sp.csr_array(found).toarray(), [[0.6, -0.8], [0, 0], [0, 1]])
    assert np.array_equal(sp.csr_array(as_samples(given)).toarray(), X)


@pytest.mark.parametrize("kind", [pk.SparseSubspaceClustering, pk.SupportRegularizedGraph])
def test_a_clone_shares_the_client_and_a_pickle_drops_it(kind):
    client = threading.Lock()  # like a client, it can be neither copied nor pickled
    model = kind(2, client=client)
    assert clone(make_pipeline(model))[0].client is client
    assert pickle.loads(pickle.dumps(model)).get_params() == kind(2).get_params()
    assert model.client is client
