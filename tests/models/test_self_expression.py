import functools

import cvxpy as cp
import numpy as np
import pytest
from oracles import minimum
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator
from sklearn.linear_model import orthogonal_mp
from user_parts import NonnegativeL1

import proxkit as pk
from proxkit.datasets import make_subspaces
from proxkit.solvers import OMP, PGD

X, _ = make_subspaces(24, n_features=8, n_subspaces=2, dim=3, noise=0.1, random_state=0)
WIDE, _ = make_subspaces(300, n_features=12, dim=3, noise=0.05, random_state=1)
# The cached Gram matrix, dense tiles and sparse tiles.
LAYOUTS = [(np.asarray, 1024), (np.asarray, 0.001), (sparse.csr_array, 1024), (sparse.csc_matrix, 0.001)]


class ShiftedSquare(pk.ProxOperator):
    """Not separable, tied to its length, and nonzero at zero."""

    convex = True
    centre = np.linspace(0, 1, 24)

    def __call__(self, x):
        return float((self.centre @ x - 1) ** 2 + x @ x) / 2

    def prox(self, x, step):
        a = self.centre
        return np.linalg.solve(step * np.outer(a, a) + (1 + step) * np.eye(24), x + step * a)


@functools.cache
def optimum(affine=False, ridge=0.0, outlier_weight=None, nonnegative=False):
    C, E = cp.Variable((24, 24)), cp.Variable(X.shape)
    cost = cp.sum(cp.abs(C)) + ridge / 2 * cp.sum_squares(C) + 5 / 2 * cp.sum_squares(X - C @ X - E)
    constraints = [cp.diag(C) == 0] + [cp.sum(C, axis=1) == 1] * affine + [C >= 0] * nonnegative
    if outlier_weight is None:
        return minimum(cost, [*constraints, E == 0])
    return minimum(cost + outlier_weight * cp.sum(cp.abs(E)), constraints)


def evaluate(result, data=X, fit_weight=5, ridge=0.0, outlier_weight=None):
    C = result.x.toarray()
    E = 0 * data if outlier_weight is None else result.outliers.toarray()
    assert not C.diagonal().any()
    fit = fit_weight / 2 * ((data - C @ data - E) ** 2).sum()
    return abs(C).sum() + ridge / 2 * (C**2).sum() + fit + (outlier_weight or 0) * abs(E).sum()


def assert_kkt(result, data, fit_weight, ridge, affine):
    C = result.x.toarray()
    slope = fit_weight * (data - C @ data) @ data.T - ridge * C
    if affine:
        slope -= (((slope - np.sign(C)) * (C != 0)).sum(1) / (C != 0).sum(1))[:, None]
        np.testing.assert_allclose(C.sum(1), 1)
    np.fill_diagonal(slope, 0)
    assert abs(slope).max() <= 1 + 1e-5
    np.testing.assert_allclose(slope[C != 0], np.sign(C[C != 0]), atol=1e-5)


@pytest.mark.parametrize("solver", ["auto", "pgd", "fista", "admm"])
@pytest.mark.parametrize("sieve", ["auto", pk.sieves.AdaptiveSieve(batch=6), None], ids=str)
@pytest.mark.parametrize("affine", [False, True])
@pytest.mark.parametrize(("ridge", "outlier_weight"), [(0.0, None), (0.3, None), (0.1, 0.6)])
def test_convex_variants_match_cvxpy(solver, sieve, affine, ridge, outlier_weight):
    options = {"ridge": ridge, "outlier_weight": outlier_weight}
    result = pk.self_expression(
        X, fit_weight=5, affine=affine, solver=solver, sieve=sieve, n_jobs=1, **options
    )
    assert result.converged and result.gap <= 1e-6 and result.x.format == "csr"
    assert result.objective == pytest.approx(evaluate(result, **options), rel=1e-10)
    assert result.objective == pytest.approx(optimum(affine, ridge, outlier_weight), rel=1e-6)
    assert not affine or np.allclose(result.x.sum(axis=1), 1)


@pytest.mark.parametrize(("convert", "memory"), LAYOUTS)
@pytest.mark.parametrize("affine", [False, True])
@pytest.mark.parametrize(("ridge", "fit_weight"), [(0.0, 20), (0.0, 1e5), (1.0, 20)])
def test_every_layout_meets_the_kkt_conditions(convert, memory, affine, ridge, fit_weight):
    options = {"fit_weight": fit_weight, "ridge": ridge, "affine": affine}
    result = pk.self_expression(
        convert(WIDE), working_memory=memory, tol=1e-7 if fit_weight > 20 else 1e-12, **options
    )
    assert "compiled" in result.method
    assert_kkt(result, WIDE, **options)


@pytest.mark.parametrize(("convert", "memory"), LAYOUTS)
def test_outliers_in_every_layout(convert, memory):
    result = pk.self_expression(
        convert(X), fit_weight=5, affine=True, ridge=0.1, outlier_weight=0.6, working_memory=memory
    )
    assert result.outliers.nnz > 0
    assert evaluate(result, ridge=0.1, outlier_weight=0.6) == pytest.approx(optimum(True, 0.1, 0.6), rel=1e-6)


@pytest.mark.parametrize("affine", [False, True])
@pytest.mark.parametrize("ridge", [0.0, 0.3])
@pytest.mark.parametrize("solver", ["active_set", "fista", "admm"])
def test_an_early_stop_warns_and_its_gap_is_a_bound(affine, ridge, solver):
    sieve = pk.sieves.AdaptiveSieve(batch=2)
    with pytest.warns(pk.ConvergenceWarning, match="max_iter"):
        result = pk.self_expression(
            X, fit_weight=5, affine=affine, ridge=ridge, solver=solver, sieve=sieve, max_iter=2
        )
    primal, best = evaluate(result, ridge=ridge), optimum(affine, ridge)
    assert not result.converged and len(result.unconverged) and result.n_iter == 2
    assert result.gap >= (primal - best) / (1 + primal + best) > 1e-4


@pytest.mark.parametrize("sieve", [None, "adaptive"])
@pytest.mark.parametrize(("affine", "ridge"), [(False, 0.0), (True, 0.3)])
def test_a_users_operator(sieve, affine, ridge):
    result = pk.self_expression(
        X, NonnegativeL1(), fit_weight=5, affine=affine, ridge=ridge, sieve=sieve, n_jobs=1
    )
    assert result.x.min() >= 0
    assert evaluate(result, ridge=ridge) == pytest.approx(optimum(affine, ridge, None, True), rel=1e-6)


def test_a_users_operator_that_couples_its_entries():
    C = cp.Variable((24, 24))
    cost = cp.sum_squares(C @ ShiftedSquare.centre - 1) + cp.sum_squares(C) + 0.1 * cp.sum_squares(X - C @ X)
    result = pk.self_expression(X, ShiftedSquare(), fit_weight=0.1, n_jobs=1)
    assert result.objective == pytest.approx(minimum(cost / 2, [cp.diag(C) == 0]), rel=1e-6)


def test_any_compiled_operator_runs_in_the_compiled_sieve():
    result = pk.self_expression(
        X, pk.prox.Simplex(), fit_weight=5, sieve=pk.sieves.AdaptiveSieve(batch=4), tol=1e-9
    )
    assert "compiled" in result.method
    assert evaluate(result) == pytest.approx(optimum(True, 0.0, None, True), rel=1e-7)


@pytest.mark.parametrize(("convert", "memory"), LAYOUTS)
@pytest.mark.parametrize("affine", [False, True])
def test_two_l0_steps_are_those_of_the_dense_method(convert, memory, affine):
    project, step = (
        (pk.prox.L0BallAffine if affine else pk.prox.L0Ball)(4),
        0.99 / np.linalg.norm(WIDE, 2) ** 2,
    )
    C = np.zeros((300, 300))
    for _ in range(2):
        moved = C + step * (WIDE - C @ WIDE) @ WIDE.T
        C = np.array([np.insert(project.prox(np.delete(row, i), 1), i, 0) for i, row in enumerate(moved)])
    options = {"solver": PGD(backtracking=False), "max_iter": 2, "working_memory": memory}
    with pytest.warns(pk.ConvergenceWarning, match="stationarity"):
        result = pk.self_expression(convert(WIDE), "l0", n_nonzero=4, affine=affine, **options)
    np.testing.assert_allclose(result.x.toarray(), C, atol=1e-12)


@pytest.mark.parametrize(
    ("solver", "sieve"), [("auto", "auto"), ("pgd", "auto"), ("fista", "auto"), ("auto", None)]
)
@pytest.mark.parametrize("affine", [False, True])
def test_l0_codes_are_least_squares_fits_on_their_supports(solver, sieve, affine):
    result = pk.self_expression(X, "l0", n_nonzero=2, affine=affine, solver=solver, sieve=sieve, tol=1e-8)
    assert result.gap is None and not result.convex
    for i, code in enumerate(result.x.toarray()):
        slope = (X @ (X[i] - code @ X))[code != 0]
        assert code[i] == 0 and len(slope) == 2 and (not affine or code.sum() == pytest.approx(1))
        np.testing.assert_allclose(slope, slope.mean() if affine else 0, atol=1e-5)


@pytest.mark.parametrize("sieve", ["auto", None])
def test_omp_matches_scikit_learn(sieve):
    unit = X / np.linalg.norm(X, axis=1, keepdims=True)
    C = pk.self_expression(X, "l0", n_nonzero=4, solver=OMP(), sieve=sieve, normalize=True).x.toarray()
    for i in range(24):
        expected = orthogonal_mp(np.delete(unit, i, 0).T, unit[i], n_nonzero_coefs=4)
        np.testing.assert_allclose(np.delete(C[i], i), expected, atol=1e-9)


def test_batch_with_separate_targets_matches_single_solves():
    targets = np.random.default_rng(2).standard_normal((5, 12))
    result = pk.batch.solve_batch(WIDE, pk.prox.L1(weights=2.0), targets=targets, fit_weight=3)
    for target, code in zip(targets, result.x.toarray(), strict=True):
        problem = pk.Problem(pk.smooth.LeastSquares(WIDE.T, target), pk.prox.L1(), lam=2 / 3)
        np.testing.assert_allclose(code, pk.solve(problem, solver="fista", tol=1e-12).x, atol=1e-5)
    operator = pk.batch.solve_batch(
        aslinearoperator(WIDE), pk.prox.L1(weights=2.0), targets=targets, fit_weight=3
    )
    assert operator.objective == pytest.approx(result.objective)


@pytest.mark.parametrize("scale", [1e-30, 1e-6, 1e6, 1e30])
@pytest.mark.parametrize("memory", [1024, 0.001])
@pytest.mark.parametrize("options", [{}, {"affine": True, "ridge": 0.1}, {"penalty": "l0", "n_nonzero": 3}])
def test_units_do_not_matter(scale, memory, options):
    scaled = pk.self_expression(scale * X, working_memory=memory, **options)
    np.testing.assert_allclose(scaled.x.toarray(), pk.self_expression(X, **options).x.toarray(), atol=1e-7)


@pytest.mark.parametrize("memory", [1024, 0.001])
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"affine": True},
        {"penalty": "l0", "n_nonzero": 3, "affine": True},
        {"penalty": "l0", "n_nonzero": 5},
    ],
)
@pytest.mark.parametrize(
    "data",
    [
        np.zeros((6, 3)),
        np.ones((200, 3)),
        np.eye(6),
        np.vstack([X, np.zeros((2, 8))]),
        np.repeat(X, 3, axis=0),
        np.random.default_rng(3).integers(0, 2, (300, 4)),
        make_subspaces(100, n_features=5, dim=2, random_state=0)[0],
    ],
)
def test_degenerate_data_converges(memory, options, data):
    result = pk.self_expression(data, working_memory=memory, **options)
    assert result.converged and np.isfinite(result.x.data).all() and not result.x.diagonal().any()
    assert "affine" not in options or np.allclose(result.x.sum(axis=1), 1)


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array])
def test_least_coherence_matches_its_definition(convert):
    data = np.random.default_rng(4).standard_normal((2500, 6))
    products = abs(data @ data.T)
    np.fill_diagonal(products, 0)
    assert pk.batch.least_coherence(convert(data)) == pytest.approx(products.max(1).min())
    padded = sparse.block_diag([data, [[3.0]], [[0.0]]]).toarray()
    assert pk.batch.least_coherence(convert(padded)) == pytest.approx(products.max(1).min())


def test_least_coherence_of_sorted_classes_matches_its_definition():
    random = np.random.default_rng(0)
    data = np.repeat(np.eye(8), 600, axis=0) + 0.05 * random.standard_normal((4800, 8))
    data /= np.linalg.norm(data, axis=1, keepdims=True)
    products = abs(data @ data.T)
    np.fill_diagonal(products, 0)
    assert pk.batch.least_coherence(data) == pytest.approx(products.max(1).min(), rel=1e-13)


def test_alpha_of_one_is_where_a_code_vanishes():
    assert np.diff(pk.self_expression(X, alpha=0.999).x.indptr).min() == 0
    assert np.diff(pk.self_expression(X, alpha=1.01).x.indptr).min() > 0


@pytest.mark.parametrize("dtype", [np.float32, np.float64, np.int16])
def test_a_read_only_memory_map_is_accepted(tmp_path, dtype):
    np.save(tmp_path / "X.npy", (100 * WIDE).astype(dtype))
    mapped = np.load(tmp_path / "X.npy", mmap_mode="r")
    assert (pk.self_expression(mapped).x != pk.self_expression(np.array(mapped, float)).x).nnz == 0


def test_the_result_does_not_depend_on_the_threads():
    assert (pk.self_expression(WIDE, n_jobs=1).x != pk.self_expression(WIDE, n_jobs=3).x).nnz == 0


def test_a_dense_iterate_that_cannot_fit_is_refused():
    points = sparse.eye_array(3, 3_000_000, format="csr")
    problem = pk.Problem(pk.smooth.LeastSquares(points, np.ones((3, 3_000_000))), pk.prox.L1())
    with pytest.raises(ValueError, match=r"GB.*solve_batch"):
        pk.solve(problem)


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (X * np.nan, {}, "X contains NaN"),
        (X * 1j, {}, "X must"),
        (X[0], {}, "X must"),
        (X[:1], {"affine": True}, "X needs"),
        (X * 1e200, {"fit_weight": 1}, "rescale"),
        (X, {"penalty": "l2"}, "penalty"),
        (X, {"penalty": "l0"}, "n_nonzero"),
        (X, {"penalty": "l0", "n_nonzero": 24}, "n_nonzero"),
        (X, {"penalty": "l0", "n_nonzero": 2, "affine": True, "solver": "omp"}, "OMP needs"),
        (X, {"solver": "omp"}, "OMP needs"),
        (X, {"alpha": 0}, "alpha"),
        (X, {"fit_weight": -1}, "fit_weight"),
        (X, {"ridge": -1}, "ridge"),
        (X, {"penalty": NonnegativeL1(), "ridge": -1}, "ridge"),
        (X, {"penalty": NonnegativeL1}, "ProxOperator instance"),
        (X, {"penalty": "l0", "n_nonzero": 2, "ridge": 1}, "ridge"),
        (X, {"penalty": "l0", "n_nonzero": 2.0}, "n_nonzero"),
        (X, {"alpha": "a"}, "alpha"),
        (X, {"n_jobs": 0}, "n_jobs"),
        (X, {"working_memory": 0}, "working_memory"),
    ],
)
def test_bad_input_is_named(data, options, message):
    with pytest.raises(ValueError, match=message):
        pk.self_expression(data, **options)


@pytest.mark.parametrize("affine", [False, True])
def test_skipped_tiles_hide_no_violator(affine):
    data, _ = make_subspaces(6000, n_features=10, dim=2, noise=0.02, offset=1.0, random_state=5)
    data[::500] *= 30
    targets = data[:60] + 0.3 * np.random.default_rng(6).standard_normal((60, 10))
    penalty = (pk.prox.L1Affine if affine else pk.prox.L1)()
    tiled = pk.batch.solve_batch(data, penalty, targets=targets, fit_weight=2, tol=1e-10)
    plain = pk.batch.solve_batch(sparse.csr_array(data), penalty, targets=targets, fit_weight=2, tol=1e-10)
    slope = 2 * (targets - tiled.x @ data) @ data.T
    assert (np.ptp(slope, axis=1).max() / 2 if affine else abs(slope).max()) <= 1 + 1e-7
    assert tiled.objective == pytest.approx(plain.objective, rel=1e-9)


@pytest.mark.parametrize("affine", [False, True])
def test_the_newton_start_needs_no_repair(affine):
    result = pk.self_expression(WIDE, fit_weight=1e3, ridge=0.5, affine=affine)
    exact = pk.self_expression(WIDE, fit_weight=1e3, ridge=0.5, affine=affine, solver="active_set", tol=1e-13)
    assert result.n_rounds == 0 < exact.n_rounds
    np.testing.assert_allclose(result.x.toarray(), exact.x.toarray(), atol=1e-6)
