"""Intercepts, offsets and Cox's likelihood, against CVXPY and sums written out here."""

import pickle

import cvxpy as cp
import numpy as np
import pytest
from oracles import minimum
from scipy import sparse
from scipy.optimize import minimize
from scipy.sparse.linalg import aslinearoperator

import proxkit as pk
from proxkit import smooth as S

rng = np.random.default_rng(0)
m, n = 25, 8
# Far from centred, with a constant column and twins.
A = rng.standard_normal((m, n)) * (rng.random((m, n)) < 0.4)
A[:, 0], A[:, 1], A[:, 2] = 2000 + rng.standard_normal(m), 0.1, A[:, 3]
b, B = 50 + 3 * A[:, 3] + rng.standard_normal(m), 20 + rng.standard_normal((m, 2))
signs, counts, classes = np.sign(b - np.median(b) + 1e-9), rng.poisson(3, m), np.arange(m) % 3
w, offset = rng.random(m) * (np.arange(m) != 4), rng.standard_normal(m)
time, event = rng.integers(6, size=m), rng.random(m) < 0.7

LOSSES = {
    "LeastSquares": (b, lambda u: w @ cp.square(u - b) / 2),
    "LeastSquares of two": (B, lambda u: cp.sum(w @ cp.square(u - B)) / 2),
    "Huber": (b, lambda u: w @ cp.huber(u - b) / 2),
    "Huber of two": (B, lambda u: cp.sum(w @ cp.huber(u - B)) / 2),
    "Logistic": (signs, lambda u: w @ cp.logistic(-cp.multiply(signs, u))),
    "SquaredHinge": (signs, lambda u: w @ cp.square(cp.pos(1 - cp.multiply(signs, u)))),
    "Poisson": (counts, lambda u: w @ (cp.exp(u) - cp.multiply(counts, u))),
    "Multinomial": (classes, lambda u: w @ (cp.log_sum_exp(u, axis=1) - u[np.arange(m), classes])),
}


def term(name, design=A):
    return getattr(S, name.split()[0])(design, LOSSES[name][0], weights=w, intercept=True, offset=offset)


@pytest.mark.parametrize("name", LOSSES)
def test_an_intercept_and_an_offset_match_cvxpy(name):
    shape, model = term(name).shape, LOSSES[name][1]
    x, c = cp.Variable(shape), cp.Variable(shape[1:])
    known = offset.reshape(m, *[1] * len(shape[1:]))
    level = c if len(shape) == 1 else np.ones((m, 1)) @ cp.reshape(c, (1, shape[1]), "C")
    best = minimum(model((A - A.mean(axis=0)) @ x + level + known) + 0.3 * cp.sum(cp.abs(x)))
    for design in (A, sparse.csr_array(A)):
        result = pk.solve(pk.Problem(term(name, design), pk.prox.L1(), lam=0.3), tol=1e-8)
        assert result.converged and result.gap <= 1e-8 and not result.x[1].any()
        assert result.objective == pytest.approx(best, rel=1e-6)
        loss = model(cp.Constant(A @ result.x + result.intercept + known)).value
        assert loss + 0.3 * np.abs(result.x).sum() == pytest.approx(best, rel=1e-6)


@pytest.mark.parametrize("name", LOSSES)
def test_a_term_with_an_intercept_passes_the_verifier(name):
    fit = term(name, sparse.csr_array(A[:, 3:6]))
    pk.testing.check_smooth(fit, at=np.random.default_rng(1).standard_normal(fit.shape))


def test_a_sparse_design_stays_sparse_and_a_matrix_free_one_works():
    assert term("LeastSquares", sparse.csr_array(A)).split()[1].matrix().nnz <= 2 * np.count_nonzero(A)
    x = rng.standard_normal(n)
    for name in ("LeastSquares", "Logistic"):
        free, copied = term(name, aslinearoperator(A)), pickle.loads(pickle.dumps(term(name)))
        assert free(x) == pytest.approx(copied(x))
        assert free.intercept_at(x) == pytest.approx(copied.intercept_at(x))
        assert copied.compose(np.eye(n)[::-1]).intercept_at(x[::-1]) == pytest.approx(copied.intercept_at(x))


@pytest.mark.parametrize("scale", [1e-9, 1e3, 1e9])
@pytest.mark.parametrize("name", ["Huber", "Logistic", "Poisson", "Multinomial"])
def test_the_best_intercept_is_found_from_far_away(name, scale):
    outer = term(name).split()[0]
    slope = outer.gradient(scale * np.random.default_rng(1).standard_normal(outer.shape))
    assert np.abs(slope.sum(axis=0)).max() <= 1e-6 * np.abs(slope).sum()


def test_an_infinite_intercept_is_named():
    with pytest.raises(ValueError, match="only one class"):
        S.Logistic(A, np.ones(m), intercept=True)
    with pytest.raises(ValueError, match="only one class once the rows of weight zero"):
        S.Logistic(A, signs, weights=signs > 0, intercept=True)
    with pytest.raises(ValueError, match="only zeros"):
        S.Poisson(A, np.zeros(m), intercept=True)
    with pytest.raises(ValueError, match="offset has shape"):
        S.Huber(A, b, offset=[1, 2])


def partial_likelihood(u, ties):
    total = 0
    for t in np.unique(time[event & (w > 0)]):
        tied = (time == t) & event & (w > 0)
        at_risk, leaving, d = w[time >= t] @ np.exp(u[time >= t]), w[tied] @ np.exp(u[tied]), tied.sum()
        total += w[tied].mean() * np.log(at_risk - (ties == "efron") * np.arange(d) / d * leaving).sum()
        total -= w[tied] @ u[tied]
    return total


@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_cox_matches_the_sum_over_risk_sets(ties):
    fit, Z = S.Cox(A, time, event, ties=ties, weights=w, offset=offset), A - A.mean(axis=0)
    pk.testing.check_smooth(fit, at=np.linspace(-1, 1, n))
    pk.testing.check_smooth(fit.split()[0], at=np.linspace(-500, 500, m))

    def objective(parts):
        return partial_likelihood(Z @ (parts[:n] - parts[n:]) + offset, ties) + 0.2 * parts.sum()

    best = minimize(objective, np.zeros(2 * n), bounds=[(0, None)] * 2 * n, tol=1e-13).fun
    result = pk.solve(pk.Problem(fit, pk.prox.L1(), lam=0.2), tol=1e-8)
    assert result.gap <= 1e-8 and result.objective == pytest.approx(best, rel=1e-7)

    # The gap at another point's gradient is a Bregman distance.
    outer, (s, t) = fit.split()[0], 0.1 * np.random.default_rng(1).standard_normal((2, m))
    exact, bound = (
        outer(s) - outer(t) - outer.gradient(t) @ (s - t),
        outer.conjugate_gap(s, outer.gradient(t)),
    )
    assert bound == pytest.approx(exact) if ties == "breslow" else exact <= bound <= 1.5 * exact


def test_cox_matches_cvxpy():
    x = cp.Variable(n)
    u = (A - A.mean(axis=0)) @ x
    loss = sum(cp.log_sum_exp(u[time >= time[i]]) - u[i] for i in np.flatnonzero(event))
    problem = pk.Problem(S.Cox(sparse.csr_array(A), time, event, ties="breslow"), pk.prox.L1(), lam=0.5)
    assert pk.solve(problem).objective == pytest.approx(minimum(loss + 0.5 * cp.norm1(x)), rel=2e-6)


def test_cox_names_what_is_wrong():
    for options, message in [
        ({"event": 0 * event}, "no event"),
        ({"event": 2 * event}, "0 or 1"),
        ({"ties": "x"}, "ties"),
    ]:
        with pytest.raises(ValueError, match=message):
            S.Cox(A, time, **options)
