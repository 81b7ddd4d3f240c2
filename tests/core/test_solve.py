import functools
import pickle

import cvxpy as cp
import numpy as np
import pytest
from oracles import minimum
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator
from user_parts import NonnegativeL1

import proxkit as pk
from proxkit.smooth import LeastSquares, SquaredDistance
from proxkit.solvers import ADMM, FISTA, PGD

rng = np.random.default_rng(0)
A = rng.standard_normal((30, 120))
b = A[:, :4] @ np.array([2, -1, 1.5, 1]) + 0.1 * rng.standard_normal(30)
LAM = 2.0
SOLVERS = [
    "auto",
    PGD(),
    PGD(backtracking=False),
    FISTA(),
    FISTA(backtracking=False, restart=False),
    ADMM(),
    ADMM(rho=10.0),
    ADMM(adapt="spectral"),
]


def lasso(design=A, target=b, lam=LAM, penalty=None):
    return pk.Problem(LeastSquares(design, target), penalty or pk.prox.L1(), lam=lam)


@functools.cache
def optimum(lam=LAM, constraint=None):
    x = cp.Variable(120)
    constraints = {None: [], "affine": [cp.sum(x) == 1], "nonnegative": [x >= 0]}[constraint]
    return minimum(cp.sum_squares(A @ x - b) / 2 + lam * cp.norm1(x), constraints)


class SoftPlus(pk.SmoothTerm):
    shape = (120,)

    def __call__(self, x):
        return np.logaddexp(0, -np.sign(b) * (A @ x)).sum()

    def gradient(self, x):
        return A.T @ (-np.sign(b) / (1 + np.exp(np.sign(b) * (A @ x))))


@pytest.mark.parametrize("solver", SOLVERS, ids=repr)
@pytest.mark.parametrize("sieve", [None, pk.sieves.AdaptiveSieve(batch=3)], ids=repr)
@pytest.mark.parametrize(
    ("penalty", "constraint"),
    [(pk.prox.L1(), None), (pk.prox.L1Affine(), "affine"), (NonnegativeL1(), "nonnegative")],
)
def test_matches_cvxpy(solver, sieve, penalty, constraint):
    result = pk.solve(lasso(penalty=penalty), solver=solver, sieve=sieve, tol=1e-8)
    assert result.converged and result.gap <= 1e-8
    assert result.objective == pytest.approx(optimum(constraint=constraint), rel=2e-8)
    assert sieve is None or max(result.reduced_sizes) < 60


def test_gap_follows_from_the_returned_point():
    with pytest.warns(pk.ConvergenceWarning, match="max_iter"):
        result = pk.solve(lasso(), solver="fista", sieve=None, max_iter=7)
    residual = A @ result.x - b
    theta = residual / max(1, abs(A.T @ residual).max() / LAM)
    primal = residual @ residual / 2 + LAM * abs(result.x).sum()
    dual = -theta @ theta / 2 - theta @ b
    assert (result.converged, result.n_iter, result.status) == (False, 7, "max_iter")
    assert result.gap == pytest.approx((primal - dual) / (1 + abs(primal) + abs(dual)))
    np.testing.assert_allclose(result.dual, -A.T @ theta)


@pytest.mark.parametrize("solver", ["auto", "fista", "admm"])
@pytest.mark.parametrize("penalty", [pk.prox.L1(), NonnegativeL1()])
@pytest.mark.parametrize(("a_scale", "b_scale"), [(1e-6, 1e-6), (1, 1e-8), (1e6, 1), (1e6, 1e6)])
def test_units_do_not_matter(solver, penalty, a_scale, b_scale):
    result = pk.solve(lasso(A * a_scale, b * b_scale, LAM * a_scale * b_scale, penalty), solver=solver)
    best = optimum(constraint=None if isinstance(penalty, pk.prox.L1) else "nonnegative")
    assert result.objective / b_scale**2 == pytest.approx(best, rel=2e-6)


@pytest.mark.parametrize("solver", ["auto", "fista", "admm"])
@pytest.mark.parametrize("sieve", [None, "adaptive"])
@pytest.mark.parametrize(
    "convert",
    [sparse.csr_matrix, sparse.coo_array, aslinearoperator, np.float32, lambda a: np.repeat(a, 2, 1)[:, ::2]],
)
def test_every_kind_of_design(solver, sieve, convert):
    result = pk.solve(lasso(convert(A)), solver=solver, sieve=sieve)
    assert result.objective == pytest.approx(optimum(), rel=2e-6)


@pytest.mark.parametrize("solver", ["auto", "fista", "admm"])
@pytest.mark.parametrize("sieve", [None, "adaptive"])
def test_matrix_variable(solver, sieve):
    result = pk.solve(lasso(target=np.c_[b, -b]), solver=solver, sieve=sieve)
    assert result.x.shape == (120, 2)
    assert result.objective == pytest.approx(2 * optimum(), rel=2e-6)


@pytest.mark.parametrize("sieve", [None, "adaptive"])
@pytest.mark.parametrize("solver", ["auto", "pgd"])
def test_user_smooth_term(solver, sieve):
    x = cp.Variable(120)
    best = minimum(cp.sum(cp.logistic(cp.multiply(-np.sign(b), A @ x))) + cp.norm1(x))
    result = pk.solve(pk.Problem(SoftPlus(), pk.prox.L1()), solver=solver, sieve=sieve, tol=1e-9)
    assert result.objective == pytest.approx(best, rel=1e-7)


@pytest.mark.parametrize("convert", [np.asarray, sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize("rows", [10, 30])
def test_admm_with_an_operator(convert, rows):
    B, x = np.diff(np.eye(20), axis=0), cp.Variable(20)
    design, target = A[:rows, :20], b[:rows]
    problem = pk.Problem(LeastSquares(design, target), pk.prox.L1(), operator=convert(B))
    result = pk.solve(problem, solver="admm", sieve=None, tol=1e-8)
    best = minimum(cp.sum_squares(design @ x - target) / 2 + cp.norm1(B @ x))
    assert result.objective == pytest.approx(best, rel=1e-7)
    np.testing.assert_allclose(design.T @ (design @ result.x - target), -B.T @ result.dual, atol=1e-2)


def test_constraint_on_an_image():
    B, x = np.diff(np.eye(30), axis=0), cp.Variable(30)
    result = pk.solve(pk.Problem(SquaredDistance(b), NonnegativeL1(), operator=B), tol=1e-9)
    best = minimum(cp.sum_squares(x - b) / 2 + cp.sum(B @ x), [B @ x >= 0])
    assert result.objective == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("solver", ["auto", "fista", "admm"])
def test_extreme_lams(solver):
    assert not pk.solve(lasso(lam=1e4), solver=solver).x.any()
    assert not pk.solve(lasso(target=0 * b), solver=solver).x.any()
    np.testing.assert_allclose(A @ pk.solve(lasso(lam=0), solver=solver, tol=1e-10).x, b, atol=1e-7)


def test_path_keeps_the_order_of_lams_and_starts_warm():
    lams = [2.0, 8.0, 1.9, 4.0]
    path = pk.solve_path(lasso(), lams, solver="pgd", sieve=None)
    assert [result.lam for result in path] == lams
    assert [result.objective for result in path] == pytest.approx([optimum(lam) for lam in lams], rel=2e-6)
    assert path[2].n_iter < pk.solve(lasso(lam=1.9), solver="pgd", sieve=None).n_iter
    assert pk.solve(lasso(), x0=path[0], solver="pgd", sieve=None).n_iter == 1


def test_backtracking_recovers_from_a_tiny_first_step():
    result = pk.solve(lasso(), solver=PGD(step=1e-9, backtracking=True), sieve=None, max_iter=2000)
    assert result.converged


def test_nonconvex_result_says_so():
    result = pk.solve(lasso(penalty=pk.prox.L0Ball(4)), tol=1e-9)
    support = result.x != 0
    assert result.gap is None and "stationarity" in result.certificate and support.sum() == 4
    np.testing.assert_allclose(result.x[support], np.linalg.lstsq(A[:, support], b)[0], atol=1e-6)


def test_callback_time_limit_and_divergence():
    seen = []
    with pytest.warns(pk.ConvergenceWarning, match="callback"):
        result = pk.solve(
            lasso(), solver="pgd", sieve=None, callback=lambda r: seen.append(r.n_iter) or r.n_iter == 3
        )
    assert seen == [1, 2, 3] == [record.n_iter for record in result.history]
    with pytest.warns(pk.ConvergenceWarning, match="time_limit"):
        assert not pk.solve(lasso(), solver="pgd", time_limit=0).converged
    with pytest.warns(pk.ConvergenceWarning, match="finite"), np.errstate(all="ignore"):
        assert pk.solve(lasso(), solver=PGD(step=1.0), sieve=None).status == "diverged"


def test_unreachable_tolerance_ends_with_a_warning():
    with pytest.warns(pk.ConvergenceWarning):
        result = pk.solve(
            lasso(penalty=NonnegativeL1()), solver="fista", sieve="adaptive", tol=1e-30, max_iter=5000
        )
    assert result.objective == pytest.approx(optimum(constraint="nonnegative"), rel=1e-8)


def test_progress_and_pickle(capsys):
    result = pk.solve(lasso(), solver="admm", verbose=True)
    assert "100%" in capsys.readouterr().err
    assert pickle.loads(pickle.dumps(result)).gap == result.gap


def test_unsuitable_solver_names_those_that_fit():
    with pytest.raises(ValueError, match=r"FISTA needs .* identity.*These fit: .*ADMM"):
        pk.solve(
            pk.Problem(SquaredDistance(b), pk.prox.L1(), operator=np.eye(30)), solver="fista", sieve=None
        )


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: lasso(A * np.nan), "A contains NaN"),
        (lambda: lasso(sparse.csr_array(A) * np.inf), "A contains infinity"),
        (lambda: lasso(target=b[1:]), "b has shape"),
        (lambda: lasso(lam=-1), "lam must"),
        (lambda: pk.Problem(SquaredDistance(b), pk.prox.L1(), operator=A), "operator has 120 columns"),
        (lambda: pk.Problem(SquaredDistance(b), pk.prox.L1), "penalty must"),
        (lambda: pk.solve(lasso(), solver="newton"), "solver must"),
        (lambda: pk.solve(lasso(), sieve="fine"), "sieve must"),
        (lambda: pk.solve(lasso(), x0=b), "x0 has shape"),
        (lambda: pk.solve(lasso(), max_iter=0), "max_iter must"),
        (lambda: pk.solve_path(lasso(), [1, -1]), "lams must"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("seed", range(8))
def test_a_sieve_finds_every_violator_under_a_coupling_constraint(seed):
    rng = np.random.default_rng(seed)
    design = rng.standard_normal((8, 24))
    problem = lasso(design, rng.standard_normal(8), 0.2, pk.prox.L1Affine(ridge=0.3))
    result = pk.solve(problem, solver="active_set", sieve=pk.sieves.AdaptiveSieve(batch=2), max_iter=300)
    assert result.n_rounds <= 24
    assert result.objective == pytest.approx(
        pk.solve(problem, solver="fista", sieve=None).objective, rel=2e-6
    )
