import numpy as np
import pytest
import scipy.sparse as sp
import srsg_reference as reference
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits
from sklearn.utils.estimator_checks import parametrize_with_checks

import proxkit as pk
from proxkit.cluster import accuracy, subspace_preserving_error


@pytest.fixture(scope="module")
def digits():
    X, y = load_digits(n_class=5, return_X_y=True)
    return X[:300], y[:300], pk.SupportRegularizedGraph(5).fit(X[:300]), X[300:500], y[300:500]


def test_history_runs_from_the_l1_graph_to_the_codes_by_equation_3():
    X = load_digits().data[:60]
    model = pk.SupportRegularizedGraph(10, gamma=0.2, n_neighbors=4).fit(X)
    X = X / np.linalg.norm(X, axis=1, keepdims=True)
    ranks = cdist(X, X).argsort(axis=1).argsort(axis=1)
    S = 1.0 * ((ranks >= 1) & (ranks <= 4))
    start, Z = pk.self_expression(X, fit_weight=20).x.toarray(), model.representation_matrix_.toarray()
    history = model.objective_history_
    np.testing.assert_allclose(
        history[[0, -1]], [reference.objective(X, codes, S, 0.2) for codes in (start, Z)]
    )
    assert len(history) == model.n_iter_ + 1
    assert (np.diff(history) <= 1e-9).all() and history[-2] - history[-1] <= 1e-5 < history[-3] - history[-2]
    np.testing.assert_allclose(model.affinity_matrix_.toarray(), (abs(Z) + abs(Z.T)) / 2)


def test_it_removes_wrong_edges_and_assigns_new_points(digits):
    X, y, model, new, new_y = digits
    start = pk.self_expression(X, fit_weight=20, normalize=True).x
    assert (
        subspace_preserving_error(model.representation_matrix_, y) < subspace_preserving_error(start, y) / 3
    )
    assert accuracy(y, model.labels_) > 0.8
    assert accuracy(new_y, model.predict(new)) > 0.8


def test_row_order_storage_and_memory_do_not_change_the_codes(digits):
    X, _, model, *_ = digits
    order = np.random.default_rng(0).permutation(len(X))
    other = pk.SupportRegularizedGraph(5, working_memory=0.2, n_jobs=1).fit(sp.csr_array(X[order]))
    expected = model.representation_matrix_[order][:, order]
    np.testing.assert_allclose(other.representation_matrix_.toarray(), expected.toarray(), atol=1e-3)


def test_a_longer_step_prunes_more(digits):
    X, _, model, *_ = digits
    assert pk.SupportRegularizedGraph(5, step=0.002).fit(X).result_.x.nnz > 1.3 * model.result_.x.nnz


def test_zero_orthogonal_and_repeated_rows(digits):
    X = np.pad(digits[0][:50], ((0, 2), (0, 1)))
    X[-1, -1] = 1
    model = pk.SupportRegularizedGraph(5, n_neighbors=100).fit(np.vstack([X, X]))
    assert np.array_equal(model.labels_[:52], model.labels_[52:])
    assert len(set(model.labels_)) == 5
    assert model.representation_matrix_[[50, 51]].nnz == 0


def test_the_limit_on_sweeps_warns_and_progress_shows(digits, capsys, tmp_path):
    with pytest.warns(pk.ConvergenceWarning, match="limit"):
        model = pk.SupportRegularizedGraph(5, max_iter=1, verbose=True, checkpoint=tmp_path).fit(digits[0])
    assert not model.result_.converged
    assert "sweep" in capsys.readouterr().err
    assert any(tmp_path.iterdir())


@pytest.mark.parametrize(
    "name",
    ["gamma", "n_neighbors", "step", "fit_weight", "tol", "max_iter", "max_inner_iter", "working_memory"],
)
@pytest.mark.parametrize("value", [-1, np.nan, "a"])
def test_bad_parameters(name, value):
    with pytest.raises(ValueError, match=f"^{name} "):
        pk.SupportRegularizedGraph(2, **{name: value}).fit(np.eye(5))


@parametrize_with_checks([pk.SupportRegularizedGraph(2)])
def test_scikit_learn_conventions(estimator, check):
    check(estimator)
