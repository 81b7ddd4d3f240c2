"""The maps between array shapes and their algebra, against NumPy, SciPy and explicit matrices."""

import pickle

import numpy as np
import pylops
import pytest
from scipy import ndimage, sparse

import proxkit as pk
from proxkit.linops import FFT, Convolution, Diagonal, Difference, Function, Gradient, Mask, Stack

rng = np.random.default_rng(0)
SHAPE = (5, 4)
SEEN = rng.random(SHAPE) < 0.6
KERNEL, COILS = rng.normal(size=(3, 2)), rng.normal(size=(3, *SHAPE, 2)) @ [1, 1j]
A, C = rng.normal(size=(7, 20)), rng.normal(size=(6, 5, 2)) @ [1, 1j]


def gradient(x, axes=(0, 1)):
    return np.array([np.diff(x, axis=k, append=x.take([-1], k)) for k in axes])


def fourier(x):
    return np.fft.fft2(x, norm="ortho")


def row_sums():
    return Function(lambda x: x.sum(axis=1), lambda z: np.outer(z, np.ones(4)), SHAPE)


MAPS = {
    "gradient": (Gradient(SHAPE), gradient),
    "one axis": (Gradient(SHAPE, axes=-1), lambda x: gradient(x, [1])),
    "fft": (FFT(SHAPE), fourier),
    "mask": (Mask(SEEN), lambda x: x[SEEN]),
    "diagonal": (Diagonal(COILS[0]), lambda x: COILS[0] * x),
    "coils": (FFT(COILS.shape, axes=(1, 2)) @ Diagonal(COILS, shape=SHAPE), lambda x: fourier(COILS * x)),
    "callables": (row_sums(), lambda x: x.sum(axis=1)),
    "sampled fft": (Mask(SEEN) @ FFT(SHAPE), lambda x: fourier(x)[SEEN]),
    "sum": (2 * Diagonal(SEEN) - FFT(SHAPE) / 1j, lambda x: 2 * SEEN * x - fourier(x) / 1j),
    "matrix of the pixels": (A @ Diagonal(SEEN), lambda x: A @ (SEEN * x).ravel()),
    "matrix of the columns": (C @ Diagonal(SEEN), lambda x: C @ (SEEN * x)),
    "after a matrix": (Gradient((6, 4)) @ pk.linops.as_map(C), lambda x: gradient(C @ x)),
    "laplacian": (Gradient(SHAPE).T @ Gradient(SHAPE), lambda x: -ndimage.laplace(x)),
    "stack": (Stack([Mask(SEEN), None, C]), lambda x: np.r_[x[SEEN], x.ravel(), (C @ x).ravel()]),
    "pylops": (pk.linops.as_map(pylops.Gradient(SHAPE, kind="forward")), gradient),
}
for mode in ("reflect", "wrap", "constant"):
    for name, kernel in (("", KERNEL), (" complex", COILS[0, :2, :3])):
        expected = lambda x, k=kernel, mode=mode: ndimage.convolve(x, k, mode=mode)  # noqa: E731
        MAPS[mode + name] = Convolution(kernel, SHAPE, mode=mode), expected


@pytest.mark.parametrize("name", MAPS)
def test_a_map_its_adjoint_its_matrix_and_its_norm(name):
    B, formula = MAPS[name]
    matrix = np.array([formula(unit.reshape(SHAPE)).ravel() for unit in np.eye(20)]).T
    x = rng.normal(size=(*SHAPE, 2)) @ [1, 1j]
    z = rng.normal(size=(*B.output_shape, 2)) @ [1, 1j]
    np.testing.assert_allclose(B @ x.real, formula(x.real), atol=1e-12)
    np.testing.assert_allclose((B @ x).ravel(), matrix @ x.ravel(), atol=1e-12)
    np.testing.assert_allclose((B.T @ z).ravel(), matrix.conj().T @ z.ravel(), atol=1e-12)
    assert B.norm == pytest.approx(np.linalg.norm(matrix, 2), rel=3e-3)
    if (explicit := B.matrix()) is not None:
        np.testing.assert_allclose(sparse.csr_array(explicit).toarray(), matrix, atol=1e-12)
    if name != "callables":
        np.testing.assert_array_equal(pickle.loads(pickle.dumps(B)) @ x, B @ x)


def test_the_algebra_of_maps_on_vectors():
    D, M = Difference(20), np.diff(np.eye(20), axis=0)
    x = rng.normal(size=(20, 3))
    np.testing.assert_allclose((A[:, :19] @ D - 3 * A) @ x, (A[:, :19] @ M - 3 * A) @ x)
    np.testing.assert_allclose((-D @ sparse.eye_array(20)).matrix().toarray(), -M)
    blocks = pk.linops.block([[D, None], [A, np.eye(7)]])
    expected = np.block([[M, np.zeros((19, 7))], [A, np.eye(7)]])
    np.testing.assert_allclose(blocks @ np.eye(27), expected)
    np.testing.assert_allclose(blocks.T @ np.eye(26), expected.T)


@pytest.mark.parametrize("order", [1, 2, 3])
def test_uneven_differences_vanish_on_polynomials(order):
    at = np.sort(rng.random(12))
    D = Difference(12, order, positions=at)
    assert abs(D @ at ** (order - 1)).max() < 1e-8 < abs(D @ at**order).min()
    assert np.linalg.norm(D.matrix().toarray(), 2) <= D.norm
    even = Difference(12, order, positions=np.arange(12))
    np.testing.assert_allclose(even.T @ np.eye(12 - order), Difference(12, order).matrix().toarray().T)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: Gradient((0, 3)), "positive integer"),
        (lambda: Gradient(SHAPE, axes=(0, -2)), "none twice"),
        (lambda: Gradient(SHAPE) @ np.ones((4, 5)), r"shape \(5, 4\)"),
        (lambda: Mask([0, 2]), "True and False"),
        (lambda: Mask(SEEN) @ FFT((4, 5)), "takes an array of shape"),
        (lambda: Mask(SEEN) + FFT(SHAPE), "cannot be added"),
        (lambda: FFT(SHAPE) * np.ones(SHAPE), "Use @"),
        (lambda: Convolution([1.0, 2.0], SHAPE), "2 axes"),
        (lambda: Diagonal([np.nan]), "NaN"),
        (lambda: Function(np.cumsum, np.cumsum, 5), "not the adjoint"),
        (lambda: Difference(3, positions=[0, 1, 1]), "increasing"),
        (lambda: pk.linops.variables(2, 3)[0] + pk.linops.variables(2, 1, 2)[0], "one call"),
    ],
)
def test_bad_input_is_named(make, message):
    with pytest.raises(ValueError, match=message):
        make()
