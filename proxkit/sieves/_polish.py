"""Dual ascent around the clusters that recovery could not settle, with the flows between clusters set free.

Recovery holds those flows where the reduced problem put them, and so takes a slight split for a large error.
Turning them a little absorbs most of the residual, at a cost of second order. On a large graph the primal
point is right long before recovery alone could prove it.
"""

import numpy as np

from proxkit.core import Problem
from proxkit.core._numeric import as_rows
from proxkit.core._types import Array
from proxkit.linops._network import network
from proxkit.linops._reduction import Contraction
from proxkit.sieves._reduced import Reduced
from proxkit_cy.graph.flows import Ascent

# The share of the allowed gap that the clusters which are left alone may hold.
_LEFT_ALONE = 0.5
# A pass moves some of the residual into the next clusters, where the next pass finds it.
_PASSES = 4
# A pass takes at least so many sweeps, and at most the work of so many sweeps over the whole graph.
_LEAST_SWEEPS, _MOST_WORK = 24, 10


def polish(problem: Problem, part: Reduced, x: Array, dual: Array, gap: float, allowed: float) -> float:
    """Change ``dual`` until its ``gap`` at ``x`` is ``allowed``, or stops falling. Returns the gain."""
    total = 0.0
    for _ in range(_PASSES):
        if (wanted := gap - total - 0.99 * allowed) <= 0.01 * allowed:
            break
        total += (gain := _ascend(problem, part, as_rows(x), as_rows(dual), wanted, _LEFT_ALONE * allowed))
        if gain < 0.2 * wanted:
            break
    return total


def _ascend(problem: Problem, part: Reduced, x: Array, flow: Array, wanted: float, ignored: float) -> float:
    """Sweep around all clusters but those whose residuals add up to ``ignored``."""
    net, space = network(problem), part.space
    assert net is not None and net.centre is not None and isinstance(space, Contraction)
    implied = net.centre - net.graph.divergence(flow) / net.mass[:, None]
    residual = implied - x
    energies = np.bincount(space.labels, net.mass * np.einsum("ij,ij->i", residual, residual) / 2)
    order, chosen = np.argsort(energies / space.mass), np.zeros(space.size, bool)
    chosen[order[np.cumsum(energies[order]) > ignored]] = True
    graph, nodes, edges = net.graph.around(chosen[space.labels])
    if not len(edges):
        return 0.0

    mass, local = net.mass[nodes], flow.take(edges, axis=0)
    start = implied[nodes] - implied[nodes].mean(axis=0)
    centre = start + graph.divergence(local) / mass[:, None]
    ascent = Ascent(graph, net.weights[edges], problem.lam, net.peak, mass, centre, local)
    before, gain, done = float(mass @ np.einsum("ij,ij->i", start, start)) / 2, 0.0, 0
    while gain < wanted and done < max(_LEAST_SWEEPS, _MOST_WORK * net.graph.m / graph.m):
        count, last = max(6, done // 2), gain
        gain, done = before - ascent.advance(count), done + count
        if gain - last < 0.1 * (wanted - gain) and done > _LEAST_SWEEPS:
            break  # the rest of the gap lies elsewhere
    flow[edges] = ascent.flow()
    return gain
