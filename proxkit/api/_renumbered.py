"""A large graph problem with its nodes in an order that suits the processor's cache."""

from typing import Any

import numpy as np

from proxkit.core import Array, Problem
from proxkit.core._problem import per_problem
from proxkit.core._standard import Standard
from proxkit.linops._graph import incidence
from proxkit.linops._network import is_large, network
from proxkit.prox import RowL2, RowLinf
from proxkit.smooth import SquaredDistance


class _Order:
    """Takes the rows of an array to a new order, and back."""

    def __init__(self, old: Array) -> None:
        self._old, self._new = old, np.empty_like(old)
        self._new[old] = np.arange(len(old))

    def forth(self, array: Array) -> Array:
        return array.take(self._old, axis=0)

    def back(self, array: Array) -> Array:
        return array.take(self._new, axis=0)


class Renumbered(Standard):
    """Serves a graph problem whose nodes and edges the solvers see in another order."""

    def __init__(self, problem: Problem, nodes: _Order, edges: _Order) -> None:
        super().__init__(problem)
        self._nodes, self._edges = nodes, edges

    def lower(self, x: Any, name: str) -> Array:
        return self._nodes.forth(super().lower(x, name))

    def lower_dual(self, dual: Any) -> Array:
        return self._edges.forth(super().lower_dual(dual))

    def lift(self, x: Array) -> Array:
        return self._nodes.back(x)

    def lift_dual(self, dual: Array) -> Array:
        return self._edges.back(dual)


def renumbered(standard: Standard) -> Standard:
    """``standard``, or for a large graph the same problem with neighbours close together in memory."""
    if type(standard) is not Standard or (twin := _twin(standard.problem)) is None:
        return standard
    return Renumbered(twin[0].with_lam(standard.problem.lam), *twin[1:])


@per_problem
def _twin(problem: Problem) -> tuple[Problem, _Order, _Order] | None:
    if problem.operator is None or not is_large(problem):
        return None
    net = network(problem)
    assert net is not None and net.centre is not None
    if net.graph.n != problem.shape[0]:
        return None
    graph, old_nodes, old_edges = net.graph.renumbered()
    nodes, edges = _Order(old_nodes), _Order(old_edges)
    smooth = SquaredDistance(nodes.forth(net.centre).reshape(problem.shape), weights=nodes.forth(net.mass))
    penalty = (RowLinf if net.peak else RowL2)(weights=edges.forth(net.weights))
    return Problem(smooth, penalty, operator=incidence(graph)), nodes, edges
