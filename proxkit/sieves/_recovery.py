"""Dual recovery: multipliers for the rows held at zero, or the rows that have to be freed.

Given ``x`` and the dual on the other rows, the held rows must carry the rest of ``-grad f(x)`` while staying
in the subdifferential. Both methods start from the last dual, which along a path is nearly right.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.sparse.linalg import splu

from proxkit.core import Problem
from proxkit.core._factor import factorize
from proxkit.core._numeric import as_rows, inner, norm, row_norms
from proxkit.core._types import Array, Matrix
from proxkit.linops._network import network
from proxkit.linops._reduction import Contraction
from proxkit.sieves._reduced import Reduced, operator_rows
from proxkit_cy.graph import flows

_APG_STEPS = 30
_SWEEPS = 1000


class Recovery(NamedTuple):
    """A full dual, whether its residual met the budget, and a mask of the rows that violate optimality."""

    dual: Array
    settled: bool
    violated: Array


def recover(
    problem: Problem,
    part: Reduced,
    x: Array,
    gradient: Array,
    dual: Array,
    budget: float,
    effort: int,
    *,
    lenient: bool = False,
) -> Recovery:
    """Change ``dual`` on the held rows until ``|gradient + B' dual|^2 / 2`` is within ``budget``.

    The part of that residual which is the reduced solution's own does not count. ``dual`` is overwritten.
    ``effort``, from zero up, allows more work before rows are declared violated. If ``lenient``, what a
    cluster has beyond its share of the budget is the caller's to remove.
    """
    net, space = network(problem), part.space
    if len(part.keep) == len(part.held):
        return Recovery(dual, True, part.held)
    # On a forest the dual is unique, and one solve finds it.
    if net is not None and isinstance(space, Contraction) and net.graph.m >= net.graph.n:
        residual, cut, slow = flows.recover(
            *(net.graph, net.weights, problem.lam, net.peak, net.mass, space.labels),
            *(as_rows(gradient), as_rows(dual), budget, 0.4**effort, _SWEEPS << min(effort, 4), lenient),
        )
        if residual <= budget or not slow:
            return Recovery(dual, residual <= budget, cut)
        # Sweeps cross a long, thin cluster slowly.
        second = _accelerated_projection(problem, part, x, gradient, dual.copy(), budget, effort)
        return second if second.settled else Recovery(dual, False, cut)
    return _accelerated_projection(problem, part, x, gradient, dual, budget, effort)


def _accelerated_projection(
    problem: Problem, part: Reduced, x: Array, gradient: Array, dual: Array, budget: float, effort: int
) -> Recovery:
    """Minimize the distance to the subdifferential over the duals that balance the gradient exactly."""
    held, space = np.flatnonzero(part.held), part.space
    rows = operator_rows(problem)[held]
    start, y = dual[held], problem.apply(x)
    dual[held], y[held] = 0.0, 0.0
    demand = -gradient - problem.adjoint(dual)
    demand -= space.unbalanced(demand)
    balance, unique = _balancing(rows[:, space.pivots], demand[space.pivots])
    point = ahead = balance(start)
    step = 1e-3 * (norm(x) or 1.0) / (norm(point) or 1.0)

    def excess(candidate: Array) -> Array:
        dual[held] = candidate
        return problem.prox(y + step * dual, step)[held] / step

    steps, streak = 0 if unique else _APG_STEPS << min(effort, 5), 0
    for count in range(steps + 1):
        if count % 3 == 0 or count == steps:
            outside = excess(point)
            residual = norm(rows.T @ outside) ** 2 / 2
            if residual <= budget or count == steps or not math.isfinite(residual):
                break
        last, point = point, balance(ahead - excess(ahead))
        streak = 0 if inner(ahead - point, point - last) > 0 else streak + 1
        ahead = point + streak / (streak + 3) * (point - last)
    dual[held] = point - outside
    violated = np.zeros(len(dual), bool)
    sizes = row_norms(outside)
    violated[held] = _peaks(rows, sizes) if unique and not effort else sizes > 0
    return Recovery(dual, residual <= budget, violated)


def _peaks(rows: Matrix, sizes: Array) -> Array:
    """The violated rows that no row sharing a column exceeds. One missing jump violates a whole stretch."""
    entries = rows.tocoo()
    highest = np.zeros(rows.shape[1])
    np.maximum.at(highest, entries.col, sizes[entries.row])
    beaten = np.bincount(entries.row, highest[entries.col] > sizes[entries.row], len(sizes))
    return (sizes > 0) & (beaten == 0)


def _balancing(block: Matrix, demand: Array) -> tuple[Callable[[Array], Array], bool]:
    """The projection onto ``block.T @ u = demand``, and whether that set is a single point."""
    transpose = block.T.tocsr()
    if not block.shape[1]:
        return lambda u: u, False
    try:
        if block.shape[0] == block.shape[1]:
            # The normal equations would square a condition number that higher differences make large.
            only = splu(transpose.tocsc()).solve(demand)
            return lambda u: only, True
        solve = factorize(transpose @ block)
    except (RuntimeError, np.linalg.LinAlgError):
        # The rows are dependent to rounding error. The sieve then frees them for want of progress.
        return lambda u: u, True
    return lambda u: u - block @ solve(transpose @ u - demand), False
