"""Operators on complex input, partial SVDs, spectral Jacobians, LogDet, and rules that round."""

import cvxpy as cp
import numpy as np
import pytest

import proxkit as pk
from proxkit import prox as P
from proxkit.core._flat_prox import flat_penalty

rng = np.random.default_rng(0)


def noise(*shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j]


SHIFT, LABELS = noise(4, 3), [0, 1, 0, 1]
COMPLEX = {
    "L1": (P.L1(weights=[1, 2, 0, 1]), lambda u: [cp.sum([1, 2, 0, 1] @ cp.abs(u))]),
    "L2": (P.L2(), lambda u: [sum(cp.norm(u[:, k]) for k in range(3))]),
    "LInf": (P.LInf(), lambda u: [cp.sum(cp.max(cp.abs(u), axis=0))]),
    "RowL2": (P.RowL2(), lambda u: [sum(cp.norm(u[k]) for k in range(4))]),
    "AlongAxis": (P.AlongAxis(P.L2(), 1), lambda u: [sum(cp.norm(u[k]) for k in range(4))]),
    "GroupL2": (P.GroupL2(LABELS), lambda u: [cp.norm(u[::2], "fro") + cp.norm(u[1::2], "fro")]),
    "L1Ball": (P.L1Ball(2.0), lambda u: [0, cp.sum(cp.abs(u), axis=0) <= 2]),
    "Box": (P.Box(-1, 1), lambda u: [0, cp.abs(u) <= 1]),
    "rules": (P.Scale(P.Translate(P.L1(), SHIFT), 2), lambda u: [2 * cp.sum(cp.abs(u - SHIFT))]),
    "Tilt": (
        P.Tilt(P.SquaredL2(), SHIFT),
        lambda u: [cp.sum_squares(u + SHIFT) / 2 - np.sum(abs(SHIFT) ** 2) / 2],
    ),
    "Nuclear": (P.Nuclear(), lambda u: [cp.normNuc(u)]),
    "Fourier": (
        P.Orthogonal(P.L1(), pk.linops.FFT((4, 3), axes=0)),
        lambda u: [cp.sum(cp.abs(np.fft.fft(np.eye(4), norm="ortho") @ u))],
    ),
}


def assert_is_the_derivative(op, x, step=0.7):
    d = noise(*x.shape) if np.iscomplexobj(x) else rng.normal(size=x.shape)
    numeric = (op.prox(x + 1e-6 * d, step) - op.prox(x - 1e-6 * d, step)) / 2e-6
    np.testing.assert_allclose(op.jacobian(x, step)(d), numeric, atol=1e-5)


@pytest.mark.parametrize("name", COMPLEX)
def test_a_complex_prox_matches_cvxpy(name):
    (op, twin), x, u = COMPLEX[name], noise(4, 3), cp.Variable((4, 3), complex=True)
    value, *constraints = twin(u)
    best = cp.Problem(cp.Minimize(value + cp.sum_squares(u - x) / 1.4), constraints).solve(solver="CLARABEL")
    p = op.prox(x, 0.7)
    assert op(p) + np.sum(abs(p - x) ** 2) / 1.4 == pytest.approx(best, rel=1e-6)
    z = (x - p) / 0.7
    assert op(p) + op.conjugate(z * op.dual_scale(z)) == pytest.approx(np.vdot(z, p).real, abs=1e-9)
    assert_is_the_derivative(op, x)


@pytest.mark.parametrize("pairs", [False, True])
@pytest.mark.parametrize("op", [P.L1(weights=[1, 2, 0]), P.AlongAxis(P.L2(), 1), P.L2(), P.Huber()], ids=repr)
def test_flat_operators_obey_the_laws(op, pairs):
    pk.testing.check_prox(flat_penalty(op, (3, 2, 2), pairs), shape=(12 * (1 + pairs),), examples=5)


def test_a_complex_l1_norm_is_known_as_a_sum_of_norms():
    penalty = (
        pk.Problem(pk.smooth.SquaredDistance(noise(3)), P.L1(weights=[1, 2, 3])).standard().problem.penalty
    )
    form = penalty.norm_form((6,))
    assert (form.labels.tolist(), form.weights.tolist()) == ([0, 0, 1, 1, 2, 2], [1, 2, 3])
    assert [piece.kind for piece in penalty.conic_form((6,)).pieces] == ["norm"]


@pytest.mark.parametrize("op", [P.Nuclear(), P.Spectral(), P.NuclearBall(2.0), P.PSDCone()], ids=repr)
def test_spectral_jacobians(op):
    square = isinstance(op, P.PSDCone)
    assert_is_the_derivative(op, rng.normal(size=(5, 5)) + 1.5 * np.eye(5))
    repeated = np.linalg.qr(rng.normal(size=(4, 4)))[0] * [2, 2, 0.3, 0]
    for x in [
        rng.normal(size=(4, 4)),
        noise(4, 4),
        repeated,
        *([] if square else [noise(3, 5), noise(5, 2).real]),
    ]:
        assert_is_the_derivative(op, x)


@pytest.mark.parametrize(("shape", "dtype"), [((40, 30), float), ((30, 50), complex), ((310, 300), float)])
@pytest.mark.parametrize("floor", [0.0, 1e-9, 0.02, 1.0])
def test_a_partial_svd_is_as_good_as_a_full_one(shape, dtype, floor):
    draw = noise if dtype is complex else lambda *size: rng.normal(size=size)
    x = draw(shape[0], 4) @ draw(4, shape[1]) + floor * draw(*shape)
    left, values, right = np.linalg.svd(x, full_matrices=False)
    for step in (1e-10, 1.0, 30.0, 1e4):
        expected = (left * np.maximum(values - step, 0)) @ right
        np.testing.assert_allclose(P.Nuclear().prox(x, step), expected, rtol=0, atol=1e-11 * values[0])
    expected = (left[:, :6] * values[:6]) @ right[:6]
    np.testing.assert_allclose(P.RankBall(6).prox(x, 1.0), expected, rtol=0, atol=1e-10 * values[0])


@pytest.mark.parametrize("positive", [0, 2, 30, 60])
@pytest.mark.parametrize("unit", [1e-100, 1.0, 1e100])
def test_a_large_psd_projection(positive, unit):
    basis = np.linalg.qr(rng.normal(size=(60, 60)))[0]
    values = np.where(np.arange(60) < positive, 2.0, -rng.random(60).round(1))
    projection = P.PSDCone().prox(unit * (basis * values) @ basis.T, 1.0)
    np.testing.assert_allclose(projection / unit, (basis * values.clip(0)) @ basis.T, atol=1e-12)
    assert P.PSDCone()(projection) == 0 and P.PSDCone()(projection - 1e-5 * unit * np.eye(60)) == (
        0 if positive == 60 else np.inf
    )


class Exact(pk.ProxOperator):
    """A set that forgives no rounding."""

    convex = True

    def __call__(self, x):
        return 0.0 if (abs(x) <= 0.3).all() else np.inf

    def prox(self, x, step):
        return x.clip(-0.3, 0.3)


@pytest.mark.parametrize("inner", [P.Isotonic(), Exact(), P.Simplex(), P.Box(0.1)], ids=repr)
def test_a_moved_set_accepts_its_projection_and_no_more(inner):
    Q = np.linalg.qr(rng.normal(size=(6, 6)))[0]
    turned = P.Orthogonal(inner, Q)
    rules = [turned, P.Orthogonal(inner, 7 * Q[:4]), P.Scale(inner, argument=0.7), P.Translate(turned, 1e3)]
    for op in rules:
        for x in 5 * rng.normal(size=(20, 6)):
            p = op.prox(x, 1.0)
            assert op(p) == 0
            assert np.allclose(p, x) or op(p + 1e-3 * (x - p)) == np.inf


def test_log_det_and_the_graphical_lasso():
    S = np.cov(rng.normal(size=(5, 4)) * [[1], [2], [1], [3], [1]])  # singular
    f, X = pk.smooth.LogDet(S), np.cov(rng.normal(size=(5, 20)))
    assert f(X) == pytest.approx(np.trace(S @ X) - np.linalg.slogdet(X)[1]) and f(-X) == np.inf
    np.testing.assert_allclose(f.gradient(X), S - np.linalg.inv(X), atol=1e-10)
    slope = (f.gradient(X + 1e-6 * S) - f.gradient(X - 1e-6 * S)) / 2e-6
    np.testing.assert_allclose(f.hessian_product(X)(S), slope, rtol=1e-5)
    p = f.prox(V := rng.normal(size=(5, 5)), 0.3)
    np.testing.assert_allclose(f.gradient(p), (V - p) / 0.3, atol=1e-9)
    assert f.conjugate_gap(X, f.gradient(p)) == pytest.approx(f(X) - f(p) - np.vdot(f.gradient(p), X - p))

    pk.testing.check_smooth(f, examples=5)
    result = pk.solve(pk.Problem(f, P.L1(weights=1 - np.eye(5)), lam=0.2))
    T = cp.Variable((5, 5), symmetric=True)
    twin = cp.trace(S @ T) - cp.log_det(T) + 0.2 * cp.sum(cp.abs(cp.multiply(1 - np.eye(5), T)))
    assert result.gap is not None and np.array_equal(result.x, result.x.T)
    assert result.objective == pytest.approx(cp.Problem(cp.Minimize(twin)).solve(solver="CLARABEL"), rel=1e-5)
