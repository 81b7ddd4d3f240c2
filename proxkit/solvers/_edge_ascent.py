"""Accelerated coordinate ascent on the dual of a graph problem."""

from collections.abc import Iterator

import numpy as np

from proxkit.core import Problem, Solver, State
from proxkit.linops._bundles import bundles
from proxkit.linops._network import network
from proxkit.solvers._bundle_ascent import bundle_ascent
from proxkit_cy.graph.edges import distinct_rows
from proxkit_cy.graph.flows import Ascent

# About this many edge updates go by between two states, so that limits and callbacks get their turn.
_WORK = 20_000_000
_WIDE = 32


class EdgeAscent(Solver):
    """Compiled dual ascent, an edge at a time, for a squared distance plus norms of a graph's differences.

    A sweep takes a projected step on each edge's dual in turn, with Nesterov momentum that restarts when the
    dual objective falls. ``x`` is averaged over the components of the edges whose duals lie strictly inside
    their balls, so fused rows are exactly equal. An iteration is one sweep.

    It also takes l2 norms of any consecutive groups of differences and single entries, and entries of weight
    zero, as in biclustering and in clustering with feature selection or missing entries.
    """

    check_every = 1

    def missing(self, problem: Problem) -> str | None:
        net = network(problem)
        if (net is None or net.centre is None) and bundles(problem) is None:
            return "a SquaredDistance, a graph's differences as operator, and L1, RowL2, RowLinf or GroupL2"
        return None

    def iterate(self, problem: Problem, start: State, tol: float) -> Iterator[State]:
        net = network(problem)
        if net is None or net.centre is None:
            form = bundles(problem)
            assert form is not None
            yield from bundle_ascent(problem, form, start)
            return
        if not net.graph.m or not problem.lam:
            yield State(net.centre.reshape(problem.shape).copy(), np.zeros(problem.dual_shape))
            return
        flow = np.zeros(problem.dual_shape) if start.dual is None else start.dual
        # Differences ignore a common offset, and the restart test is sharper without one.
        offset = net.centre.mean(axis=0)
        centre, flow, basis = net.centre - offset, flow.reshape(net.graph.m, -1), None
        if not net.peak and centre.shape[1] >= max(2 * len(centre), _WIDE):
            # The l2 norm ignores a rotation, and the solution lies in the span of the few centres.
            basis = np.linalg.qr(centre.T)[0]
            centre, flow = centre @ basis, flow @ basis
        ascent = Ascent(net.graph, net.weights, problem.lam, net.peak, net.mass, centre, flow)
        sweeps = min(max(_WORK // flow.size, 20), 1000)
        left = start.max_iter
        while left > 0:
            count, x, flow = ascent.run(min(sweeps, left), 0.9 * tol)
            left -= count
            if basis is not None:
                first, labels = distinct_rows(x)  # a product could round equal rows differently
                x, flow = (x[first] @ basis.T)[labels], flow @ basis.T
            x = (x + offset).reshape(problem.shape)
            yield State(x, flow.reshape(problem.dual_shape), problem.apply(x), n_iter=count)
