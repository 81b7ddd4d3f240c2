"""Kernel, ridge and landmark codes, the doubly stochastic affinity, and the choice among models."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from scipy import sparse
from scipy.spatial.distance import cdist
from sklearn.datasets import load_digits, load_iris, make_circles

import proxkit as pk
from proxkit.cluster import accuracy, doubly_stochastic, kernel_features
from proxkit.cluster._selection import Selection, judge
from proxkit.datasets import make_subspaces

SSC = pk.SparseSubspaceClustering
X, y = make_subspaces(150, n_features=20, dim=4, noise=0.01, random_state=0)
FEW = X[:24]


def gaussian(A, B):
    return np.exp(-cdist(A, B, "sqeuclidean") / 8)


def oracle(K, i, penalty, fit_weight, allowed=None, affine=False):
    """The code of sample ``i`` and its objective, from the Gram matrix alone."""
    c, barred = cp.Variable(len(K)), np.arange(len(K)) == i
    barred |= False if allowed is None else ~np.isin(np.arange(len(K)), allowed)
    error = cp.quad_form(c, cp.psd_wrap(K)) - 2 * K[i] @ c + K[i, i]
    constraints = [c[barred] == 0] + [cp.sum(c) == 1] * affine
    value = cp.Problem(cp.Minimize(penalty(c) + fit_weight / 2 * error), constraints).solve(cp.CLARABEL)
    return c.value, value


@pytest.mark.parametrize(
    ("penalty", "written"),
    [
        ("l1", cp.norm1),
        ("ridge", lambda c: cp.sum_squares(c) / 2),
        (pk.prox.ElasticNet(weights=0.5), lambda c: cp.norm1(c) / 2 + cp.sum_squares(c) / 2),
    ],
)
def test_kernel_codes_match_cvxpy(penalty, written):
    K = gaussian(FEW, FEW)
    expected = oracle(K, 5, written, 20)[0]
    for data, kernel in ((FEW + 1e6, {"kernel": "rbf", "bandwidth": 2}), (K, {"kernel": "precomputed"})):
        result = pk.self_expression(data, penalty, fit_weight=20, tol=1e-9, **kernel)
        assert result.converged
        np.testing.assert_allclose(result.x.toarray()[5], expected, atol=1e-4)


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
def test_features_reproduce_the_gram_matrix(store):
    twins = np.r_[FEW, FEW[:3]]
    F = kernel_features(store(twins), bandwidth=2)
    assert F.shape == (27, 24)
    np.testing.assert_allclose(F @ F.T, gaussian(twins, twins), atol=1e-10)
    F = kernel_features(twins, gaussian, rank=9)
    assert F.shape[1] <= 9 <= np.isclose(F @ F.T, gaussian(twins, twins)).all(axis=1).sum()
    F, G = kernel_features(store(FEW * 1e-170)), kernel_features(FEW)
    np.testing.assert_allclose(F @ F.T, G @ G.T, atol=1e-8)


@pytest.mark.parametrize("affine", [False, True])
@pytest.mark.parametrize("n_landmarks", [None, 10])
@pytest.mark.parametrize("data", [FEW + 3, sparse.csr_array(np.tile(FEW[:14], 2))], ids=["tall", "wide"])
def test_ridge_codes_solve_their_normal_equations(data, affine, n_landmarks):
    options = {"fit_weight": 3, "ridge": 0.5, "affine": affine, "n_landmarks": n_landmarks}
    result, A = pk.self_expression(data, "ridge", **options), sparse.csr_array(data).toarray()
    C, total = result.x.toarray(), 0
    for i, row in enumerate(A):
        used = np.setdiff1d(np.arange(len(A)) if n_landmarks is None else result.landmarks, i)
        slope = 1.5 * C[i, used] - 3 * A[used] @ (row - C[i] @ A)
        np.testing.assert_allclose(slope, slope.mean() * affine, atol=1e-8)
        assert not np.delete(C[i], used).any() and (not affine or C[i].sum() == pytest.approx(1))
        total += 0.75 * C[i] @ C[i] + 1.5 * np.sum((row - C[i] @ A) ** 2)
    assert result.objective == pytest.approx(total) and result.converged and result.gap < 1e-12
    cut = pk.self_expression(data, "ridge", n_nonzero=3, **options)
    np.testing.assert_allclose(cut.x.toarray(), C * (abs(C) >= np.sort(abs(C))[:, [-3]]))
    assert "before each code was cut to 3 entries" in cut.certificate


@pytest.mark.parametrize("kernel", [{}, {"kernel": gaussian}])
def test_landmark_codes_are_optimal_over_the_landmarks_and_say_so(kernel, tmp_path):
    result = pk.self_expression(FEW, fit_weight=20, n_landmarks=12, checkpoint=tmp_path, tol=1e-9, **kernel)
    K = gaussian(FEW, FEW) if kernel else FEW @ FEW.T
    assert result.converged and "over 12 landmarks only" in repr(result)
    for i in (result.landmarks[1], np.setdiff1d(np.arange(24), result.landmarks)[1]):
        expected = oracle(K, i, cp.norm1, 20, result.landmarks)[0]
        np.testing.assert_allclose(result.x.toarray()[i], expected, atol=1e-4)
    assert "landmarks" not in pk.self_expression(FEW, n_landmarks=24).certificate


def test_landmarks_take_weighted_penalties_and_outliers():
    weights = np.random.default_rng(0).uniform(0.5, 2, 24)
    result = pk.self_expression(FEW, pk.prox.L1(weights=weights), fit_weight=9, n_landmarks=12)
    C = result.x.toarray()
    assert result.objective == pytest.approx(np.sum(abs(C) * weights) + 4.5 * np.sum((FEW - C @ FEW) ** 2))
    result = pk.self_expression(FEW, fit_weight=9, outlier_weight=0.5, n_landmarks=12)
    C, E = result.x.toarray(), result.outliers.toarray()
    assert result.objective == pytest.approx(
        abs(C).sum() + abs(E).sum() / 2 + 4.5 * np.sum((FEW - C @ FEW - E) ** 2)
    )


@pytest.mark.parametrize("eta", [0.05, 0.5, 5])
def test_the_doubly_stochastic_affinity_matches_cvxpy(eta):
    rng = np.random.default_rng(0)
    C = rng.normal(size=(25, 25)) * (rng.random((25, 25)) < 0.15)
    C[3], C[:, 7] = 0, 0
    K, A = abs(C) / np.maximum(abs(C).sum(axis=1, keepdims=True), 1e-300), cp.Variable(C.shape, nonneg=True)
    cp.Problem(cp.Minimize(cp.sum_squares(A - K / eta)), [A.sum(0) == 1, A.sum(1) == 1]).solve(cp.CLARABEL)
    found = doubly_stochastic(sparse.csr_array(C), eta, tol=1e-9).toarray()
    np.testing.assert_allclose(found, (A.value + A.value.T) / 2, atol=2e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"penalty": "ridge"},
        {"penalty": "auto"},
        {"penalty": "auto", "affine": True, "n_landmarks": 90},
        {"n_landmarks": 60},
        {"kernel": "poly"},
        {"doubly_stochastic": 0.2},
    ],
)
def test_each_variant_recovers_subspaces_and_places_new_points(options):
    model = pickle.loads(pickle.dumps(SSC(3, **options).fit(np.r_[X[:130], X[:2]])))
    assert accuracy(y, model.predict(X)) > 0.98 and model.result_.converged


def test_a_kernel_separates_circles_given_by_name_or_as_a_gram_matrix():
    points, truth = make_circles(260, factor=0.4, noise=0.03, random_state=0)
    model = SSC(2, kernel="rbf", bandwidth=0.3, normalize=False, keep_mass=1.0).fit(points[:200])
    assert accuracy(truth, model.predict(points)) == 1
    K = np.exp(-cdist(points, points[:200], "sqeuclidean") / 0.18)
    assert accuracy(truth, SSC(2, kernel="precomputed", keep_mass=1.0).fit(K[:200]).predict(K)) == 1


def test_auto_follows_the_data_and_explains_itself():
    noisy, truth = make_subspaces(300, n_features=30, n_subspaces=5, dim=6, noise=0.22, random_state=0)
    digits, classes = load_digits(return_X_y=True)
    for data, labels, name in (
        (X, y, "l1"),
        (noisy, truth, "ridge"),
        (digits[:500], classes[:500], "kernel ridge"),
    ):
        model, plain = (SSC(labels.max() + 1, penalty).fit(data) for penalty in ("auto", "l1"))
        assert model.selection_.chosen == name and f"Chose {name} codes" in str(model.selection_)
        assert accuracy(labels, model.labels_) >= accuracy(labels, plain.labels_) - 0.01
        assert plain.selection_ is None and (model.representation_matrix_ != model.result_.x).nnz == 0


def test_auto_refuses_chips_and_hubs():
    assert "refused, since a few hubs" in str(SSC(3, "auto").fit(load_iris().data).selection_)
    halves, chip = np.arange(60) < 30, np.arange(60) < 6
    graphs = {"halves": (halves, 0.05), "chip": (chip, 1e-4)}
    judged = [judge(name, (side[:, None] == side) + leak, side * 1) for name, (side, leak) in graphs.items()]
    assert judged[1].score > judged[0].score and Selection(judged).chosen == "halves"


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (FEW, {"kernel": "gauss"}, "kernel must be"),
        (FEW, {"kernel": "precomputed"}, "square Gram matrix"),
        (cdist(FEW, FEW), {"kernel": "precomputed"}, "positive semidefinite"),
        (FEW, {"kernel": lambda A, B: A}, "must return a Gram matrix"),
        (FEW, {"kernel": "rbf", "bandwidth": 0}, "bandwidth"),
        (FEW, {"bandwidth": 1}, "bandwidth applies only"),
        (FEW, {"kernel": "rbf", "outlier_weight": 1}, "outlier_weight"),
        (FEW, {"n_landmarks": 1}, "n_landmarks"),
        (FEW, {"penalty": "ridge", "n_nonzero": 0}, "n_nonzero"),
    ],
)
def test_bad_options_are_named(data, options, message):
    for run in (lambda: pk.self_expression(data, **options), lambda: SSC(2, **options).fit(data)):
        with pytest.raises(ValueError, match=message):
            run()


def test_landmark_codes_are_finished_exactly():
    rough, exact = (pk.self_expression(X, n_landmarks=count) for count in (50, None))
    finished = pk.self_expression(X, x0=rough)
    assert rough.objective > finished.objective == pytest.approx(exact.objective, rel=2e-6)
    assert finished.converged and "landmarks" not in finished.certificate
