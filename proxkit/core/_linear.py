"""Linear maps, and the wrappers that make one from an array or a SciPy operator."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, eigsh

from proxkit.core._numeric import dense
from proxkit.core._part import Part
from proxkit.core._structure import (
    GraphForm,
)
from proxkit.core._types import Array, Matrix
from proxkit.core._validation import as_matrix

# Up to this size the norm comes from a dense eigenvalue problem, and beyond it from Lanczos.
_DENSE_NORM = 64


class LinearMap(Part, ABC):
    """A linear map of shape ``(m, n)``. It acts on a vector, or on each column of an ``(n, d)`` matrix.

    A subclass sets ``shape`` and defines ``apply`` and ``adjoint``. ``B @ x`` and ``B.T @ z`` call them.
    """

    shape: tuple[int, int]

    _defining = ("apply", "adjoint")
    _describing = ("matrix", "norm", "compose")

    @abstractmethod
    def apply(self, x: Array) -> Array:
        """``B x``."""

    @abstractmethod
    def adjoint(self, z: Array) -> Array:
        """``B' z``."""

    def matrix(self) -> Matrix | None:
        """The map as a dense or sparse array, or None if it is matrix-free."""
        return None

    def graph_form(self) -> GraphForm | None:
        """The map as differences along the edges of a graph. A sparse ``matrix`` is recognised without it."""
        return None

    def _acts_like(self, ancestor: Any) -> bool:
        probe = np.random.default_rng(0).standard_normal(self.shape[1])
        return np.array_equal(self.apply(probe), ancestor.apply(self, probe))

    @cached_property
    def norm(self) -> float:
        """The spectral norm, or an upper bound on it."""
        wide = self.shape[0] < self.shape[1]
        first, second = (self.adjoint, self.apply) if wide else (self.apply, self.adjoint)
        size = min(self.shape)
        if size <= _DENSE_NORM:
            gram = second(first(np.eye(size)))
            return math.sqrt(np.linalg.eigvalsh(gram).max(initial=0.0))
        start = np.random.default_rng(0).standard_normal(size)
        # ARPACK's stopping test is absolute for small eigenvalues, so work at unit scale.
        scale = float(np.linalg.norm(second(first(start))) / np.linalg.norm(start))
        if scale == 0:
            return 0.0
        product = LinearOperator((size, size), lambda v: second(first(v.ravel())) / scale, dtype=float)
        top = eigsh(product, k=1, v0=start, tol=1e-3, return_eigenvectors=False)[0]
        return math.sqrt(top * scale * (1 + 2e-3))

    def compose(self, inner: "LinearMap") -> "LinearMap":
        """The map ``x -> self @ (inner @ x)``; explicit where both are."""
        left = self.matrix()
        if left is not None and (product := inner._right_multiply(left)) is not None:
            return product if isinstance(product, LinearMap) else MatrixMap(product)
        return _Product(self, inner)

    def _right_multiply(self, left: Matrix) -> Matrix | None:
        right = self.matrix()
        return None if right is None else left @ right

    @property
    def T(self) -> "LinearMap":
        """The adjoint, as a map."""
        return _Adjoint(self)

    def __matmul__(self, x: Array) -> Array:
        return self.apply(np.asarray(x))


class MatrixMap(LinearMap):
    """A dense or sparse matrix that is already validated."""

    def __init__(self, matrix: Matrix) -> None:
        if not sparse.issparse(matrix) and not (matrix.flags.c_contiguous or matrix.flags.f_contiguous):
            matrix = np.ascontiguousarray(matrix)
        self._matrix, self._transpose = matrix, matrix.T
        self.shape = matrix.shape

    def apply(self, x: Array) -> Array:
        return self._matrix @ x

    def adjoint(self, z: Array) -> Array:
        return self._transpose @ z

    def matrix(self) -> Matrix:
        return self._matrix

    @cached_property
    def gram(self) -> Matrix:
        """``B' B``."""
        return self._transpose @ self._matrix


class Selection(LinearMap):
    """Places a short vector at the rows ``keep`` of a zero vector of length ``n``."""

    norm = 1.0

    def __init__(self, keep: Array, n: int) -> None:
        self.keep = keep
        self.shape = (n, len(keep))

    def apply(self, x: Array) -> Array:
        full = np.zeros((self.shape[0], *x.shape[1:]))
        full[self.keep] = x
        return full

    def adjoint(self, z: Array) -> Array:
        return z[self.keep]

    def matrix(self) -> Matrix:
        count = len(self.keep)
        return sparse.csc_array((np.ones(count), self.keep, np.arange(count + 1)), shape=self.shape)

    def _right_multiply(self, left: Matrix) -> Matrix:
        return left[:, self.keep]


class _Operator(LinearMap):
    """A SciPy or PyLops ``LinearOperator``."""

    def __init__(self, operator: Any) -> None:
        self._operator = operator
        self.shape = (int(operator.shape[0]), int(operator.shape[1]))

    def apply(self, x: Array) -> Array:
        return np.asarray(self._operator.matvec(x) if x.ndim == 1 else self._operator.matmat(x), float)

    def adjoint(self, z: Array) -> Array:
        return np.asarray(self._operator.rmatvec(z) if z.ndim == 1 else self._operator.rmatmat(z), float)


class _Adjoint(LinearMap):
    def __init__(self, original: LinearMap) -> None:
        self._original = original
        self.shape = (original.shape[1], original.shape[0])

    def apply(self, x: Array) -> Array:
        return self._original.adjoint(x)

    def adjoint(self, z: Array) -> Array:
        return self._original.apply(z)

    def matrix(self) -> Matrix | None:
        matrix = self._original.matrix()
        return None if matrix is None else matrix.T


class _Product(LinearMap):
    def __init__(self, outer: LinearMap, inner: LinearMap) -> None:
        self._outer, self._inner = outer, inner
        self.shape = (outer.shape[0], inner.shape[1])

    def apply(self, x: Array) -> Array:
        return self._outer.apply(self._inner.apply(x))

    def adjoint(self, z: Array) -> Array:
        return self._inner.adjoint(self._outer.adjoint(z))


def as_linear_map(value: Any, name: str) -> LinearMap:
    """A ``LinearMap`` from one, or from an array, a sparse matrix or a SciPy or PyLops operator."""
    if isinstance(value, LinearMap):
        return value
    if not (hasattr(value, "matvec") and hasattr(value, "rmatvec")):
        return MatrixMap(as_matrix(value, name))
    if np.dtype(value.dtype).kind == "c":
        raise ValueError(f"{name} must be real, but it is a complex operator")
    operator = _Operator(value)
    try:
        probe = operator.adjoint(operator.apply(np.ones(operator.shape[1])))
    except NotImplementedError as error:
        raise ValueError(f"{name} needs an adjoint: give the LinearOperator an rmatvec") from error
    if not np.isfinite(probe).all():
        raise ValueError(f"{name} returns NaN or infinity")
    return operator


def to_dense(operator: LinearMap) -> Array:
    """Any map as a dense matrix."""
    matrix = operator.matrix()
    return operator.apply(np.eye(operator.shape[1])) if matrix is None else dense(matrix)
