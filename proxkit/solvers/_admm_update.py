"""ADMM's smooth step: ``argmin_x f(x) + rho |Bx - v|^2 / 2``."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, cg

from proxkit.core import Problem
from proxkit.core._factor import factorize
from proxkit.core._numeric import dense
from proxkit.core._types import Array, Matrix

# A wide design's dense Hessian is not formed beyond this size; conjugate gradients take over.
_LARGEST_DENSE = 5000


class SmoothStep:
    """Uses the term's own prox where ``B`` is the identity, and otherwise solves with ``H + rho B'B``.

    ``H`` is the Hessian of a quadratic term. Any other term is majorized, with ``H = L I``.
    """

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        smooth, origin = problem.smooth, np.zeros(problem.shape)
        self._by_prox = problem.operator is None and smooth.prox(origin, 1.0) is not None
        #: Whether another rho costs a factorization.
        self.factorizes = False
        if self._by_prox:
            return
        identity = sparse.eye_array(problem.shape[0], format="csr")
        matrix = identity if problem.operator is None else problem.operator.matrix()
        hessian: Matrix | None = None
        product = smooth.hessian_product(origin) if smooth.quadratic else None
        if product is None:
            bound = smooth.lipschitz or 1.0
            hessian, product = bound * identity, lambda direction: bound * direction
        elif matrix is not None and (problem.shape[0] <= _LARGEST_DENSE or _sparse_design(problem)):
            hessian = smooth.hessian(origin)
        self._product: Callable[[Array], Array] = product
        if matrix is not None and hessian is not None:
            self.factorizes = True
            self._terms: tuple[Matrix, Matrix] = hessian, matrix.T @ matrix
            if not all(map(sparse.issparse, self._terms)):
                self._terms = dense(hessian), dense(self._terms[1])
            self._rho = 0.0

    def __call__(self, x: Array, target: Array, rho: float) -> Array:
        problem = self._problem
        if self._by_prox:
            new = problem.smooth.prox(target, 1 / rho)
            assert new is not None
            return new
        # Solving for the change corrects earlier rounding and lets an iterative solve be rough.
        descent = rho * problem.adjoint(target - problem.apply(x)) - problem.smooth.gradient(x)
        if not self.factorizes:
            return x + self._conjugate_gradients(descent, rho)
        if rho != self._rho:
            system = self._terms[0] + rho * self._terms[1]
            # The shift makes a singular system solvable and does not move the fixed point.
            shift = sparse.diags_array(1e-12 * system.diagonal() + 1e-15 * (system.diagonal().max() or 1.0))
            self._solve, self._rho = factorize(system + shift), rho
        return x + self._solve(descent)

    def _conjugate_gradients(self, descent: Array, rho: float) -> Array:
        problem = self._problem

        def multiply(flat: Array) -> Array:
            direction = flat.reshape(descent.shape)
            return (self._product(direction) + rho * problem.adjoint(problem.apply(direction))).ravel()

        system = LinearOperator((descent.size, descent.size), multiply, dtype=float)
        return cg(system, descent.ravel(), rtol=1e-3, maxiter=200)[0].reshape(descent.shape)


def _sparse_design(problem: Problem) -> bool:
    design = problem.smooth.split()[1]
    return design is None or sparse.issparse(design.matrix())
