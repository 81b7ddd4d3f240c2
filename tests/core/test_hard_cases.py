"""Problems on which a careless certificate or rule would pass a wrong answer, or never pass a right one."""

import warnings

import numpy as np
import pytest

import proxkit as pk
from proxkit.linops import Difference
from proxkit.smooth import Huber, LeastSquares

rng = np.random.default_rng(0)
A = rng.standard_normal((30, 120))
b = A[:, 1:4].sum(axis=1) + 0.3 * rng.standard_normal(30)
A[:, 0] = 1
free_intercept = pk.prox.L1(weights=np.arange(120) > 0)


class OwnL1(pk.ProxOperator):
    """Says that it is convex, and nothing else."""

    convex = True

    def __call__(self, x):
        return float(np.abs(x).sum())

    def prox(self, x, step):
        return x - x.clip(-step, step)


class OwnGroups(pk.ProxOperator):
    convex = True

    def __call__(self, x):
        return float(np.linalg.norm(x.reshape(-1, 4), axis=1).sum())

    def prox(self, x, step):
        rows = x.reshape(-1, 4)
        return (rows * (1 - step / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), step))).ravel()


def converged_is_right(problem, best, **options):
    with warnings.catch_warnings(action="ignore", category=pk.ConvergenceWarning):
        result = pk.solve(problem, **options)
    assert not result.converged or result.objective == pytest.approx(best, rel=1e-4)
    return result.converged


@pytest.mark.parametrize("solver", ["auto", "coordinate_descent", "fista", "admm"])
@pytest.mark.parametrize("offset", [1e3, 1e6])
def test_an_intercept_absorbs_an_offset(solver, offset):
    best = pk.solve(pk.Problem(LeastSquares(A, b), free_intercept, lam=3), tol=1e-10).objective
    problem = pk.Problem(LeastSquares(A, b + offset), free_intercept, lam=3)
    assert converged_is_right(problem, best, solver=solver, max_iter=1500) or solver in ("fista", "admm")


@pytest.mark.parametrize("solver", ["auto", "admm", "primal_dual"])
@pytest.mark.parametrize("offset", [1e3, 1e6])
def test_differences_absorb_an_offset(solver, offset):
    def fused(shift):
        return pk.Problem(
            LeastSquares(A, b + shift * A.sum(1)), pk.prox.L1(), operator=Difference(120), lam=3
        )

    best = pk.solve(fused(0), tol=1e-9).objective
    assert converged_is_right(fused(offset), best, solver=solver, max_iter=1500) or solver != "auto"


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_a_zero_optimum_converges(unit):
    exact = LeastSquares(A, unit * A.sum(axis=1))
    for problem in [
        pk.Problem(exact, pk.prox.L1(), lam=0),
        pk.Problem(exact, pk.prox.Box(0, 2 * unit)),
        pk.Problem(exact, pk.prox.L1(), operator=Difference(120), lam=unit),
        pk.Problem(Huber(np.eye(9), np.full(9, unit), delta=unit), OwnL1(), operator=Difference(9), lam=unit),
    ]:
        assert pk.solve(problem, max_iter=5000).objective < 1e-6 * unit**2


@pytest.mark.parametrize(
    ("own", "built_in"), [(OwnL1(), pk.prox.L1()), (OwnGroups(), pk.prox.GroupL2(np.arange(120) // 4))]
)
def test_a_prox_alone_gets_the_sieve(own, built_in):
    paths = [pk.solve_path(pk.Problem(LeastSquares(A, b), g), [20, 10, 5], tol=1e-8) for g in (own, built_in)]
    for result, expected in zip(*paths, strict=True):
        assert result.objective == pytest.approx(expected.objective, rel=1e-7)
        assert 0 < max(result.reduced_sizes) < 120


@pytest.mark.parametrize("penalty", [pk.prox.L2(), pk.prox.SquaredL2(), pk.prox.Box(-1, 1), pk.prox.LInf()])
def test_a_penalty_that_makes_no_zeros_is_not_sieved(penalty):
    assert pk.solve(pk.Problem(LeastSquares(A, b), penalty), tol=1e-3).n_rounds == 0


def test_a_penalty_that_couples_neighbours_converges():
    problem = pk.Problem(LeastSquares(A, b), pk.prox.FusedLasso(), lam=4)
    assert pk.solve(problem, max_iter=500).converged


@pytest.mark.parametrize("penalty", [OwnL1(), pk.prox.Box(0, np.inf), pk.prox.L1(weights=np.arange(8) > 0)])
def test_a_tall_design_gives_a_gap_without_the_penaltys_help(penalty):
    problem = pk.Problem(LeastSquares(A[:, :8], b), penalty)
    best = pk.solve(problem, tol=1e-12)
    rough = pk.certify(problem, 0.9 * best.x + 0.01)
    assert rough.gap >= (rough.objective - best.objective) / (1 + rough.objective + best.objective) > 0


@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e4])
@pytest.mark.parametrize("name", ["L0", "MCP", "SCAD", "CappedL1", "LogSum", "LHalf"])
def test_nonconvex_results_are_fixed_points_and_say_so(name, unit):
    penalty = getattr(pk.prox, name)()
    problem = pk.Problem(LeastSquares(unit * A, unit * b), penalty, lam=3 * unit**2)
    result = pk.solve(problem, tol=1e-9)
    assert result.gap is None and "stationarity" in result.certificate
    assert {1, 2, 3} <= set(np.flatnonzero(result.x))
    step = 0.99 / np.linalg.norm(A, 2) ** 2
    assert np.allclose(
        penalty.prox(result.x - step * A.T @ (A @ result.x - b), 3 * step), result.x, atol=1e-6
    )


@pytest.mark.parametrize("solver", ["auto", "coordinate_descent", "fista", "admm", "douglas_rachford"])
def test_no_array_is_changed_or_shared(solver):
    design, target, start = A.copy(), b.copy(), np.zeros(120)
    for array in (design, target, start):
        array.flags.writeable = False
    problem = pk.Problem(LeastSquares(design, target), pk.prox.L1())
    path = pk.solve_path(problem, [1e3, 1e3, 9, 9], solver=solver, x0=start)
    arrays = [start, *(result.x for result in path), *(result.dual for result in path)]
    assert not any(np.shares_memory(u, v) for k, u in enumerate(arrays) for v in arrays[:k])
    assert path[2].objective == pytest.approx(path[3].objective, rel=1e-5)


def test_problems_without_a_smooth_part():
    pursuit = [pk.prox.L1(), pk.prox.AffineSet(A, A[:, 1:4].sum(axis=1))]
    result = pk.solve(pk.Problem(pk.smooth.Quadratic(np.zeros((120, 120))), pursuit), max_iter=500)
    assert np.allclose(result.x, np.isin(np.arange(120), [1, 2, 3]), atol=1e-4)

    deviations = pk.prox.Translate(pk.prox.L1(), b[:29])
    median = pk.Problem(pk.smooth.Quadratic([[0.0]]), deviations, operator=np.ones((29, 1)))
    assert pk.solve(median, max_iter=500).x == pytest.approx(np.median(b[:29]), abs=1e-4)
