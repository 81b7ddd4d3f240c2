"""Problems with no smooth term, array shapes, complex numbers or several variables, against CVXPY."""

import pickle

import cvxpy as cp
import numpy as np
import pylops
import pytest

import proxkit as pk
from proxkit.linops import FFT, Gradient, Mask, variables
from proxkit.prox import L1, L2, AlongAxis, Box, Equal, L2Ball, Nuclear, Translate
from proxkit.smooth import LeastSquares, SquaredDistance

rng = np.random.default_rng(0)
A, b = rng.normal(size=(8, 12)), rng.normal(size=8)
C, c = A + 1j * rng.normal(size=A.shape), b + 1j * rng.normal(size=8)
IMAGE, SEEN = rng.normal(size=(4, 3)), rng.random((4, 3)) < 0.7
G = Gradient((4, 3)).matrix().toarray()
F = np.kron(*(np.fft.fft(np.eye(n), norm="ortho") for n in (4, 3)))[SEEN.ravel()]
SAMPLES = F @ IMAGE.ravel() + 0.3j
TV = AlongAxis(L2(), 0)


def variation(x):
    parts = [cp.real(G @ x), cp.imag(G @ x)] if x.is_complex() else [G @ x]
    return cp.sum(cp.norm(cp.vstack([part.reshape((2, 12), order="C") for part in parts]), axis=0))


def half_square(residual):
    return cp.sum_squares(residual) / 2


class Modulus(pk.ProxOperator):
    """A user's operator that handles complex input itself."""

    convex = True

    def __call__(self, x):
        return np.abs(x).sum()

    def prox(self, x, step):
        return x * (1 - step / np.maximum(np.abs(x), step))


# A problem, and its twin as a function of a flat variable: an objective followed by constraints.
MODELS = {
    "no smooth term": (
        lambda: pk.Problem(None, [L1(), Equal(b)], operator=[None, A]),
        lambda x: [cp.norm1(x), A @ x == b],
    ),
    "loss": (
        lambda: pk.Problem(pk.Loss(L2(), A, b), L1(), lam=0.5),
        lambda x: [cp.norm(A @ x - b) + 0.5 * cp.norm1(x)],
    ),
    "loss alone": (
        lambda: pk.Problem(pk.Loss(L1(), A.T, A[0] ** 2), []),
        lambda x: [cp.norm1(A.T @ x - A[0] ** 2)],
    ),
    "denoising": (
        lambda: pk.Problem(SquaredDistance(IMAGE), TV, operator=Gradient((4, 3)), lam=0.3),
        lambda x: [half_square(x - IMAGE.ravel()) + 0.3 * variation(x)],
    ),
    "missing entries": (
        lambda: pk.Problem(
            SquaredDistance(np.ma.masked_array(IMAGE, ~SEEN)), TV, operator=Gradient((4, 3)), lam=0.3
        ),
        lambda x: [half_square((x - IMAGE.ravel())[SEEN.ravel()]) + 0.3 * variation(x)],
    ),
    "a matrix of the pixels": (
        lambda: pk.Problem(LeastSquares(A, b), [TV, Box(0)], operator=[Gradient((4, 3)), None], lam=0.3),
        lambda x: [half_square(A @ x - b) + 0.3 * variation(x), x >= 0],
    ),
    "pylops dims": (
        lambda: pk.Problem(
            SquaredDistance(IMAGE), TV, operator=pylops.Gradient((4, 3), kind="forward"), lam=0.3
        ),
        lambda x: [half_square(x - IMAGE.ravel()) + 0.3 * variation(x)],
    ),
    "complex lasso": (
        lambda: pk.Problem(LeastSquares(C, c), L1(), lam=2.0),
        lambda x: [half_square(C @ x - c) + 2 * cp.norm1(x)],
    ),
    "complex data": (
        lambda: pk.Problem(LeastSquares(A, c), Modulus(), lam=2.0),
        lambda x: [half_square(A @ x - c) + 2 * cp.norm1(x)],
    ),
    "complex constraint": (
        lambda: pk.Problem(pk.Loss(L2Ball(0.5), C, c), pk.prox.LInf(), lam=3.0),
        lambda x: [3 * cp.max(cp.abs(x)), cp.norm(C @ x - c) <= 0.5],
    ),
    "fourier samples": (
        lambda: pk.Problem(
            LeastSquares(Mask(SEEN) @ FFT((4, 3)), SAMPLES), TV, operator=Gradient((4, 3)), lam=0.1
        ),
        lambda x: [half_square(F @ x - SAMPLES) + 0.1 * variation(x)],
    ),
    "a real x under a complex map": (
        lambda: pk.Problem(None, [Box(-1, 1), Translate(L1(), c)], operator=[None, C], dtype=float),
        lambda x: [cp.norm1(C @ x - c), cp.abs(x) <= 1],
    ),
    "completion by a mask": (
        lambda: pk.Problem(LeastSquares(Mask(SEEN), IMAGE[SEEN]), Nuclear(), lam=0.3),
        lambda x: [
            half_square((x - IMAGE.ravel())[SEEN.ravel()]) + 0.3 * cp.normNuc(x.reshape((4, 3), order="C"))
        ],
    ),
}


def optimum(objective, *constraints):
    return cp.Problem(cp.Minimize(objective), list(constraints)).solve(solver="CLARABEL")


@pytest.mark.parametrize("name", MODELS)
def test_a_model_agrees_with_cvxpy_and_its_result_can_be_used_again(name):
    make, twin = MODELS[name]
    problem = make()
    result = pk.solve(problem, tol=1e-8)
    x = cp.Variable(result.x.size, complex=problem.dtype is complex)
    assert result.objective == pytest.approx(optimum(*twin(x)), rel=1e-6)
    assert (result.x.shape, result.x.dtype, result.dual.shape) == (
        problem.shape,
        problem.dtype,
        problem.dual_shape,
    )
    x.value = result.x.ravel()
    assert twin(x)[0].value == pytest.approx(result.objective, rel=1e-6)
    assert pk.certify(pickle.loads(pickle.dumps(problem)), result.x, result.dual).error < 1e-7
    assert pk.solve(problem, x0=result).objective == pytest.approx(result.objective, rel=1e-5)


@pytest.mark.parametrize("shapes", [((4, 3), (2, 3)), ((4, 3), 5)], ids=["stacked rows", "flat"])
def test_several_variables(shapes):
    U, V = variables(*shapes)
    mix = rng.normal(size=(4, 2) if len(np.zeros(shapes[1]).shape) == 2 else (12, 5))
    if mix.shape == (4, 2):
        fit = LeastSquares(U + mix @ V, IMAGE)
    else:
        fit = LeastSquares(np.eye(12) @ U + mix @ V, IMAGE.ravel())
    problem = pk.Problem(fit, [TV, L1()], operator=[Gradient((4, 3)) @ U, V], lam=0.3)
    result = pk.solve(problem, tol=1e-8)
    u, v = cp.Variable(12), cp.Variable(shapes[1])
    residual = u + (mix @ v).flatten(order="C") - IMAGE.ravel()
    best = optimum(half_square(residual) + 0.3 * (variation(u) + cp.sum(cp.abs(v))))
    assert [part.shape for part in result.x] == [(4, 3), v.shape]
    assert problem.objective(result.x) == pytest.approx(best, rel=1e-6)
    assert [block.shape for block in problem.operator.split(result.dual)] == [(2, 4, 3), v.shape]
    assert pk.solve(problem, x0=result.x).objective == pytest.approx(best, rel=1e-5)


def test_low_rank_plus_sparse():
    L, S = variables(IMAGE.shape, IMAGE.shape)
    problem = pk.Problem(None, [Nuclear(), L1(weights=0.6), Equal(IMAGE)], operator=[L, S, L + S])
    low_rank, outliers = pk.solve(problem, tol=1e-8).x
    X = cp.Variable(IMAGE.shape)
    best = optimum(cp.normNuc(X) + 0.6 * cp.sum(cp.abs(IMAGE - X)))
    assert Nuclear()(low_rank) + 0.6 * abs(outliers).sum() == pytest.approx(best, rel=1e-6)
    np.testing.assert_allclose(low_rank + outliers, IMAGE, atol=1e-6)


@pytest.mark.parametrize(("design", "target"), [(A, b), (C, c)], ids=["real", "complex"])
def test_lam_does_not_multiply_a_loss_along_a_path(design, target):
    lams = [1.5, 0.7]
    path = pk.solve_path(pk.Problem(pk.Loss(L2(), design, target), L1()), lams, tol=1e-8)
    x = cp.Variable(12, complex=design is C)
    expected = [optimum(cp.norm(design @ x - target) + lam * cp.norm1(x)) for lam in lams]
    assert [result.objective for result in path] == pytest.approx(expected, rel=1e-6)


def test_a_wide_complex_lasso_is_sieved():
    design = rng.normal(size=(30, 200, 2)) @ [1, 1j]
    target = design[:, :3] @ [1, 2j, -1]
    result = pk.solve(pk.Problem(LeastSquares(design, target), L1(), lam=8.0), tol=1e-12)
    slope, alive = design.conj().T @ (target - design @ result.x), result.x != 0
    assert 0 < max(result.reduced_sizes) < 400 and abs(slope).max() < 8 + 1e-4
    np.testing.assert_allclose(slope[alive], 8 * result.x[alive] / abs(result.x[alive]), atol=1e-4)


def test_an_operator_that_says_real_and_returns_complex_values():
    operator = pylops.FunctionOperator(lambda x: C @ x, lambda z: C.conj().T @ z, 8, 12)
    found = pk.solve(pk.Problem(LeastSquares(operator, b), L1()))
    assert found.objective == pytest.approx(
        pk.solve(pk.Problem(LeastSquares(C, b), L1())).objective, rel=1e-5
    )


def test_pylops_on_flat_vectors_stays_flat():
    problem = pk.Problem(SquaredDistance(IMAGE.ravel()), L1(), operator=pylops.Gradient((4, 3)), lam=0.1)
    result = pk.solve(problem)
    assert (result.x.shape, result.dual.shape) == ((12,), (24,))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: pk.Problem(None, L1()), "shape of x is unknown"),
        (lambda: pk.Problem(pk.Loss(L1(), A, b), L1(), lam=0), "positive beside a Loss"),
        (lambda: pk.Loss(L1(), A, b[:3]), "b has shape"),
        (lambda: pk.Problem(LeastSquares(C, c), Box(0)), "dtype=float"),
        (lambda: pk.Problem(LeastSquares(C, c), pk.prox.Simplex()), "Simplex does not take complex"),
        (lambda: pk.Problem(pk.smooth.Logistic(A, b > 0), L1(), dtype=complex), "does not take complex"),
        (lambda: pk.Problem(SquaredDistance(c), L1(), dtype=float), "complex data"),
        (lambda: pk.Problem(SquaredDistance(b), L1(), dtype=int), "float or complex"),
        (
            lambda: pk.Problem(SquaredDistance(IMAGE.T), L1(), operator=Gradient((4, 3))),
            "takes an array of shape",
        ),
        (lambda: pk.Problem(SquaredDistance(b), L1(), operator=variables(8, 2)[0]), "compose it with"),
        (lambda: LeastSquares(np.ma.masked_greater(A, 1), b), "masked entries"),
        (lambda: SquaredDistance([np.nan, 1.0], weights=[1, 0]), "NaN"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        pk.solve(make())
