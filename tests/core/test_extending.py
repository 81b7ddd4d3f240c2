"""Solvers, sieves, operators and terms that a researcher writes, from public names alone."""

import dataclasses
import itertools
import pickle

import cvxpy as cp
import numpy as np
import pytest
from oracles import minimum
from scipy import sparse
from user_parts import NonnegativeL1

import proxkit as pk
from proxkit.smooth import Function, LeastSquares

rng = np.random.default_rng(0)
A = rng.standard_normal((30, 120))
b = A[:, :4] @ np.array([2, -1, 1.5, 1]) + 0.1 * rng.standard_normal(30)
LASSO = pk.Problem(LeastSquares(A, b), pk.prox.L1(), lam=2.0)


def lasso_value(x, lam=2.0):
    return np.sum((A @ x - b) ** 2) / 2 + lam * np.abs(x).sum()


def lasso_minimum(lam=2.0):
    x = cp.Variable(120)
    return minimum(cp.sum_squares(A @ x - b) / 2 + lam * cp.norm1(x))


def on_rows(problem, keep):
    """The problem with all other rows at zero, and the matrix that puts them back."""
    embed = sparse.eye_array(problem.shape[0], format="csc")[:, keep]
    penalty = problem.penalty.restrict(keep, problem.shape)
    return pk.Problem(problem.smooth.compose(embed), penalty, lam=problem.lam), embed


class LorisVerhoeven(pk.Solver):
    """A primal-dual method for any B. It keeps its steps for the next point of a path."""

    def missing(self, problem):
        fits = problem.convex and problem.smooth.lipschitz is not None
        return None if fits else "a convex problem with a Lipschitz constant"

    def iterate(self, problem, start, tol):
        smooth, operator, steps = start.memory.get("loris", (None, None, None))
        if smooth is not problem.smooth or operator is not problem.operator:
            tau = 1 / problem.smooth.lipschitz
            steps = tau, 1 / (tau * (1 if problem.operator is None else problem.operator.norm**2))
        (tau, sigma), memory = steps, {"loris": (problem.smooth, problem.operator, steps)}
        x, z = start.x, np.zeros(problem.dual_shape) if start.dual is None else start.dual
        while True:
            forward = x - tau * problem.smooth.gradient(x)
            shifted = z / sigma + problem.apply(forward - tau * problem.adjoint(z))
            y = problem.prox(shifted, 1 / sigma)
            z = sigma * (shifted - y)
            x = y if problem.operator is None else forward - tau * problem.adjoint(z)
            yield pk.State(x, z, y, memory=memory)


class Growing(pk.Sieve):
    """Frees the five rows that a prox step moves most, and never drops one."""

    def iterate(self, problem: pk.Problem, start: pk.State, solve: pk.InnerSolve, tol: float):
        x, keep = start.x, np.flatnonzero(start.x.reshape(len(start.x), -1).any(axis=1))
        while True:
            move = np.abs(problem.prox(x - problem.smooth.gradient(x), 1.0) - x).reshape(len(x), -1).max(1)
            move[keep] = 0
            keep = np.union1d(keep, np.argsort(-move)[:5])
            reduced, embed = on_rows(problem, keep)
            small = solve(reduced, pk.State(x[keep]), tol / 10)
            x = embed @ small.x
            yield dataclasses.replace(small, x=x, dual=None, y=None, size=len(keep))


def test_a_new_solver_passes_the_verifier():
    assert pk.testing.check_solver(LorisVerhoeven()) is None


@pytest.mark.parametrize("sieve", [None, "adaptive", "enhanced"])
def test_a_new_solver_runs_a_path_under_an_operator(sieve):
    noisy, x = np.repeat([0.0, 2, 1], 10) + b / 10, cp.Variable(30)
    problem = pk.Problem(pk.smooth.SquaredDistance(noisy), pk.prox.L1(), operator=pk.linops.Difference(30))
    for result in pk.solve_path(problem, [0.3, 2.0], solver=LorisVerhoeven(), sieve=sieve):
        best = minimum(cp.sum_squares(x - noisy) / 2 + result.lam * cp.norm1(cp.diff(x)))
        assert result.objective == pytest.approx(best, rel=2e-6)


@pytest.mark.parametrize("solver", ["auto", "fista", LorisVerhoeven()], ids=repr)
def test_a_new_sieve_runs_a_path_around_any_solver(solver):
    for result in pk.solve_path(LASSO, [2.0, 8.0], solver=solver, sieve=Growing()):
        assert lasso_value(result.x, result.lam) == pytest.approx(lasso_minimum(result.lam), rel=2e-6)
        assert 0 < max(result.reduced_sizes) < 60


def test_new_parts_run_in_a_batch():
    options = {"targets": b[None], "fit_weight": 0.5, "solver": LorisVerhoeven(), "sieve": Growing()}
    result = pk.batch.solve_batch(A.T, pk.prox.L1(), **options)
    assert lasso_value(result.x.toarray()[0]) == pytest.approx(lasso_minimum(), rel=2e-6)


def test_the_certificate_of_a_reduced_problem_does_not_pass_for_the_full_one():
    class Stubborn(pk.Sieve):
        def iterate(self, problem, start, solve, tol):
            reduced, embed = on_rows(problem, np.arange(2))
            state = solve(reduced, pk.State(np.zeros(2)), tol)
            state.x = embed @ state.x
            yield state

    with pytest.warns(pk.ConvergenceWarning):
        result = pk.solve(LASSO, sieve=Stubborn())
    assert result.gap > 0.1 and result.dual.shape == (120,)


@pytest.mark.parametrize("sieve", [None, "adaptive"])
def test_the_states_of_another_problem_are_measured_on_this_one(sieve):
    class Overshooting(pk.Solver):
        def iterate(self, problem, start, tol):
            other = pk.Problem(LeastSquares(problem.smooth.split()[1], 2 * b), problem.penalty, lam=2.0)
            return pk.solvers.FISTA().iterate(other, start, tol)

    with pytest.warns(pk.ConvergenceWarning):
        result = pk.solve(LASSO, solver=Overshooting(), sieve=sieve, max_iter=300)
    assert result.objective == pytest.approx(lasso_value(result.x))


def test_a_sieve_that_never_calls_the_solver_ends():
    class Idle(pk.Sieve):
        def iterate(self, problem, start, solve, tol):
            return itertools.repeat(start)

    with pytest.warns(pk.ConvergenceWarning, match="max_iter"):
        assert len(pk.solve(LASSO, sieve=Idle(), max_iter=7).history) == 7


def test_certify_takes_any_array_and_names_a_wrong_one():
    found = pickle.loads(pickle.dumps(pk.certify(LASSO, [0] * 120)))
    assert found.objective == pytest.approx(b @ b / 2)
    with pytest.raises(ValueError, match=r"x has shape \(2,\)"):
        pk.certify(LASSO, np.zeros(2))
    mapped = pk.Problem(LASSO.smooth, pk.prox.L1(), operator=np.eye(3, 120))
    with pytest.raises(ValueError, match=r"dual has shape \(1,\)"):
        pk.certify(mapped, np.zeros(120), np.zeros(1))


class PositivePart(pk.prox.L1):
    """It inherits a kernel and an l1 form, and neither describes it."""

    __call__, prox = NonnegativeL1.__call__, NonnegativeL1.prox

    def conjugate(self, z):
        return None


def test_a_subclass_with_its_own_prox_is_not_solved_as_its_parent():
    x = cp.Variable(120)
    best = minimum(cp.sum_squares(A @ x - b) / 2 + 2 * cp.sum(x), [x >= 0])
    single = pk.solve(pk.Problem(LASSO.smooth, PositivePart(), lam=2.0), tol=1e-8).x
    batch = pk.batch.solve_batch(A.T, PositivePart(), targets=b[None], fit_weight=0.5, tol=1e-8).x
    for found in (single, batch.toarray()[0]):
        assert found.min() == 0 and lasso_value(found) == pytest.approx(best, rel=1e-6)
    codes = pk.self_expression(A[:, :5], PositivePart(), fit_weight=2.0).x
    assert codes.min() == 0 and not codes.diagonal().any()


def test_a_subclass_that_keeps_the_prox_stays_compiled():
    class Renamed(pk.prox.L1):
        pass

    assert "compiled" in pk.self_expression(A, Renamed()).method


@pytest.mark.parametrize("solver", ["fista", "admm"])
@pytest.mark.parametrize("form", ["sum", "multiple"])
def test_a_term_without_a_shape_is_sieved_on_a_matrix(form, solver):
    B, x = np.c_[b, b[::-1]], cp.Variable((120, 2))
    ridge = Function(lambda x: np.sum(x**2) / 2, lambda x: x, lipschitz=1.0)
    fit = Function(lambda x: np.sum((A @ x - B) ** 2) / 2, lambda x: A.T @ (A @ x - B), lipschitz=300.0)
    smooth = LeastSquares(A, B) + 2 * ridge if form == "sum" else 2 * (fit / 2 + ridge)
    problem = pk.Problem(smooth, pk.prox.RowL2(), lam=20.0, shape=(120, 2))
    best = minimum(cp.sum_squares(A @ x - B) / 2 + cp.sum_squares(x) + 20 * cp.sum(cp.norm(x, axis=1)))
    assert pk.solve(problem, solver=solver, sieve="adaptive").objective == pytest.approx(best, rel=2e-6)
    assert ridge.shape is None


def test_an_operator_shows_all_its_parameters():
    assert repr(pk.prox.L1(weights=2, zero=1)) == "L1(weights=2.0, ridge=0.0, zero=1)"


@pytest.mark.parametrize("parent", [pk.solvers.FISTA, pk.solvers.ActiveSet])
def test_a_solver_with_a_built_in_name_runs_its_own_code(parent):
    calls = []

    def iterate(self, *arguments):
        calls.append(self)
        return parent.iterate(self, *arguments)

    solver = type(parent.__name__, (parent,), {"iterate": iterate})()
    X = np.random.default_rng(0).standard_normal((8, 4))
    assert pk.self_expression(X, solver=solver).converged and calls
