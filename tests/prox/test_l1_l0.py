import itertools
import pickle

import cvxpy as cp
import numpy as np
import pytest
from oracles import minimum

from proxkit.prox import L1, L0Ball, L0BallAffine, L1Affine


def best_sparse_distance(d, k, affine, zero):
    best = np.inf
    free = [i for i in range(len(d)) if i != zero]
    for support in map(list, itertools.combinations(free, min(k, len(free)))):
        c = np.zeros(len(d))
        c[support] = d[support] - ((d[support].sum() - 1) / len(support) if affine else 0)
        best = min(best, ((c - d) ** 2).sum())
    return best


@pytest.mark.parametrize("kind", [L0Ball, L0BallAffine])
@pytest.mark.parametrize("ties", [False, True])
def test_l0_projections_match_enumeration(kind, ties):
    rng = np.random.default_rng(0)
    for _ in range(600):
        n = rng.integers(2, 8)
        k, zero = rng.integers(1, n + 2), rng.choice([None, 0, n - 1])
        d = rng.integers(-2, 3, n) / 2 if ties else rng.standard_normal(n) * rng.choice([0.1, 1, 10])
        c = kind(k, zero=zero).prox(d, 1.0)
        assert np.count_nonzero(c) <= k and (zero is None or c[zero] == 0)
        assert kind is L0Ball or c.sum() == pytest.approx(1)
        assert ((c - d) ** 2).sum() == pytest.approx(best_sparse_distance(d, k, kind is L0BallAffine, zero))


def test_gshp_starts_from_the_largest_signed_entry():
    np.testing.assert_array_equal(L0BallAffine(1).prox(np.array([-2.0, 1.0]), 1.0), [0, 1])


@pytest.mark.parametrize("k", [0, 1, 50, 5000, 9999])
@pytest.mark.parametrize("data", ["normal", "sorted", "tied", "constant"])
def test_long_top_k_matches_a_stable_sort(k, data):
    x = np.random.default_rng(k).standard_normal(10_000)
    x = {"normal": x, "sorted": np.sort(x), "tied": x.round(), "constant": np.ones_like(x)}[data]
    expected = x.copy()
    expected[np.argsort(-abs(x), kind="stable")[k:]] = 0
    np.testing.assert_array_equal(L0Ball(k).prox(x, 1.0), expected)


@pytest.mark.parametrize("kind", [L1, L1Affine])
@pytest.mark.parametrize("ridge", [0, 0.4])
@pytest.mark.parametrize("step", [0.01, 1, 30])
def test_l1_prox_and_conjugate_match_cvxpy(kind, ridge, step):
    rng = np.random.default_rng(1)
    d, weights = rng.standard_normal((2, 9))
    weights = abs(weights)
    op, u = kind(weights=weights, ridge=ridge, zero=3), cp.Variable(9)
    value = weights @ cp.abs(u) + ridge / 2 * cp.sum_squares(u)
    constraints = [u[3] == 0] + [cp.sum(u) == 1] * (kind is L1Affine)
    c = op.prox(d, step)
    best = minimum(value + cp.sum_squares(u - d) / (2 * step), constraints)
    assert op(c) + ((c - d) ** 2).sum() / (2 * step) == pytest.approx(best, rel=1e-8)
    scale = op.dual_scale(3 * d)
    z = 3 * d * scale * (1 - 1e-6)
    assert op.conjugate(z) == pytest.approx(-minimum(value - z @ u, constraints), abs=1e-6)
    assert scale == 1 or op.conjugate(1.001 * z) == np.inf


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize("step", [1e-6, 1, 1e6])
def test_l1_affine_meets_its_kkt_conditions(scale, step):
    d = scale * np.random.default_rng(2).standard_normal(500)
    c = L1Affine().prox(d, step)
    shift = (d - c - step * np.sign(c))[c != 0]
    rounding = 1e-12 * (scale + step + 1)
    assert abs(c.sum() - 1) <= 1e-12 * abs(c).sum()
    assert np.ptp(shift) <= rounding
    assert (abs(d - shift.mean())[c == 0] <= step + rounding).all()


@pytest.mark.parametrize("make", [L1, L1Affine, lambda **o: L0Ball(2, **o), lambda **o: L0BallAffine(2, **o)])
def test_a_matrix_is_a_batch_of_columns(make):
    x = np.random.default_rng(3).standard_normal((6, 4)).astype(np.float32)
    op = pickle.loads(pickle.dumps(make(zero=np.arange(4))))
    out = op.prox(x, 0.3)
    assert out.dtype == np.float32 and op(out) < np.inf == op(x)
    for j in range(4):
        np.testing.assert_array_equal(np.delete(out[:, j], j), make().prox(np.delete(x[:, j], j), 0.3))
        assert out[j, j] == 0


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: L1(weights=[1, -1]), "weights"),
        (lambda: L1(weights=[1, 1]).prox(np.ones(3), 1), "weights"),
        (lambda: L1(ridge=np.nan), "ridge"),
        (lambda: L1(zero=5).prox(np.ones(3), 1), "zero"),
        (lambda: L1().prox(np.ones(3), -1), "step"),
        (lambda: L1Affine().prox(np.ones(3) * 1j, 1), "real"),
        (lambda: L0Ball(1.5), "k must"),
        (lambda: L0BallAffine(0), "k must"),
        (lambda: L1Affine(zero=0).prox(np.ones(1), 1), "free entries"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
