"""Where a path starts, against closed forms, linear programs and the solutions on either side."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from oracles import minimum
from scipy import sparse

import proxkit as pk
from proxkit import prox as P
from proxkit.linops import Difference, GraphIncidence

rng = np.random.default_rng(0)
m, n = 30, 9
A = (rng.standard_normal((m, n)) + 3) * np.geomspace(0.1, 10, n)
b = 10 + A[:, 3] - A[:, 4] + rng.standard_normal(m)
FREE = np.arange(n) % 4 * 0.5
CYCLES = GraphIncidence([(i, j) for i in range(n) for j in (i + 1, i + 3) if j < n], n)
MODELS = {
    "lasso": (P.L1(), None),
    "free coordinates": (P.L1(weights=FREE), None),
    "elastic net": (P.ElasticNet(3.0), None),
    "Berhu": (P.Berhu(0.1), None),
    "nonnegative": (P.NonnegativeL1(weights=FREE), None),
    "groups": (P.GroupL2(np.arange(n) // 3, weights=[1, 0, 2]), None),
    "overlaps": (P.OverlappingGroupL2([[0, 1, 2], [2, 3, 4], [4, 5, 6, 0]]), None),
    "latent": (P.LatentGroupL2([[0, 1, 2], [2, 3, 4], [4, 5, 6, 0]]), None),
    "SLOPE": (P.SLOPE(np.linspace(2, 1, n)), None),
    "total variation": (P.TotalVariation1D(), None),
    "a user's norm": (P.Function(lambda x: np.abs(x).sum(), P.L1().prox, convex=True), None),
    "trend": (P.L1(), Difference(n, order=2)),
    "cycles": (P.L1(), CYCLES),
    "sum": ([P.L1(weights=FREE), P.L1()], [None, Difference(n)]),
}


@pytest.mark.parametrize(
    ("name", "loss"),
    [(name, "LeastSquares") for name in MODELS] + [("groups", "Logistic"), ("trend", "Logistic")],
)
def test_the_objective_stops_rising_exactly_there(name, loss):
    penalty, operator = MODELS[name]
    y = b if loss == "LeastSquares" else b + 3 * np.sin(np.arange(m)) > np.median(b)
    problem = pk.Problem(getattr(pk.smooth, loss)(A, y, intercept=True), penalty, operator=operator)
    top = pk.lam_max(problem)
    above, at, below = pk.solve_path(problem, top * np.array([2, 1, 0.99]), tol=1e-10).objectives
    assert at == pytest.approx(above, rel=1e-9) and below < above * (1 - 1e-8)


def test_closed_forms_and_a_linear_program():
    fit, force = pk.smooth.LeastSquares(sparse.csr_array(A), b, intercept=True), A.T @ (b - b.mean())
    assert pk.lam_max(pk.Problem(fit, P.L1())) == pytest.approx(np.abs(force).max(), rel=1e-10)
    assert pk.lam_max(pk.Problem(fit, P.MCP(threshold=2))) == pytest.approx(np.abs(force).max() / 2)
    a, z = A[0], cp.Variable(CYCLES.shape[0])
    least = minimum(cp.norm_inf(z), [CYCLES.matrix().T @ z == a - a.mean()])
    denoising = pk.Problem(pk.smooth.SquaredDistance(a), P.L1(), operator=CYCLES)
    assert pk.lam_max(denoising) == pytest.approx(least, rel=1e-6)
    matrix = pk.Problem(pk.smooth.SquaredDistance(A), P.Nuclear())
    assert pk.lam_max(matrix) == pytest.approx(np.linalg.norm(A, 2))
    root = pk.Problem(pk.Loss(P.L2(), A, b), P.L1())
    assert pk.lam_max(root) == pytest.approx(np.abs(A.T @ b).max() / np.linalg.norm(b))


@pytest.mark.parametrize(
    ("penalty", "message"),
    [(P.SquaredL2(), "kink"), (P.L0(), "kink"), (P.Simplex(), "zero at zero"), (P.L1Ball(1), "like a norm")],
)
def test_a_penalty_that_is_not_like_a_norm_is_refused(penalty, message):
    with pytest.raises(ValueError, match=message):
        pk.solve_path(pk.Problem(pk.smooth.LeastSquares(A, b), penalty))


def test_a_constant_target_is_named():
    with pytest.raises(ValueError, match="target constant"):
        pk.solve_path(pk.Problem(pk.smooth.LeastSquares(A, np.full(m, 0.1), intercept=True), P.L1()))


def test_a_default_path_is_a_list_with_arrays_and_a_table():
    problem = pk.Problem(pk.smooth.LeastSquares(A, np.c_[b, -b], intercept=True), P.RowL2())
    path = pickle.loads(pickle.dumps(pk.solve_path(problem, n_lams=6)))
    assert isinstance(path, list) and path.coefficients.shape == (6, n, 2) and path.intercepts.shape == (6, 2)
    assert not path[0].x.any() and path[1].x.any() and path.lams[-1] == pytest.approx(1e-3 * path.lams[0])
    frame = path.to_frame(list("abcdefghi"))
    assert np.array_equal(frame["d[1]"], path.coefficients[:, 3, 1]) and np.array_equal(
        frame.index, path.lams
    )
    assert frame["intercept[0]"].iloc[0] == pytest.approx(b.mean())


def test_lam_max_of_a_prox_that_cancels_near_zero_and_takes_no_zero_step():
    from scipy.special import wrightomega

    def prox(x, step):
        size = step * wrightomega((np.abs(x) + 1) / step - 1 - np.log(step)) - 1
        return np.sign(x) * np.where(np.abs(x) > step, np.maximum(size, 0), 0)

    # (1 + |x|) log(1 + |x|) has the slope of |x| at zero.
    penalty = pk.prox.Function(lambda x: ((1 + np.abs(x)) * np.log1p(np.abs(x))).sum(), prox, convex=True)
    center = np.array([3.0, -7.0, 5.0, 6.0])
    assert pk.lam_max(pk.Problem(pk.smooth.SquaredDistance(center), penalty)) == pytest.approx(7, rel=1e-6)
