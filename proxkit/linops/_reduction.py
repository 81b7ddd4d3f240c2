"""How a linear map reduces itself on a zero set: ``basis @ u`` spans all ``x`` with ``(Bx)[zero] = 0``."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from proxkit.core._factor import factorize
from proxkit.core._linear import LinearMap, MatrixMap
from proxkit.core._numeric import as_rows, by_row
from proxkit.core._types import Array, Matrix
from proxkit.linops._graph import GraphIncidence
from proxkit.linops._null_space import null_space
from proxkit_cy.graph.edges import Graph, group_sums


class Reduction(ABC):
    """The null space of the rows ``zero`` of ``B``.

    Attributes
    ----------
    size : int
        Its dimension.
    basis : LinearMap
        From the reduced variable to ``x``.
    vanishing : bool array
        The rows of ``B`` that are zero on it: ``zero`` and those that follow.
    pivots : int array
        The eliminated columns, on which the rows ``zero`` have full column rank.
    """

    size: int
    basis: LinearMap
    vanishing: Array
    pivots: Array

    @abstractmethod
    def coordinates(self, x: Array) -> Array:
        """The ``u`` whose image is nearest to ``x``."""

    @abstractmethod
    def operator(self, keep: Array) -> LinearMap:
        """The rows ``keep`` of ``B``, as a map of ``u``."""

    def unbalanced(self, force: Array) -> Array:
        """The part of ``force`` that no dual on the vanishing rows can balance."""
        return self.basis.apply(self.coordinates(force))


class Membership(LinearMap):
    """Gives each node the row of its cluster."""

    def __init__(self, labels: Array, count: int) -> None:
        self.labels, self.shape = labels, (len(labels), count)

    def apply(self, x: Array) -> Array:
        return x.take(self.labels, axis=0)

    def adjoint(self, z: Array) -> Array:
        return group_sums(self.labels, self.shape[1], as_rows(z)).reshape(self.shape[1], *z.shape[1:])

    def matrix(self) -> Matrix:
        n = self.shape[0]
        return sparse.csr_array((np.ones(n), self.labels, np.arange(n + 1)), shape=self.shape)


class Contraction(Reduction):
    """Each cluster of a graph becomes one node. ``labels`` are numbered in order of first appearance."""

    def __init__(self, graph: Graph, size: int, labels: Array, mass: Array) -> None:
        self.graph, self.size, self.labels = graph, size, labels
        self.basis = Membership(labels, size)
        self.vanishing = graph.within(labels)
        self._mass, self.mass = mass, np.bincount(labels, mass, size)

    @cached_property
    def pivots(self) -> Array:  # type: ignore[override]
        return np.flatnonzero(np.diff(np.maximum.accumulate(self.labels), prepend=-1) == 0)

    def coordinates(self, x: Array) -> Array:
        sums = group_sums(self.labels, self.size, as_rows(x), self._mass)
        return (sums / self.mass[:, None]).reshape(self.size, *x.shape[1:])

    def unbalanced(self, force: Array) -> Array:
        return by_row(self._mass, force) * self.basis.apply(
            self.basis.adjoint(force) / by_row(self.mass, force)
        )

    def operator(self, keep: Array) -> LinearMap:
        edges = np.column_stack([self.labels[ends[keep]] for ends in self.graph.ends()])
        if (edges[:, 0] != edges[:, 1]).all():
            return GraphIncidence(edges, self.size)
        rows = GraphIncidence(np.column_stack(self.graph.ends())[keep], self.graph.n)
        return rows.compose(self.basis)


class Elimination(Reduction):
    """Any sparse matrix: the rows ``zero`` express some variables through the others."""

    def __init__(self, rows: Matrix, zero: Array) -> None:
        basis, self.pivots, honoured = null_space(rows[np.flatnonzero(zero)])
        self.size, self.basis = basis.shape[1], MatrixMap(basis)
        self._reduced = rows @ basis
        self._reduced.eliminate_zeros()
        self.vanishing = np.diff(self._reduced.indptr) == 0
        self.vanishing[np.flatnonzero(zero)[honoured]] = True

    @cached_property
    def _solve(self) -> Callable[[Array], Array]:
        basis: Matrix = self.basis.matrix()
        return factorize(basis.T @ basis)

    def coordinates(self, x: Array) -> Array:
        pulled = self.basis.adjoint(x)
        return self._solve(pulled) if self.size else pulled

    def operator(self, keep: Array) -> LinearMap:
        return MatrixMap(self._reduced[keep])
