"""Successive selections of a matrix's columns, each built from what the last one holds."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from proxkit.core._linear import LinearMap, MatrixMap, Selection
from proxkit.core._types import Array, Matrix

# From this many entries on, a product's time is that of reading the matrix.
_BEYOND_CACHE = 400_000
# The least number of products between two copies of a support's columns.
_REGATHER = 12


class WorkingSet(Selection):
    """A selection that follows ``previous``. A matrix composed with it reuses the columns of that one."""

    def __init__(self, keep: Array, n: int, previous: "WorkingSet | None" = None) -> None:
        super().__init__(keep, n)
        self._earlier: list[Columns] = [] if previous is None else previous._made
        self._made: list[Columns] = []

    def _right_multiply(self, left: Matrix) -> "Columns":
        columns = next((made for made in self._made if made.source is left), None)
        if columns is None:
            columns = Columns(
                left, self.keep, next((old for old in self._earlier if old.source is left), None)
            )
            self._earlier = [old for old in self._earlier if old.source is not left]
            self._made.append(columns)
        return columns


class Columns(MatrixMap):
    """``source[:, keep]`` for increasing ``keep``, stored by column."""

    def __init__(self, source: Matrix, keep: Array, previous: "Columns | None") -> None:
        self.source, self.keep = source, keep
        #: The last Gram matrix that was asked for, with its columns.
        self._known: tuple[Array, Array] | None = None if previous is None else previous._known
        if sparse.issparse(source):
            self._by_column: Matrix = source.tocsc() if previous is None else previous._by_column
            super().__init__(self._by_column[:, keep])
        elif previous is None or source.flags.f_contiguous:
            super().__init__(source.T[keep].T)
        else:
            # Gathering a column of a row-major matrix misses the cache at every entry.
            positions, fresh = _locate(keep, previous.keep)
            block = previous._transpose.take(positions, 0)
            block[fresh] = source.take(keep[fresh], 1).T
            super().__init__(block.T)

    @cached_property
    def gram(self) -> Matrix:
        block = self._transpose
        if sparse.issparse(block):
            return block @ self._matrix
        positions, fresh = _locate(self.keep, self.keep[:0] if self._known is None else self._known[0])
        if self._known is None or 2 * len(fresh) > len(block):
            gram = block @ block.T
        else:
            gram = self._known[1].take(positions, 0).take(positions, 1)
            gram[:, fresh] = products = block @ block[fresh].T
            gram[fresh] = products.T
        self._known = self.keep, gram
        return gram


def sparse_products(design: LinearMap) -> Callable[[Array], Array]:
    """``design.apply`` for a run of vectors that have many zeros, mostly in the same places."""
    matrix = design.matrix() if isinstance(design, MatrixMap) else None
    if isinstance(matrix, np.ndarray) and matrix.size >= _BEYOND_CACHE and len(matrix) >= 50:
        return _SupportProducts(matrix)
    return design.apply


class _SupportProducts:
    """Keeps a copy of the columns of a recent support, and reads no more than those and a few strays."""

    def __init__(self, matrix: Array) -> None:
        self._matrix, self._block, self._age = matrix, matrix[:, :0], 0
        self._held = np.zeros(matrix.shape[1], bool)

    def __call__(self, x: Array) -> Array:
        support: Any = x != 0 if x.ndim == 1 else x.reshape(len(x), -1).any(axis=1)
        count, strays = np.count_nonzero(support), np.flatnonzero(support & ~self._held)
        # Gathering a column costs up to twenty times as much as reading it in place.
        missed = len(strays) > len(x) // 100
        self._age += 1
        if self._age >= _REGATHER and 2 * count < len(x) and (missed or 3 * count < 2 * self._block.shape[1]):
            self._held, self._block, self._age = support, self._take(np.flatnonzero(support)), 0
            return self._block @ x[support]
        return self._matrix @ x if missed else self._block @ x[self._held] + self._take(strays) @ x[strays]

    def _take(self, columns: Array) -> Array:
        matrix = self._matrix
        return matrix.T[columns].T if matrix.flags.f_contiguous else matrix.take(columns, 1)


def _locate(keep: Array, known: Array) -> tuple[Array, Array]:
    """Where each of ``keep`` is in ``known``, and which of them are not there and got some other place."""
    if not len(known):
        return keep, np.arange(len(keep))
    positions = np.minimum(known.searchsorted(keep), len(known) - 1)
    return positions, np.flatnonzero(known[positions] != keep)
