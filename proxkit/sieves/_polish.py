"""Dual ascent around the clusters that recovery could not settle, with the flows between clusters set free.

Recovery holds those flows where the reduced problem put them, and so takes a slight split for a large error.
Turning them a little absorbs most of the residual, at a cost of second order. On a large graph the primal
point is right long before recovery alone could prove it.
"""

import math

import numpy as np

from proxkit.core import Problem
from proxkit.core._numeric import as_rows
from proxkit.core._types import Array
from proxkit.linops._network import network
from proxkit.linops._reduction import Contraction
from proxkit.sieves._reduced import Reduced
from proxkit_cy.graph.flows import Ascent

# With fewer edges, another round of the sieve costs no more.
_LEAST_EDGES = 200_000
# Multiples of the tolerance that polishing can remove: of recovery's residual, and of a polished gap.
_FROM_RECOVERY, _FROM_POLISH = 1000.0, 10.0
# Shares of the tolerance: what the clusters that are left alone may hold, and what the residual may keep.
_LEFT_ALONE, _KEPT = 0.5, 0.88
# The largest share of the mass that is polished in a first round. A second round often ends the work.
_FIRST_SHARE = 0.05
_FIRST_SWEEPS, _MOST_SWEEPS = 6, 100


class Polisher:
    """Keeps the best dual of one solve, and improves it. ``active`` is false where that would not pay."""

    def __init__(self, problem: Problem, tol: float) -> None:
        net = network(problem)
        self._net, self._lam, self._tol = net, problem.lam, tol
        self.active = (
            net is not None and net.centre is not None and net.graph.m >= max(_LEAST_EDGES, 2 * net.graph.n)
        )
        self._best: Array | None = None
        self._bound = -math.inf

    def note(self, dual: Array, bound: float) -> None:
        """Remember ``dual``, which must not change any more, if its lower bound is the best so far."""
        if self.active and bound > self._bound:
            self._best, self._bound = dual, bound

    def proof(self, part: Reduced, x: Array, objective: float) -> Array | None:
        """A dual that certifies the new point ``x``, if the best so far does or nearly does."""
        allowed = self._tol * abs(objective)
        if self._best is None or not (gap := objective - self._bound) < _FROM_POLISH * allowed:
            return None
        if gap > 0.98 * allowed:
            dual = self._best.copy()
            self.note(dual, self._bound + self._ascend(part, x, dual, gap - 0.98 * allowed, allowed, 1.0))
        return self._best if objective - self._bound <= 0.99 * allowed else None

    def mend(self, part: Reduced, x: Array, objective: float, dual: Array, residual: float) -> None:
        """Lower in place the ``residual`` that recovery has left in ``dual``, if it is small enough."""
        allowed = self._tol * abs(objective)
        if self.active and _KEPT * allowed < residual <= _FROM_RECOVERY * allowed:
            share = _FIRST_SHARE if self._best is None else 1.0
            self._ascend(part, x, dual, residual - _KEPT * allowed, allowed, share)

    def _ascend(
        self, part: Reduced, x: Array, dual: Array, wanted: float, allowed: float, share: float
    ) -> float:
        """Raise the dual objective by ``wanted``, or as far as a few sweeps do. Returns the gain."""
        net, flow = self._net, as_rows(dual)
        assert net is not None and net.centre is not None and isinstance(part.space, Contraction)
        implied = net.centre - net.graph.divergence(flow) / net.mass[:, None]
        residual, space = implied - as_rows(x), part.space
        energies = np.bincount(space.labels, net.mass * np.einsum("ij,ij->i", residual, residual) / 2)
        order, chosen = np.argsort(energies / space.mass), np.zeros(space.size, bool)
        chosen[order[np.cumsum(energies[order]) > _LEFT_ALONE * allowed]] = True
        if space.mass[chosen].sum() > share * space.mass.sum():
            return 0.0
        graph, nodes, edges = net.graph.around(chosen[space.labels])
        if not len(edges):
            return 0.0

        mass, local = net.mass[nodes], flow.take(edges, axis=0)
        start = implied[nodes] - implied[nodes].mean(axis=0)
        centre = start + graph.divergence(local) / mass[:, None]
        ascent = Ascent(graph, net.weights[edges], self._lam, net.peak, mass, centre, local)
        before, gain, done = float(mass @ np.einsum("ij,ij->i", start, start)) / 2, 0.0, 0
        while gain < wanted and done < _MOST_SWEEPS:
            count, last = max(_FIRST_SWEEPS, done // 2), gain
            gain, done = before - ascent.advance(count), done + count
            if gain + 4 * (gain - last) < wanted and done > 4 * _FIRST_SWEEPS:
                break  # the rest of the gap is the primal point's
        flow[edges] = ascent.flow()
        return gain
