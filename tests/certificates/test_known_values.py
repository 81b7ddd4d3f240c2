"""Small problems in raw units, whose optima are known by hand or from Clarabel."""

import cvxpy as cp
import numpy as np
import pytest
from oracles import minimum

import proxkit as pk
from proxkit import smooth
from proxkit.linops import Difference
from proxkit.prox import L1, Box

rng = np.random.default_rng


def assert_solves(problem, right, **options):
    result = pk.solve(problem, **options)
    assert result.converged and result.gap <= 1e-6
    assert result.objective == pytest.approx(right, rel=2e-6)


@pytest.mark.parametrize("mean", [0.0, 1e3])
@pytest.mark.parametrize("unit", [1.0, 1e5])
def test_a_wide_lasso_with_a_column_of_ones(mean, unit):
    random = rng(3)
    Z, units = random.normal(size=(30, 200)), np.r_[unit, np.ones(199)]
    b, x = 3 * Z[:, :5].sum(axis=1) + random.normal(size=30), cp.Variable(200)
    right = minimum(cp.sum_squares((Z - Z.mean(axis=0)) @ x - b + b.mean()) / 2 + 5 * cp.abs(x) @ (1 / units))
    fit = smooth.LeastSquares(np.c_[np.ones(30), (Z + mean) * units], b + 15 * mean)
    assert_solves(pk.Problem(fit, L1(weights=np.arange(201) > 0), lam=5), right)


def test_one_large_column_under_a_sign_constraint():
    counts = smooth.Poisson([[1e6, 0], [1e6, 0], [0, 1], [0, 1]], [9, 11, 3, 5])
    assert_solves(pk.Problem(counts, Box(0)), 28 - 20 * np.log(10) - 8 * np.log(4))
    assert_solves(pk.Problem(smooth.LeastSquares([[1e5, 0], [0, 1], [0, 1]], [1, 1, 3]), Box(0)), 1.0)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_fused_counts(unit):
    # The rates 1.5, 4, 8 and 2.5 balance the differences' pull of 0.5.
    counts, logs = np.array([1, 4, 9, 2]), np.log([1.5, 4, 8, 2.5])
    right = 16 - counts @ logs + 0.5 * abs(np.diff(logs)).sum()
    assert_solves(
        pk.Problem(smooth.Poisson(unit * np.eye(4), counts), L1(), operator=Difference(4), lam=0.5 * unit),
        right,
    )


def test_a_squared_hinge_under_an_operator():
    A, x = rng(1).normal(size=(10, 5)).round(1), cp.Variable(5)
    y = np.where(A @ rng(51).normal(size=5) > 0, 1, -1)
    right = minimum(cp.sum_squares(cp.pos(1 - cp.multiply(y, A @ x))) + 0.02 * cp.norm1(cp.diff(x)))
    assert_solves(pk.Problem(smooth.SquaredHinge(A, y), L1(), operator=Difference(5), lam=0.02), right)


def test_trend_filtering_behind_a_blur_is_not_sieved():
    t, x = np.arange(120), cp.Variable(120)
    A = np.tril(np.exp(-((t[:, None] - t - 8.0) ** 2) / 30))
    b = A @ (100 * np.sin(t / 20) + 200) + 5 * rng(0).normal(size=120)
    problem = pk.Problem(smooth.LeastSquares(A, b), L1(), operator=Difference(120, order=3))
    assert_solves(problem, minimum(cp.sum_squares(A @ x - b) / 2 + cp.norm1(cp.diff(x, 3))))
    assert pk.solve(problem).n_rounds == 0


@pytest.mark.parametrize("unit", [1e-4, 30.0, 1e4])
@pytest.mark.parametrize("width", [0.0, 2.0], ids=["basis pursuit", "Dantzig"])
def test_a_constrained_l1_norm(unit, width):
    random, x = rng(0), cp.Variable(100)
    A = random.normal(size=(40, 100))
    b = A[:, :4].sum(axis=1) + 0.1 * random.normal(size=40)
    G, c = (A.T @ A, A.T @ b) if width else (A, b)
    right = minimum(cp.norm1(x), [cp.abs(G @ x - c) <= width] if width else [G @ x == c])
    nothing, near = smooth.Quadratic(np.zeros((100, 100))), Box(unit * (c - width), unit * (c + width))
    assert_solves(pk.Problem(nothing, [L1(), near], operator=[None, unit * G]), right)
