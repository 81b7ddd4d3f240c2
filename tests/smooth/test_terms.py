"""Each smooth term, through ``solve``, against CVXPY."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from oracles import minimum
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

import proxkit as pk
from proxkit import smooth

rng = np.random.default_rng(0)
m, n = 24, 30
A, C = rng.standard_normal((m, n)), rng.standard_normal((7, n))
b, B, d = 3 * rng.standard_normal(m), rng.standard_normal((m, 3)), rng.standard_normal(7)
w = rng.random(m) * (np.arange(m) > 2)
signs, counts, classes = np.sign(b), rng.poisson(3, m), np.arange(m) % 3
Q, q = A.T @ A + np.eye(n), 3 * rng.standard_normal(n)
x, X = cp.Variable(n), cp.Variable((n, 3))
logistic = cp.logistic(-cp.multiply(signs, A @ x))
squares = cp.sum_squares(A @ x - b) / 2

# name: (the term for a design, the same in CVXPY)
TERMS = {
    "least squares": (lambda A: smooth.LeastSquares(A, b, weights=w), w @ (A @ x - b) ** 2 / 2),
    "many targets": (lambda A: smooth.LeastSquares(A, B), cp.sum_squares(A @ X - B) / 2),
    "logistic": (lambda A: smooth.Logistic(A, signs, weights=w), w @ logistic),
    "logistic 0/1": (lambda A: smooth.Logistic(A, signs > 0), cp.sum(logistic)),
    "huber": (lambda A: smooth.Huber(A, b, delta=0.7, weights=w), w @ cp.huber(A @ x - b, 0.7) / 2),
    "huber targets": (lambda A: smooth.Huber(A, B), cp.sum(cp.huber(A @ X - B)) / 2),
    "poisson": (
        lambda A: smooth.Poisson(A, counts, weights=w),
        w @ (cp.exp(A @ x) - cp.multiply(counts, A @ x)),
    ),
    "hinge": (
        lambda A: smooth.SquaredHinge(A, signs, weights=w),
        w @ cp.pos(1 - cp.multiply(signs, A @ x)) ** 2,
    ),
    "multinomial": (
        lambda A: smooth.Multinomial(A, np.array(list("abc"))[classes], weights=w),
        w @ (cp.log_sum_exp(A @ X, axis=1) - (A @ X)[np.arange(m), classes]),
    ),
    "log-sum-exp": (lambda A: 2 * smooth.LogSumExp(A, b), 2 * cp.log_sum_exp(A @ x + b)),
    "quadratic": (lambda A: smooth.Quadratic(Q, q, constant=2), cp.quad_form(x, Q) / 2 + q @ x + 2),
    "function": (
        lambda A: smooth.Function(lambda u: (u - b) @ (u - b) / 2, lambda u: u - b, lower_bound=0).compose(A),
        squares,
    ),
    "multiple": (lambda A: np.float64(3) * smooth.LeastSquares(A, b) / 6, squares / 2),
    "ridge": (
        lambda A: smooth.Logistic(A, signs) + 0.3 * smooth.SquaredDistance(q),
        cp.sum(logistic) + 0.15 * cp.sum_squares(x - q),
    ),
    "two designs": (
        lambda A: sum([smooth.LeastSquares(A, b), smooth.Huber(C, d)]),
        squares + cp.sum(cp.huber(C @ x - d)) / 2,
    ),
    "composed sum": (
        lambda A: (smooth.SquaredDistance(b) + smooth.Quadratic(np.eye(m))).compose(A),
        squares + cp.sum_squares(A @ x) / 2,
    ),
}


@pytest.mark.parametrize("name", TERMS)
def test_minimum_and_gap(name):
    make, expression = TERMS[name]
    best = minimum(expression + 0.8 * cp.sum(cp.abs(expression.variables()[0])))
    runs = [
        (A, "auto", None),
        (sparse.csr_array(A), "auto", "adaptive"),
        (aslinearoperator(A), "fista", None),
    ]
    for design, solver, sieve in runs:
        problem = pk.Problem(make(design), pk.prox.L1(), lam=0.8)
        result = pk.solve(problem, solver=solver, sieve=sieve, tol=1e-7)
        assert result.objective == pytest.approx(best, rel=1e-6)

    # Far from the optimum too, the dual bound behind the gap must lie below the minimum.
    for share in (0.0, 0.5, 0.99, 1.3):
        found = pk.certify(problem, share * result.x)
        assert found.gap is not None or name == "log-sum-exp"
        excess = found.objective - best
        assert found.gap is None or found.gap >= excess / (1 + abs(found.objective) + abs(best)) - 1e-9


@pytest.mark.parametrize("name", ["logistic", "huber", "hinge", "quadratic", "two designs", "ridge"])
def test_with_an_operator(name):
    make, expression = TERMS[name]
    operator = np.vstack([np.diff(np.eye(n), axis=0), np.eye(n)[:1]])
    result = pk.solve(pk.Problem(make(A), pk.prox.L1(), operator=operator, lam=2.0), tol=1e-7)
    assert result.objective == pytest.approx(minimum(expression + 2 * cp.norm1(operator @ x)), rel=1e-6)


@pytest.mark.parametrize("name", [name for name in TERMS if name != "function"])
def test_a_used_term_pickles(name):
    term = TERMS[name][0](A)
    point = pk.solve(pk.Problem(term, pk.prox.L1()), tol=1e-2).x
    assert pickle.loads(pickle.dumps(term))(point) == term(point)


def test_large_predictions_do_not_overflow():
    far = np.full(n, 1e4)
    with np.errstate(over="raise", invalid="raise"):
        assert smooth.Logistic(A, signs)(far) == pytest.approx(np.maximum(-signs * (A @ far), 0).sum())
        assert smooth.LogSumExp(A)(far) == pytest.approx((A @ far).max())
        assert smooth.Poisson(A, counts, weights=w)(far) == np.inf


def test_a_quadratic_knows_whether_it_is_convex():
    assert smooth.Quadratic(A.T @ A).convex
    assert not smooth.Quadratic(A.T @ A - 0.01 * np.eye(n)).convex


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: smooth.Logistic(A, classes), "y must hold the labels"),
        (lambda: smooth.Logistic(A, signs[1:]), "y has shape"),
        (lambda: smooth.Huber(A, b, delta=0), "delta"),
        (lambda: smooth.Huber(A, b, weights=w[1:]), "weights must have shape"),
        (lambda: smooth.Poisson(A, b), "y must not be negative"),
        (lambda: smooth.Multinomial(A, np.zeros(m)), "two classes"),
        (lambda: smooth.Multinomial(A, np.where(b > 0, np.nan, classes)), "y contains NaN"),
        (lambda: smooth.Quadratic(A), "square"),
        (lambda: smooth.Quadratic(np.triu(Q)), "symmetric"),
        (lambda: smooth.Quadratic(-Q, convex=True), "eigenvalue"),
        (lambda: smooth.Quadratic(sparse.eye_array(3000)), "pass convex="),
        (lambda: smooth.Function(np.sum, None), "gradient must be callable"),
        (lambda: smooth.Function(np.sum, np.sum).gradient(b), "gradient returned shape"),
        (lambda: -1 * smooth.SquaredDistance(b), "factor"),
        (lambda: smooth.SquaredDistance(b) + smooth.SquaredDistance(q), "one shape"),
        (lambda: smooth.SquaredDistance(b).compose(C), "operator has 7 rows"),
        (lambda: smooth.LeastSquares(A, b).compose(C), "operator has 7 rows"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
