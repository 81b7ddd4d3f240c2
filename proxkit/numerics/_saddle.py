"""The Newton system of a few wide rows, solved for their duals first, as a linear program's usually is."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from proxkit.core._numeric import dense, norm
from proxkit.core._types import Array, Matrix
from proxkit.numerics._normal import dense_solver

_REFINEMENTS = 4
_ACCURACY = 1e-6


def saddle_solver(
    rows: Matrix, weights: Array, diagonal: Array, stiffness: Array
) -> Callable[[Array, Array, float], tuple[Array, Array]]:
    """Finds ``x`` and ``t`` with ``diagonal * x + rows' (weights * t + shift) = force``, ``t = rows @ x``.

    Where a weight is huge, the ``t`` that is returned meets the first equation, which ``rows @ x`` would not.
    The second equation is the one that rounding can spoil, as when ``diagonal`` is all but zero. If it is off
    by more than ``floor`` in the norm of ``stiffness``, and by more than a small share, that is a
    ``LinAlgError``. The weights must be positive.
    """
    inverse, unit = 1 / diagonal, np.sqrt(stiffness)
    if sparse.issparse(rows):
        inner = dense(rows @ sparse.diags_array(inverse) @ rows.T)
    else:
        inner = (root := rows * np.sqrt(inverse)) @ root.T
    invert = dense_solver(inner, 1 / weights)

    def solve(force: Array, shift: Array, floor: float) -> tuple[Array, Array]:
        x, t = inverse * force, -shift / weights
        miss = rows @ x - t
        for _ in range(_REFINEMENTS):
            dual = invert(miss)
            x, t = x - inverse * (rows.T @ dual), t + dual / weights
            miss = rows @ x - t
            if norm(unit * miss) <= max(floor, _ACCURACY * norm(unit * t)):
                return x, t
        raise np.linalg.LinAlgError("the rows' own system has lost its accuracy")

    return solve
