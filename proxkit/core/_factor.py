"""Factorizations of symmetric positive definite matrices."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from proxkit.core._numeric import dense
from proxkit.core._types import Array, Matrix

# From this size on, threads gain more than NumPy's copies cost.
_THREADED = 1500
# From this length on, the routines for one vector beat LAPACK's for many.
_LONG = 100


def factorize(matrix: Matrix) -> Callable[[Array], Array]:
    """A function that solves ``matrix @ x = b``. Raises ``LinAlgError`` if the matrix is singular."""
    size = matrix.shape[0]
    if sparse.issparse(matrix) and size > 100 and matrix.nnz < size * size / 8:
        try:
            return splu(
                sparse.csc_array(matrix),
                permc_spec="MMD_AT_PLUS_A",
                diag_pivot_thresh=0.0,
                options={"SymmetricMode": True},
            ).solve
        except RuntimeError as error:
            raise np.linalg.LinAlgError(str(error)) from error
    return substitution(cholesky(np.array(dense(matrix), order="F")))


def substitution(factor: Array) -> Callable[[Array], Array]:
    """Solves with the matrix of this upper Cholesky factor."""

    def solve(b: Array) -> Array:
        if b.ndim > 1 or len(b) < _LONG:
            return linalg.lapack.dpotrs(factor, b)[0]
        return linalg.blas.dtrsv(factor, linalg.blas.dtrsv(factor, b, trans=1), overwrite_x=True)

    return solve


def cholesky(matrix: Array) -> Array:
    """The upper factor, of a Fortran-ordered matrix that may be overwritten, or a ``LinAlgError``."""
    if len(matrix) > _THREADED:
        return np.linalg.cholesky(matrix.T).T  # during a run, only NumPy's BLAS has threads
    factor, failed = linalg.lapack.dpotrf(matrix, overwrite_a=True, clean=False)
    if failed:
        raise np.linalg.LinAlgError("the matrix is not positive definite")
    return factor


def safe_inverse(matrix: Matrix) -> Callable[[Array], Array] | None:
    """``factorize``, or None if the matrix is too nearly singular to give back a random vector."""
    try:
        solve = factorize(matrix)
    except np.linalg.LinAlgError:
        return None
    probe = np.random.default_rng(0).standard_normal(matrix.shape[0])
    return solve if np.allclose(solve(matrix @ probe), probe, rtol=0, atol=1e-5) else None
