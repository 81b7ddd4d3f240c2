import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import sparse
from sklearn.base import clone
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import parametrize_with_checks

import proxkit as pk
from proxkit.cluster import accuracy, subspace_preserving_error
from proxkit.datasets import make_subspaces

X, y = make_subspaces(150, n_features=20, dim=4, noise=0.01, random_state=0)
SSC = pk.SparseSubspaceClustering


@pytest.mark.parametrize("affine", [False, True])
@pytest.mark.parametrize("ridge", [0.0, 0.2])
def test_built_by_hand_from_public_parts(affine, ridge):
    unit = X / np.linalg.norm(X, axis=1, keepdims=True)
    penalty = (pk.prox.L1Affine if affine else pk.prox.L1)(ridge=ridge, zero=np.arange(150))
    problem = pk.Problem(pk.smooth.LeastSquares(unit.T, unit.T), penalty, lam=1 / 5)
    C = pk.solve(problem, solver="active_set", sieve=None, tol=1e-10).x.T
    labels = pk.cluster.spectral_clustering(pk.cluster.affinity_from_codes(C), 3, random_state=0)
    model = SSC(3, fit_weight=5, affine=affine, ridge=ridge, keep_mass=1.0, tol=1e-10, random_state=0).fit(X)
    np.testing.assert_allclose(model.representation_matrix_.toarray(), C, atol=1e-6)
    assert accuracy(labels, model.labels_) == 1


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"affine": True},
        {"penalty": "l0", "n_nonzero": 4},
        {"penalty": "l0", "n_nonzero": 5, "affine": True},
        {"penalty": "l0", "n_nonzero": 4, "solver": "omp"},
        {"penalty": pk.prox.Simplex()},
    ],
)
def test_variants_recover_subspaces(options):
    model = SSC(3, random_state=0, **options).fit(X)
    assert accuracy(y, model.labels_) == 1 and model.result_.converged and "compiled" in model.result_.method
    assert subspace_preserving_error(model.representation_matrix_, y) < 0.05


def test_the_outlier_term_finds_corrupted_entries():
    data, truth = make_subspaces(90, n_features=60, dim=3, random_state=1)
    corrupted = np.random.default_rng(0).random(data.shape) < 0.01
    model = SSC(3, fit_weight=100, outlier_weight=0.6, normalize=False, random_state=0).fit(data + corrupted)
    assert accuracy(truth, model.labels_) == 1
    assert ((model.result_.outliers.toarray() > 0.5) == corrupted).mean() > 0.999


def test_parallel_affine_subspaces_need_the_constraint():
    t = np.random.default_rng(0).uniform(-3, 3, 80)
    data = np.column_stack([t, np.repeat([1.0, 2.0], 40)])
    errors = [
        subspace_preserving_error(pk.self_expression(data, affine=affine, alpha=500).x, data[:, 1])
        for affine in (True, False)
    ]
    assert errors[0] < 0.05 < 0.3 < errors[1]


def read_only(data):
    data = data.copy()
    data.flags.writeable = False
    return data


@pytest.mark.parametrize(
    "convert",
    [
        lambda a: np.round(1000 * a).astype(int),
        np.float32,
        read_only,
        lambda a: np.repeat(a, 2, axis=1)[:, ::2],
        sparse.csr_matrix,
        sparse.coo_array,
        pd.DataFrame,
        lambda a: a.tolist(),
    ],
)
def test_every_kind_of_array(convert):
    assert accuracy(y, SSC(3, random_state=0).fit_predict(convert(X))) == 1


def test_a_point_does_not_merely_choose_its_twin():
    model = SSC(3, random_state=0).fit(np.vstack([X, X]))
    assert accuracy(np.r_[y, y], model.labels_) == 1
    assert not model.representation_matrix_.diagonal(150).any()
    assert not model.representation_matrix_.diagonal(-150).any()


@pytest.mark.parametrize("extra", [np.zeros((2, 22)), np.eye(22)[-2:]])
def test_zero_and_orthogonal_points_harm_no_others(extra):
    labels = SSC(3, random_state=0).fit_predict(np.vstack([np.pad(X, ((0, 0), (0, 2))), extra]))
    assert accuracy(y, labels[:150]) == 1


def test_clone_pickle_pipeline_eigengap_and_new_points():
    pipeline = make_pipeline(FunctionTransformer(), clone(SSC(random_state=0))).fit(X[:120])
    restored = pickle.loads(pickle.dumps(pipeline))
    assert restored[-1].n_clusters_ == 3
    assert accuracy(y, restored.predict(X)) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"n_clusters": 151}, "n_clusters"),
        ({"n_clusters": 0}, "n_clusters"),
        ({"penalty": "l0", "n_nonzero": 150}, "n_nonzero"),
        ({"keep_mass": 0}, "keep_mass"),
    ],
)
def test_bad_parameters_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        SSC(**{"n_clusters": 3, **options}).fit(X)


@parametrize_with_checks([SSC(3)])
def test_scikit_learn_conventions(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    ("name", "use"),
    [
        ("affine", lambda X, **flag: pk.SparseSubspaceClustering(2, **flag).fit(X)),
        ("normalize", lambda X, **flag: pk.SparseSubspaceClustering(2, **flag).fit(X)),
        ("affine", pk.self_expression),
        ("normalize", pk.self_expression),
        ("rescale", pk.cluster.affinity_from_codes),
        ("connect", pk.cluster.gaussian_weights),
        ("convex", pk.smooth.Quadratic),
        ("backtracking", lambda X, **flag: pk.solvers.FISTA(**flag)),
    ],
)
def test_text_is_no_flag(name, use):
    with pytest.raises(ValueError, match=f"{name} must be True or False"):
        use(np.eye(4) + 1, **{name: "no"})
