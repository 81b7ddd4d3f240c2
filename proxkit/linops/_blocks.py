"""Maps of several variables, and maps that are made of blocks."""

import math
from collections.abc import Sequence
from itertools import accumulate
from typing import Any

import numpy as np
from scipy import sparse

from proxkit.core._linear import LinearMap, Reshaped, as_linear_map, packed_shape, with_dims
from proxkit.core._stack import Stack
from proxkit.core._types import Array, Matrix, Shape
from proxkit.core._validation import as_shape


class _Rows(LinearMap):
    """``x -> x[start:stop]``."""

    norm = 1.0
    takes_complex = True

    def __init__(self, start: int, stop: int, n: int) -> None:
        self._rows, self.shape = slice(start, stop), (stop - start, n)

    def apply(self, x: Array) -> Array:
        return x[self._rows].copy()

    def adjoint(self, z: Array) -> Array:
        full = np.zeros((self.shape[1], *z.shape[1:]), np.result_type(z, float))
        full[self._rows] = z
        return full

    def matrix(self) -> Matrix:
        return sparse.eye_array(*self.shape, k=self._rows.start, format="csr")


def _consecutive(sizes: Sequence[int]) -> list[LinearMap]:
    ends = list(accumulate(sizes))
    return [_Rows(end - size, end, ends[-1]) for size, end in zip(sizes, ends, strict=True)]


def variables(*shapes: Shape | int) -> tuple[LinearMap, ...]:
    """The unknowns of a problem in several variables, each as the map that picks it out.

    Sums and products of these maps serve as operators and designs. ``result.x`` is then a tuple with an
    array for each variable, and ``x0`` and ``Problem.objective`` take such a tuple.

    Parameters
    ----------
    *shapes : int or tuple of int
        The shape of each variable.

    Examples
    --------
    A matrix as the sum of one of low rank and a sparse one:

    >>> import numpy as np, proxkit as pk
    >>> M = np.ones((8, 8)) + 5 * np.eye(8, k=6)
    >>> L, S = pk.linops.variables(M.shape, M.shape)
    >>> penalties = [pk.prox.Nuclear(), pk.prox.L1(weights=0.4), pk.prox.Equal(M)]
    >>> low_rank, outliers = pk.solve(pk.Problem(None, penalties, operator=[L, S, L + S])).x
    >>> int((abs(outliers) > 0.01).sum())
    2
    """
    if not shapes:
        raise ValueError("variables needs the shape of at least one variable")
    checked = tuple(as_shape(shape, "each shape") for shape in shapes)
    packed = packed_shape(checked)
    picks = _consecutive([math.prod(shape) // math.prod(packed[1:]) for shape in checked])
    if len(packed) == 1:
        picks = [
            pick if len(shape) == 1 else Reshaped(pick, packed, shape)
            for pick, shape in zip(picks, checked, strict=True)
        ]
    for pick in picks:
        pick.variables = checked
    return tuple(picks)


def block(rows: Sequence[Sequence[Any]]) -> LinearMap:
    """The map with these blocks, as ``numpy.block`` makes a matrix. None is a block of zeros.

    A block is an array, a sparse matrix, an operator or a map on vectors.
    """
    if not isinstance(rows, (list, tuple)) or not all(isinstance(row, (list, tuple)) for row in rows):
        raise ValueError(f"rows must be a list of lists of maps, got {rows!r}")
    if len({len(row) for row in rows}) != 1 or any(all(part is None for part in row) for row in rows):
        raise ValueError("rows must be equally long, and each must have a block that is not None")
    maps = [[None if part is None else as_linear_map(part, "each block") for part in row] for row in rows]
    widths = [{part.shape[1] for part in column if part is not None} for column in zip(*maps, strict=True)]
    if any(len(found) != 1 for found in widths):
        raise ValueError(f"the blocks of each column must have one width, got {list(map(sorted, widths))}")
    picks = _consecutive([found.pop() for found in widths])
    return Stack([sum(B @ pick for B, pick in zip(row, picks, strict=True) if B is not None) for row in maps])


def as_map(operator: Any) -> LinearMap:
    """An array, a sparse matrix or a SciPy or PyLops operator as a map, ready for ``+``, ``*`` and ``@``.

    A PyLops operator becomes a map from arrays of its ``dims`` to arrays of its ``dimsd``.
    """
    return with_dims(as_linear_map(operator, "operator"))
