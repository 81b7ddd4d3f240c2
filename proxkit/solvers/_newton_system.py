"""SSNAL's linear systems, ``H + damping I + sigma B' (I - J) B``, by preconditioned conjugate gradients."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from proxkit.core import Problem
from proxkit.core._factor import factorize
from proxkit.core._numeric import as_rows, by_row, dense, inner, norm, row_norms
from proxkit.core._types import Array, Matrix

_LARGEST_DENSE = 2000
_ACCURACY = 0.05
_STEPS = 200
# A factorization is kept until a solve takes this many more steps than its first did.
_STALE = 10


class NewtonSystem:
    """The preconditioner replaces each row's block of ``I - J`` by one number, so that columns decouple."""

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self._matrix: Matrix | None = sparse.eye_array(problem.shape[0], format="csr")
        if problem.operator is not None:
            self._matrix = problem.operator.matrix()
        design = problem.smooth.split()[1]
        explicit = [self._matrix] if design is None else [self._matrix, design.matrix()]
        if problem.shape[0] > _LARGEST_DENSE and not all(map(sparse.issparse, explicit)):
            self._matrix = None
        self._precondition: Callable[[Array], Array] | None = None
        self._allowed = 0

    def solve(
        self, lam: float, x: Array, shifted: Array, y: Array, sigma: float, damping: float, target: Array
    ) -> Array:
        """The Newton direction at ``x``, where ``y`` is the prox of ``shifted``."""
        problem = self._problem
        hessian = problem.smooth.hessian_product(x)
        jacobian = problem.penalty.jacobian(shifted, lam / sigma) if lam else lambda direction: direction
        assert hessian is not None and jacobian is not None

        def multiply(direction: Array) -> Array:
            image = problem.apply(direction)
            return hessian(direction) + damping * direction + sigma * problem.adjoint(image - jacobian(image))

        if self._precondition is not None:
            direction, steps = _conjugate_gradients(multiply, target, self._precondition, self._allowed)
            if steps < self._allowed:
                return direction
        stiffness = sigma * _row_stiffness(jacobian, shifted, y)
        self._precondition = self._factorize(x, stiffness, damping)
        direction, steps = _conjugate_gradients(multiply, target, self._precondition, _STEPS)
        self._allowed = steps + _STALE
        return direction

    def _factorize(self, x: Array, stiffness: Array, damping: float) -> Callable[[Array], Array]:
        problem, matrix = self._problem, self._matrix
        hessian = None if matrix is None else problem.smooth.hessian(x)
        if matrix is not None and hessian is not None:
            bending = matrix.T @ (sparse.diags_array(stiffness) @ matrix)
            both_sparse = sparse.issparse(hessian) and sparse.issparse(bending)
            system = hessian + bending if both_sparse else dense(hessian) + dense(bending)
            try:
                return factorize(system + sparse.diags_array(damping + 1e-13 * system.diagonal()))
            except np.linalg.LinAlgError:
                pass
        if problem.operator is not None:
            return lambda residual: residual
        diagonal = by_row(stiffness + damping + (problem.smooth.lipschitz or 1.0) / 4, x)
        return lambda residual: residual / diagonal


def _row_stiffness(jacobian: Callable[[Array], Array], shifted: Array, y: Array) -> Array:
    """A typical eigenvalue of ``I - J`` on each row."""
    if shifted.size > len(shifted):
        # Across a row, a norm's prox shrinks by the same share as it shortens the row.
        lengths = row_norms(shifted)
        return np.divide(row_norms(shifted - y), lengths, out=np.ones_like(lengths), where=lengths > 0).clip(
            0, 1
        )
    signs = np.random.default_rng(0).choice([-1.0, 1.0], shifted.shape)
    return as_rows(1 - signs * jacobian(signs))[:, 0].clip(0, 1)


def _conjugate_gradients(
    multiply: Callable[[Array], Array], target: Array, precondition: Callable[[Array], Array], limit: int
) -> tuple[Array, int]:
    """An approximate solution, and the steps taken."""
    solution, residual, goal = np.zeros_like(target), target, _ACCURACY * norm(target)
    direction, last = solution, 1.0
    for steps in range(limit):
        if norm(residual) <= goal:
            return solution, steps
        scaled = np.ascontiguousarray(precondition(residual))
        energy = inner(residual, scaled)
        direction, last = scaled + (energy / last) * direction, energy
        bent = multiply(direction)
        curvature = inner(direction, bent)
        if not (curvature > 0 and energy > 0):
            return solution if steps else direction, steps
        solution, residual = (
            solution + (energy / curvature) * direction,
            residual - (energy / curvature) * bent,
        )
    return solution, limit
