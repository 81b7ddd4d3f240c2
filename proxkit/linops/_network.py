"""Recognising a problem that the compiled graph kernels can work on."""

import math
from typing import NamedTuple

import numpy as np

from proxkit.core._numeric import as_rows
from proxkit.core._problem import Problem, per_problem
from proxkit.core._types import Array
from proxkit.linops._graph import graph_of
from proxkit_cy.graph.edges import Graph

# The edges of a large graph.
_LARGE = 200_000


class Network(NamedTuple):
    """``g(Bx) = sum_e weights_e |x_head - x_tail|``, in the l2 norm or, if ``peak``, in l-infinity.

    Where ``f = sum_i mass_i |x_i - centre_i|^2 / 2``, ``centre`` is set; otherwise the masses are one. Under
    an l1 norm the columns of ``x`` are then independent, and each entry is a node of its own.
    """

    graph: Graph
    weights: Array
    peak: bool
    mass: Array
    centre: Array | None


@per_problem
def problem_graph(problem: Problem) -> Graph | None:
    """The graph of the problem's operator, if it has one."""
    maps = [operator for _, operator in problem.terms]
    if len(maps) > 1 and any(B is None or isinstance(B.matrix(), np.ndarray) for B in maps):
        return None  # stacking these would cost more than a small solve
    return graph_of(problem.operator)


def distance_form(problem: Problem) -> tuple[Array, Array] | None:
    """The centre and the positive masses, where ``f`` is a weighted squared distance."""
    form = problem.smooth.distance_form()
    return (
        None if form is None or not form.weights.all() else (form.center, np.ascontiguousarray(form.weights))
    )


@per_problem
def network(problem: Problem) -> Network | None:
    """``problem`` as a network, if it is one."""
    graph = problem_graph(problem)
    if graph is None:
        return None
    distance, columns = distance_form(problem), math.prod(problem.shape[1:])
    centre, mass = (None, np.ones(graph.n)) if distance is None else (as_rows(distance[0]), distance[1])
    if (rows := problem.penalty.row_form(problem.dual_shape)) is not None:
        return Network(graph, np.ascontiguousarray(rows.weights), rows.peak and columns > 1, mass, centre)

    form = problem.penalty.l1_form(problem.dual_shape)
    if form is None or form.affine is not None or form.ridge.any() or not np.isfinite(form.weights).all():
        return None
    if columns > 1:
        if centre is None:
            return None
        heads, tails = (
            ends.astype(np.int64)[:, None] * columns + np.arange(columns) for ends in graph.ends()
        )
        graph = Graph(heads.ravel(), tails.ravel(), graph.n * columns)
        centre, mass = centre.reshape(-1, 1), np.repeat(mass, columns)
    return Network(graph, form.weights.ravel(), False, mass, centre)


def is_large(problem: Problem) -> bool:
    """Whether ``problem`` is a squared distance on a graph with many cycles, and too large for the cache."""
    net = network(problem) if math.prod(problem.dual_shape) >= _LARGE else None
    return net is not None and net.centre is not None and net.graph.m >= max(_LARGE, 2 * net.graph.n)
