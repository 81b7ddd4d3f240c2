"""The rounds of the enhanced sieve on a large graph.

Among a million nodes, some always lie at the edge of their cluster, and recovery splits them off in every
round. They hardly change the objective. So these rounds do not wait for a recovery without a split: they
polish the dual around the splits, and pass the splits on to the next round or the next point of a path.
"""

import math
from collections.abc import Generator

import numpy as np

from proxkit.certificates import certify_mapped
from proxkit.core import Problem, State
from proxkit.core._problem import family
from proxkit.core._solver import InnerSolve
from proxkit.sieves._polish import polish
from proxkit.sieves._recovery import recover
from proxkit.sieves._round import first_reduction, reduction, solve_on

# The shares of the tolerance that go to the reduced problem, at first and later, and to dual recovery.
_FIRST, _LATER, _RECOVERY = 0.1, 0.2, 0.3
# While the objective falls fast, a round needs only this share of the last fall.
_ROUGH = 1e-3
# The multiples of the tolerance that polishing can remove: at first, later, and from a polished dual.
_WORTH_FIRST, _WORTH_LATER, _WORTH_AGAIN = 1e3, 1e4, 2.0
# Rounds that lower neither the objective nor the gap before the careful rounds take over.
_PATIENCE = 3


def large_graph_rounds(
    problem: Problem, start: State, solve: InnerSolve, tol: float
) -> Generator[State, None, State]:
    """Returns the state to go on from, if the rounds stop gaining."""
    x, memory, part = start.x, start.memory, first_reduction(problem, start)
    dual = np.zeros(problem.dual_shape) if start.dual is None else start.dual
    spare = start.dual is None or start._spare_dual
    best, bound, lowest, fall, idle = dual, -math.inf, math.inf, 0.0, 0
    while idle < _PATIENCE:
        is_first = lowest == math.inf
        accuracy = max((_FIRST if is_first else _LATER) * tol * 0.3**idle, 0.01 * _ROUGH * fall)
        primal = solve_on(problem, part, State(x, dual, memory=memory), solve, accuracy)
        small, wide, fused, x, value, gradient, objective = primal
        fall = 0.0 if is_first or not objective > 0 else max(lowest / objective - 1, 0.0)
        allowed, lowest, size = 0.99 * tol * objective, min(lowest, objective), part.space.size
        memory, gap = {**small.memory, "zero_set": (family(problem), wide)}, objective - bound

        if gap <= _WORTH_AGAIN * allowed:
            best = best.copy()
            bound += polish(problem, wide, x, best, gap, allowed)
            if objective - bound <= allowed:
                certificate = certify_mapped(problem, x, value, gradient, best)
                yield State(x, best, size=size, memory=memory, certificate=certificate)

        dual, spare = dual if spare else np.array(dual, order="C"), False
        part.lift_dual(small.dual, dual, fused)
        budget = max(_RECOVERY * allowed, _ROUGH * min(fall, 1.0) * objective)
        dual, _, cut = recover(problem, wide, x, gradient, dual, budget, idle, lenient=True)
        certificate = certify_mapped(problem, x, value, gradient, dual)
        excess = certificate.error * objective
        if allowed < excess <= (_WORTH_FIRST if is_first else _WORTH_LATER) * allowed and fall < 10 * tol:
            polish(problem, wide, x, dual, excess, allowed)
            certificate = certify_mapped(problem, x, value, gradient, dual)
        if (reached := objective * (1 - certificate.error)) > bound:
            best, bound = dual, reached

        part = reduction(problem, wide.held & ~cut) if len(wide.keep) < len(cut) and cut.any() else wide
        memory = {**memory, "zero_set": (family(problem), part)}
        yield State(x, dual, size=size, memory=memory, certificate=certificate)
        idle += not (fall > 0.1 * tol or objective - bound < 0.5 * gap)
    return State(x, best, memory=memory)
