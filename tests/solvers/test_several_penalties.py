"""Sums of penalties under every solver that takes them, against CVXPY."""

import cvxpy as cp
import numpy as np
import pytest
from oracles import minimum

import proxkit as pk

rng = np.random.default_rng(0)
n = 16
A, b = rng.standard_normal((12, n)), 3 * rng.standard_normal(12)
D = np.diff(np.eye(n), axis=0)
x = cp.Variable(n)
squares = cp.sum_squares(A @ x - b) / 2


class Interval(pk.ProxOperator):
    convex = True

    def __call__(self, x):
        return 0.0 if x.min() >= -0.2 and x.max() <= 0.5 else np.inf

    def prox(self, x, step):
        return x.clip(-0.2, 0.5)


class Length(pk.ProxOperator):
    convex = True

    def __call__(self, x):
        return float(np.linalg.norm(x))

    def prox(self, x, step):
        return x * (1 - step / max(np.linalg.norm(x), step))


inside = [x >= -0.2, x <= 0.5]
# name: (penalties, their sum in CVXPY, constraints)
ON_X = {
    "two norms": ([pk.prox.L1(), Length()], cp.norm1(x) + cp.norm2(x), []),
    "constraint first": ([Interval(), pk.prox.L1()], cp.norm1(x), inside),
    "constraint last": ([Length(), Interval()], cp.norm2(x), inside),
    "two constraints": ([pk.prox.L1Affine(), Interval()], cp.norm1(x), [*inside, cp.sum(x) == 1]),
}
STACKED = ["auto", "admm", "primal_dual"]


@pytest.mark.parametrize("solver", [*STACKED, "davis_yin", "douglas_rachford"])
@pytest.mark.parametrize("name", ON_X)
def test_two_penalties_on_x(name, solver):
    penalties, expression, constraints = ON_X[name]
    result = pk.solve(pk.Problem(pk.smooth.LeastSquares(A, b), penalties, lam=2.0), solver=solver, tol=1e-8)
    assert result.objective == pytest.approx(minimum(squares + 2 * expression, constraints), rel=1e-6)
    assert np.allclose(A.T @ (A @ result.x - b) + result.dual[:n] + result.dual[n:], 0, atol=1e-5)
    if solver not in STACKED and constraints:
        assert Interval()(result.x) == 0


@pytest.mark.parametrize("solver", [*STACKED, "douglas_rachford"])
def test_three_penalties(solver):
    problem = pk.Problem(pk.smooth.LeastSquares(A, b), [pk.prox.L1(), Interval(), Length()])
    best = minimum(squares + cp.norm1(x) + cp.norm2(x), inside)
    assert pk.solve(problem, solver=solver, tol=1e-8).objective == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("solver", STACKED)
def test_stacked_maps_along_a_path(solver):
    penalties = [pk.prox.L1(weights=0.5), pk.prox.L1()]
    problem = pk.Problem(pk.smooth.LeastSquares(A, b), penalties, operator=[None, D])
    for result in pk.solve_path(problem, [0.3, 3.0, 1.0], solver=solver, tol=1e-8):
        best = minimum(squares + result.lam * (cp.norm1(x) / 2 + cp.norm1(D @ x)))
        assert result.objective == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("solver", [*STACKED, "davis_yin", "douglas_rachford"])
def test_the_gap_follows_from_x_and_dual_alone(solver):
    a = rng.standard_normal((n, 2))
    problem = pk.Problem(pk.smooth.SquaredDistance(a), [pk.prox.L1(), pk.prox.L1(weights=0.5)], lam=0.4)
    result = pk.solve(problem, solver=solver)
    first, second = np.split(result.dual, 2)
    assert np.abs(first).max() <= 0.4 + 1e-12 and np.abs(second).max() <= 0.2 + 1e-12
    primal = ((result.x - a) ** 2).sum() / 2 + 0.6 * np.abs(result.x).sum()
    dual = (a * (first + second)).sum() - ((first + second) ** 2).sum() / 2
    assert result.gap == pytest.approx((primal - dual) / (1 + primal + dual), abs=1e-12)


@pytest.mark.parametrize("solver", ["auto", "davis_yin", "primal_dual"])
def test_a_term_without_a_lipschitz_constant(solver):
    counts = np.arange(12) % 5
    problem = pk.Problem(pk.smooth.Poisson(A, counts), [pk.prox.L1(), Interval()])
    best = minimum(cp.sum(cp.exp(A @ x)) - counts @ A @ x + cp.norm1(x), inside)
    assert pk.solve(problem, solver=solver, tol=1e-8).objective == pytest.approx(best, rel=1e-6)


def test_auto_needs_only_a_gradient_and_proxes():
    counts = np.arange(12) % 5
    loss = pk.smooth.Function(lambda u: np.exp(u).sum() - counts @ u, lambda u: np.exp(u) - counts)
    problem = pk.Problem(loss.compose(A), [Length(), pk.prox.L1(), Interval()], operator=[None, D, None])
    best = minimum(cp.sum(cp.exp(A @ x)) - counts @ A @ x + cp.norm2(x) + cp.norm1(D @ x), inside)
    assert pk.solve(problem, tol=1e-8).objective == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("solver", ["davis_yin", "douglas_rachford"])
@pytest.mark.parametrize("unit", [1e-6, 1e6])
def test_units_do_not_matter(solver, unit):
    problem = pk.Problem(pk.smooth.LeastSquares(unit * A, b), [pk.prox.L1(), Length()], lam=unit)
    best = minimum(squares + cp.norm1(x) + cp.norm2(x))
    assert pk.solve(problem, solver=solver, max_iter=3000).objective == pytest.approx(best, rel=1e-5)


def test_constraints_that_do_not_meet_never_converge():
    problem = pk.Problem(pk.smooth.SquaredDistance([1.0]), [pk.prox.L1Affine(), Interval()])
    for solver in ("auto", "davis_yin", "douglas_rachford"):
        with pytest.warns(pk.ConvergenceWarning):
            assert not pk.solve(problem, solver=solver, max_iter=300).converged


def test_bad_input():
    f, g = pk.smooth.LeastSquares(A, b), pk.prox.L1()
    for penalties, operator, message in [
        ([], None, "nonempty list"),
        ([g, "l1"], None, "penalty must be"),
        ([g, g], D, "a map or None for each"),
        ([g, g], [D, D.T], "as many columns"),
    ]:
        with pytest.raises(ValueError, match=message):
            pk.Problem(f, penalties, operator=operator)
    with pytest.raises(ValueError, match=r"DavisYin needs penalties that act on x.*ADMM"):
        pk.solve(pk.Problem(f, [g, g], operator=[None, D]), solver="davis_yin")
