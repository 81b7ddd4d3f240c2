"""Operators cross in both directions, and solve real problems on the other side."""

import pickle

import cvxpy as cp
import numpy as np
import pylops
import pyproximal
import pytest
from oracles import minimum
from pyproximal.optimization import primal, primaldual

import proxkit as pk
from proxkit.interop import from_pyproximal, to_pyproximal

rng = np.random.default_rng(0)
A, b = rng.standard_normal((20, 12)), 3 * rng.standard_normal(20)
normal = rng.standard_normal(12)
x = cp.Variable(12)
fit = cp.sum_squares(A @ x - b) / 2
grid = cp.reshape(x, (3, 4), order="C")

THEIRS = {
    "L1": (pyproximal.L1(2.0), 2 * cp.norm1(x), []),
    "Euclidean": (pyproximal.Euclidean(3.0), 3 * cp.norm2(x), []),
    "L21": (pyproximal.L21(3, 4.0), 4 * cp.sum(cp.norm(grid, axis=0)), []),
    "Nuclear": (pyproximal.Nuclear((3, 4), 0.5), 0.5 * cp.normNuc(grid), []),
    "Box": (pyproximal.Box(0.1, 0.4), 0, [x >= 0.1, x <= 0.4]),
    "EuclideanBall": (pyproximal.EuclideanBall(np.ones(12), 0.7), 0, [cp.norm2(x - 1) <= 0.7]),
    "HalfSpace": (pyproximal.HalfSpace(normal, -9.0), 0, [normal @ x <= -9]),
}


@pytest.mark.parametrize("solver", ["auto", "pgd", "fista", "admm"])
@pytest.mark.parametrize("name", THEIRS)
def test_their_operators_in_our_solvers(name, solver):
    op, penalty, constraints = THEIRS[name]
    problem = pk.Problem(pk.smooth.LeastSquares(A, b), from_pyproximal(op, convex=True))
    result = pk.solve(problem, solver=solver, tol=1e-8)
    assert result.objective == pytest.approx(minimum(fit + penalty, constraints), rel=1e-7)


def test_their_operator_under_the_sieve():
    wide = rng.standard_normal((20, 300))
    penalty = from_pyproximal(pyproximal.L1(), convex=True, separable=True)
    result = pk.solve(pk.Problem(pk.smooth.LeastSquares(wide, b), penalty, lam=9), sieve="adaptive", tol=1e-9)
    u = cp.Variable(300)
    assert result.objective == pytest.approx(minimum(cp.sum_squares(wide @ u - b) / 2 + 9 * cp.norm1(u)))
    assert max(result.reduced_sizes) < 300


@pytest.mark.parametrize("ours", [False, True])
def test_our_parts_in_their_solvers(ours):
    design = pylops.MatrixMult(A)
    f = to_pyproximal(pk.smooth.LeastSquares(A, b)) if ours else pyproximal.L2(Op=design, b=b)
    g, start, step = to_pyproximal(pk.prox.L1Affine()), np.zeros(12), 1 / np.linalg.norm(A, 2) ** 2
    best = minimum(fit + cp.norm1(x), [cp.sum(x) == 1])
    answers = [
        primal.ProximalGradient(f, g, start, tau=step, niter=500, acceleration="fista"),
        primal.ProximalGradient(f, g, start, niter=500),
        primal.ADMM(f, g, start, tau=0.1, niter=300)[1],
        primaldual.PrimalDual(f, g, pylops.Identity(12), start, tau=0.125, mu=4.0, niter=500),
    ]
    for answer in answers:
        assert f(answer) + g(answer) == pytest.approx(best, rel=1e-6)


def test_flat_vectors_stand_for_matrices():
    point = rng.standard_normal((4, 3))
    exported = pickle.loads(pickle.dumps(to_pyproximal(pk.prox.L1Affine(), shape=(4, 3))))
    assert np.allclose(exported.prox(point.ravel(), 0.5).reshape(4, 3).sum(axis=0), 1)
    imported = from_pyproximal(pyproximal.Nuclear((4, 3)), convex=True)
    values = np.linalg.svd(imported.prox(np.asfortranarray(point), 1.0), compute_uv=False)
    assert np.allclose(values, np.maximum(np.linalg.svd(point, compute_uv=False) - 1, 0))


def test_indicators_become_zero_or_infinity():
    ball = from_pyproximal(pyproximal.EuclideanBall(np.zeros(12), 0.3), convex=True)
    assert ball(np.full(12, 0.3)) == np.inf
    assert all(ball(ball.prox(point, 1.0)) == 0 for point in A)


@pytest.mark.parametrize(
    ("combine", "inside"),
    [
        (lambda box: pyproximal.VStack([box, pyproximal.L1()], nn=[2, 2]), 1.0),
        (lambda box: pyproximal.VStack([2.0 * box, box + np.ones(2)], nn=[2, 2]), 1.0),
        (lambda box: 3.0 * box, 0.0),
        (lambda box: box + np.arange(4.0), 3.0),
        (lambda box: box.precomposition(0.5, 0.5), 0.0),
        (lambda box: pyproximal.Sum([box, pyproximal.L1()]), 2.0),
    ],
)
@pytest.mark.parametrize("box", [pyproximal.Box(0, 1), to_pyproximal(pk.prox.Box(0, 1))])
def test_an_indicator_inside_a_combination(combine, inside, box):
    op = from_pyproximal(combine(box), convex=True)
    assert op(np.full(4, 0.5)) == pytest.approx(inside)
    assert op(np.array([5.0, 0.5, 0.5, 0.5])) == np.inf


@pytest.mark.parametrize(
    ("op", "penalty", "constraints"),
    [(pk.prox.Box(-0.2, 0.2), 0, [cp.abs(x) <= 0.2]), (pk.prox.L1Affine(), cp.norm1(x), [cp.sum(x) == 1])],
)
def test_their_stopping_rule_survives_iterates_outside_a_constraint(op, penalty, constraints):
    f, g, start = to_pyproximal(pk.smooth.LeastSquares(A, b)), to_pyproximal(op), np.ones(12)
    assert g(start) == np.inf and np.isinf(g(start))
    answers = [
        primal.ADMM(f, g, start, tau=0.05, niter=2000, tol=1e-13)[1],
        primal.ProximalGradient(f, g, start, tau=0.01, niter=2000, tol=1e-13),
    ]
    for answer in answers:
        assert f(answer) + op(answer) == pytest.approx(minimum(fit + penalty, constraints), rel=1e-6)


def test_a_projection_that_does_nothing_is_not_taken_for_rounding():
    class Idle(pyproximal.Box):
        def prox(self, x, tau):
            return x

    assert from_pyproximal(Idle(0, 1), convex=True)(np.full(3, 2.0)) == np.inf


def test_an_operator_that_writes_to_its_input_gets_a_copy():
    class InPlace(pyproximal.ProxOperator):
        def prox(self, x, tau):
            x /= 1 + tau
            return x

    point = np.ones(3)
    assert np.array_equal(from_pyproximal(InPlace(), convex=True).prox(point, 1.0), [0.5] * 3)
    assert np.array_equal(point, np.ones(3))


def test_only_a_separately_written_dual_prox_is_offered():
    assert from_pyproximal(pyproximal.Box(0, 1), convex=True).prox_conjugate(b, 1.0) is None
    assert np.allclose(from_pyproximal(pyproximal.L1(), convex=True).prox_conjugate(b, 1.0), b.clip(-1, 1))


@pytest.mark.parametrize("targets", [(), (2,)])
def test_pylops_operators_are_linear_maps(targets):
    blur = pylops.Smoothing1D(3, 20) * pylops.Diagonal(np.linspace(1, 2, 20))
    derivative = pylops.FirstDerivative(20, kind="forward")
    data = np.random.default_rng(1).standard_normal((20, *targets))
    problem = pk.Problem(pk.smooth.LeastSquares(blur, data), pk.prox.L1(), operator=derivative, lam=0.2)
    u = cp.Variable(data.shape)
    best = minimum(cp.sum_squares(blur.todense() @ u - data) / 2 + 0.2 * cp.sum(cp.abs(u[1:] - u[:-1])))
    assert pk.solve(problem, tol=1e-8).objective == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: from_pyproximal(pk.prox.L1(), convex=True), "op must be"),
        (lambda: from_pyproximal(pyproximal.L1(), convex="yes"), "convex must be"),
        (lambda: to_pyproximal(pyproximal.L1()), "op must be"),
        (lambda: to_pyproximal(pk.prox.L1()).prox(b, np.ones(20)), "tau must be one number"),
        (lambda: to_pyproximal(pk.prox.L1()).prox(b, 0.0), "tau must be"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ValueError, match=message):
        call()
