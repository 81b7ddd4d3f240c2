"""Sieving for a general ``B``: the reduced problem lives on the null space of a set of its rows."""

import math
from collections.abc import Iterator

import numpy as np

from proxkit.certificates import certify_mapped, residual_scale
from proxkit.core import Problem, State
from proxkit.core._numeric import norm
from proxkit.core._problem import family, per_problem
from proxkit.core._solver import InnerSolve
from proxkit.core._types import Array
from proxkit.linops._bundles import bundles
from proxkit.linops._graph import incidence
from proxkit.linops._network import is_large, network
from proxkit.prox import RowL2
from proxkit.sieves._bundled import recover_bundles
from proxkit.sieves._large_graph import large_graph_rounds
from proxkit.sieves._recovery import recover
from proxkit.sieves._round import first_reduction, reduction, solve_on
from proxkit.smooth import SquaredDistance

# Rounds that free nothing before the whole problem goes to the solver.
_PATIENCE = 6
# The shares of the tolerance that go to the reduced problem and to dual recovery.
_REDUCED, _RECOVERY = 0.1, 0.89


def zero_set_rounds(
    problem: Problem, start: State, solve: InnerSolve, tol: float, *, enhanced: bool
) -> Iterator[State]:
    """Solve on the zero set, recover the dual, free the violated rows, and repeat.

    The zero set grows only after the objective has fallen by a fixed share of the tolerance. Otherwise it
    shrinks, or the round counts against ``_PATIENCE``. So the rounds end.
    """
    net = network(problem)
    if net is not None and net.graph.n != problem.shape[0]:
        yield from _entry_by_entry(problem, start, solve, tol, enhanced)
        return
    if enhanced and problem.lam and is_large(problem):
        start = yield from large_graph_rounds(problem, start, solve, tol)
    x, memory = start.x, start.memory
    dual = np.zeros(problem.dual_shape) if start.dual is None else start.dual
    spare = start.dual is None or start._spare_dual
    part = first_reduction(problem, start)
    best, accuracy, idle, effort = math.inf, tol, 0, 0
    form = bundles(problem)
    while True:
        primal = solve_on(problem, part, State(x, dual, memory=memory), solve, _REDUCED * accuracy)
        small, wide, fused, x, value, gradient, objective = primal
        budget = _budget(problem, x, objective, gradient, accuracy)
        falling = objective < best - max(0.01 * tol, 1e-14) * abs(objective)
        best = min(best, objective)

        memory = {**small.memory, "zero_set": (family(problem), wide)}
        dual, spare = dual if spare else np.array(dual, order="C"), False
        for tried in [wide, part] if enhanced and wide is not part else [part]:
            part.lift_dual(small.dual, dual, None if tried is part else fused)
            if form is not None:
                found = recover_bundles(problem, form, tried, gradient, dual, budget, effort)
            else:
                found = recover(problem, tried, x, gradient, dual, budget, effort)
            if found.settled or falling:
                break
        dual = found.dual
        certificate = certify_mapped(problem, x, value, gradient, dual)
        yield State(x, dual, size=part.space.size, memory=memory, certificate=certificate)

        if len(part.keep) == len(part.held):
            return
        zero = tried.held if falling else tried.zero
        if not found.settled and (zero & found.violated).any():
            part = reduction(problem, zero & ~found.violated)
            effort += not falling
            continue
        # No row is to blame, so the reduced solution or the recovery was too rough.
        idle, effort = idle + 1, effort + 1
        if found.settled:
            accuracy *= min(max((tol / certificate.error) ** 2, 1e-4), 0.3)
        if idle >= _PATIENCE:
            part = reduction(problem, np.zeros_like(zero))


def _budget(problem: Problem, x: Array, objective: float, gradient: Array, tol: float) -> float:
    """How large ``|gradient + B' z|^2 / 2`` may be for the certificate to meet ``tol``."""
    if problem.smooth.strong_convexity > 0:
        # A network's kernel measures in the masses' own norm.
        net = network(problem)
        curvature = 1.0 if net is not None and net.centre is not None else problem.smooth.strong_convexity
        return _RECOVERY * tol * abs(objective) * curvature
    return (0.5 * tol * max(residual_scale(problem, x, objective), norm(gradient))) ** 2 / 2


@per_problem
def _entries(problem: Problem) -> Problem:
    net = network(problem)
    assert net is not None and net.centre is not None
    smooth = SquaredDistance(net.centre.ravel(), weights=net.mass)
    return Problem(smooth, RowL2(weights=net.weights), operator=incidence(net.graph))


def _entry_by_entry(
    problem: Problem, start: State, solve: InnerSolve, tol: float, enhanced: bool
) -> Iterator[State]:
    """Under an l1 norm each column has its own clusters, so sieve a graph with a node for each entry."""
    flat = State(start.x.ravel(), None if start.dual is None else start.dual.ravel(), memory=start.memory)
    entries = _entries(problem).with_lam(problem.lam)
    for state in zero_set_rounds(entries, flat, solve, tol, enhanced=enhanced):
        assert state.dual is not None
        x, dual = state.x.reshape(problem.shape), state.dual.reshape(problem.dual_shape)
        yield State(x, dual, size=state.size, memory=state.memory)
