"""Recognising l2 norms of bundles of differences, as in biclustering or clustering with missing entries."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from proxkit.core._linear import LinearMap, MatrixMap
from proxkit.core._problem import Problem, per_problem
from proxkit.core._types import Array
from proxkit.linops._graph import tidy_rows
from proxkit.linops._reduction import Reduction
from proxkit_cy.graph.edges import Graph


class Bundles(NamedTuple):
    """``sum_i mass_i (x_i - centre_i)^2 / 2 + lam * sum_b weights_b |(Bx)[starts_b : starts_(b+1)]|``.

    ``x`` is a vector, and a mass may be zero. Each row of ``B`` is an edge of ``graph``, whose last node is
    the *ground*: it stays at zero, so an edge to it picks out one entry.
    """

    graph: Graph
    starts: Array
    weights: Array
    mass: Array
    centre: Array

    def norms(self, rows: Array) -> Array:
        """The norm of each bundle of a vector like ``Bx``."""
        return np.sqrt(np.add.reduceat(rows * rows, self.starts[:-1]))

    def by_edge(self, values: Array) -> Array:
        """A value for each bundle, as one for each of its edges."""
        return np.repeat(values, np.diff(self.starts))


@per_problem
def bundles(problem: Problem) -> Bundles | None:
    """``problem`` in this form, if some bundle has two edges and the map is not better known as a grid's."""
    operator = problem.operator
    if operator is None or len(problem.shape) > 1:
        return None
    if (grid := operator.grid_form()) is not None and grid.differences is not None:
        return None
    if (distance := problem.smooth.distance_form()) is None or not distance.weights.any():
        return None
    norms = problem.penalty.norm_form(problem.dual_shape)
    if norms is None or len(norms.weights) >= len(norms.labels) or not np.isfinite(norms.weights).all():
        return None
    starts = np.flatnonzero(np.diff(norms.labels, prepend=-1, append=-1))
    if not np.array_equal(norms.labels[starts[:-1]], np.arange(len(norms.weights))):
        return None
    graph = _grounded_graph(operator)
    weights = np.array(norms.weights, float)
    if graph is None:
        return None
    return Bundles(graph, starts, weights, np.array(distance.weights, float), distance.center)


def _grounded_graph(operator: LinearMap) -> Graph | None:
    """The graph of a sparse map whose rows are differences, or some of them single entries."""
    if not sparse.issparse(matrix := operator.matrix()):
        return None
    rows, (m, n) = tidy_rows(matrix).tocoo(), operator.shape
    up = rows.data > 0
    if (np.abs(rows.data) != 1).any() or rows.nnz == m or np.bincount(2 * rows.row + up).max(initial=0) > 1:
        return None
    heads, tails = np.full((2, m), n)
    heads[rows.row[up]], tails[rows.row[~up]] = rows.col[up], rows.col[~up]
    return None if (heads == tails).any() else Graph(heads, tails, n + 1)


def grounded_map(heads: Array, tails: Array, n: int) -> LinearMap:
    """The differences along these edges, where node ``n`` is the ground."""
    entries = np.tile([1.0, -1.0], len(heads)), np.column_stack([heads, tails]).ravel()
    return MatrixMap(
        sparse.csr_array((*entries, 2 * np.arange(len(heads) + 1)), shape=(len(heads), n + 1))[:, :n]
    )


class GroundedContraction(Reduction):
    """Each component of the edges ``zero`` becomes one entry. That of the ground is zero, and is dropped."""

    def __init__(self, graph: Graph, zero: Array) -> None:
        count, labels = graph.components(zero)
        self._graph, self.size, self.vanishing = graph, count - 1, graph.within(labels)
        #: The reduced entry of each node; ``size`` for the ground.
        self.labels = np.where(labels == labels[-1], self.size, labels - (labels > labels[-1]))
        self.basis = _Spread(self.labels[:-1], self.size)

    @cached_property
    def pivots(self) -> Array:  # type: ignore[override]
        free = np.unique(self.labels, return_index=True)[1][:-1]
        return np.delete(np.arange(len(self.labels) - 1), free)

    def coordinates(self, x: Array) -> Array:
        return self.basis.adjoint(x) / self.basis.adjoint(np.ones(len(x)))

    def operator(self, keep: Array) -> LinearMap:
        heads, tails = (self.labels[ends[keep]] for ends in self._graph.ends())
        return grounded_map(heads, tails, self.size)


class _Spread(LinearMap):
    """Gives each node its cluster's value, and zero to those with the label ``count``."""

    def __init__(self, labels: Array, count: int) -> None:
        self._labels, self.shape = labels, (len(labels), count)

    def apply(self, x: Array) -> Array:
        return np.append(x, 0.0)[self._labels]

    def adjoint(self, z: Array) -> Array:
        return np.bincount(self._labels, z, self.shape[1] + 1)[:-1]
