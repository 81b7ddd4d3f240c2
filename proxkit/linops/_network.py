"""Recognising a problem that the compiled graph kernels can work on."""

import math
from typing import NamedTuple

import numpy as np

from proxkit.core._numeric import as_rows
from proxkit.core._problem import Problem
from proxkit.core._types import Array
from proxkit.linops._graph import graph_of
from proxkit_cy.graph.edges import Graph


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


def problem_graph(problem: Problem) -> Graph | None:
    """The graph of the problem's operator, if it has one."""
    if "graph" not in problem._cache:
        problem._cache["graph"] = graph_of(problem.operator)
    return problem._cache["graph"]


def network(problem: Problem) -> Network | None:
    """``problem`` as a network, if it is one."""
    if "network" not in problem._cache:
        problem._cache["network"] = _recognise(problem)
    return problem._cache["network"]


def distance_form(problem: Problem) -> tuple[Array, Array] | None:
    """The centre and the positive masses, where ``f`` is a weighted squared distance."""
    form = getattr(problem.smooth, "_distance_form", None)
    return form() if form is not None and problem.smooth.strong_convexity > 0 else None


def _recognise(problem: Problem) -> Network | None:
    graph = problem_graph(problem)
    if graph is None:
        return None
    distance, columns = distance_form(problem), math.prod(problem.shape[1:])
    centre, mass = (None, np.ones(graph.n)) if distance is None else (as_rows(distance[0]), distance[1])
    if hasattr(problem.penalty, "_row_form"):
        weights, peak = problem.penalty._row_form(problem.dual_shape)
        return Network(graph, np.ascontiguousarray(weights), peak and columns > 1, mass, centre)

    form = problem.penalty._l1_form(problem.dual_shape) if hasattr(problem.penalty, "_l1_form") else None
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
