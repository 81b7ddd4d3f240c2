from itertools import islice

import numpy as np
import pytest
from srsg_reference import algorithm_1

import proxkit as pk


def instance(seed, n=30, p=12):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(n, p))
    X /= np.linalg.norm(X, axis=1, keepdims=True)
    weights = rng.choice([-1.0, 0.0, 1.0, 3.0, 5.0], size=n, p=[0.05, 0.05, 0.3, 0.3, 0.3])
    start = 0.3 * rng.normal(size=n) * (rng.random(n) < 0.6)
    start[0] = 0
    problem = pk.Problem(2 * pk.smooth.LeastSquares(X.T, X[0]), pk.prox.L0(weights=weights, zero=0), lam=0.1)
    return X, weights, start, problem


def iterates(solver, problem, start, count):
    return np.array([state.x for state in islice(solver.iterate(problem, pk.State(start), 0.0), count)])


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("step", [0.003, 0.08])
def test_iterates_are_those_of_algorithm_1(seed, step):
    X, weights, start, problem = instance(seed)
    found = iterates(pk.solvers.FPGDSP(step=step), problem, start, 80)
    expected = algorithm_1(X, 0, weights, 0.1, step, start, 80)
    assert len({z.tobytes() for z in expected != 0}) > 1
    assert np.array_equal(found != 0, expected != 0)
    np.testing.assert_allclose(found, expected, atol=1e-11)


@pytest.mark.parametrize("seed", range(5))
def test_support_shrinks_under_the_theorems_step(seed):
    X, weights, start, problem = instance(seed)
    lipschitz = 2 * np.linalg.norm(X, 2) ** 2
    gradient_bound = np.sqrt(2 * lipschitz * problem.smooth(start))  # holds on the start's level set
    step = min(2 * 0.1 / gradient_bound**2, 1 / lipschitz)
    supports = (
        np.vstack([start, iterates(pk.solvers.FPGDSP(step=step), problem, start, 300)])[:, weights > 0] != 0
    )
    assert (supports[1:] <= supports[:-1]).all()
    assert supports[-1].sum() < supports[0].sum()


def test_it_needs_fewer_iterations_than_pgd_on_a_settled_support():
    rng = np.random.default_rng(0)
    A = rng.normal(size=(40, 6)) + 5 * rng.normal(size=(40, 1))
    truth = np.array([2.0, -2, 3, 0, 0, 0])
    problem = pk.Problem(pk.smooth.LeastSquares(A, A @ truth), pk.prox.L0(), lam=5.0)
    fast, plain = (
        iterates(solver, problem, 1.5 * truth, 100)[-1]
        for solver in (pk.solvers.FPGDSP(), pk.solvers.PGD(backtracking=False))
    )
    assert problem.smooth(fast) < problem.smooth(plain) / 100


@pytest.mark.parametrize("penalty", [pk.prox.L0(), pk.prox.L0Ball(3)])
def test_it_reaches_a_stationary_point_of_another_smooth_term(penalty):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(200, 10))
    y = np.sign(A[:, :3].sum(axis=1) + rng.normal(size=200))
    x = pk.solve(pk.Problem(pk.smooth.Logistic(A, y), penalty, lam=5.0), solver="fpgdsp", tol=1e-8).x
    assert np.array_equal(np.flatnonzero(x), [0, 1, 2])
    np.testing.assert_allclose(A[:, :3].T @ (y / (1 + np.exp(y * (A @ x)))), 0, atol=1e-5)


def test_weights_that_are_not_positive_leave_an_entry_free():
    penalty = pk.prox.L0(weights=[2, 2, 0, -1, -1], zero=4)
    assert np.array_equal(penalty.prox(np.array([2.0, 2.1, 1e-3, 1e-3, 9]), 1.0), [0, 2.1, 1e-3, 1e-3, 0])
    assert penalty(np.array([1.0, 0, 1, 1, 0])) == 2
    assert penalty(np.ones(5)) == np.inf
