"""Sieving where ``B`` is the identity: the reduced problem keeps a working set of rows."""

from collections.abc import Iterator

import numpy as np

from proxkit.core import Certificate, Problem, State, certify
from proxkit.core._linear import Selection
from proxkit.core._numeric import norm, row_norms
from proxkit.core._solver import InnerSolve
from proxkit.core._types import Array

# Rounds that gain nothing, with nothing left to free, before the sieve gives up.
_PATIENCE = 4


def working_set_rounds(
    problem: Problem, start: State, solve: InnerSolve, tol: float, batch: int
) -> Iterator[State]:
    """Free the rows that a prox step would move most, solve on them, and repeat.

    Rows leave the working set only while the objective falls, so the rounds end.
    """
    n = problem.shape[0]
    groups = problem.penalty.groups(problem.shape)
    state = start
    # A warm start's gradient still holds, as f is the same at every lam.
    owner, gradient = start.memory.get("gradient", (None, None))
    if owner is not problem._cache:
        gradient = problem.smooth.gradient(start.x)
    free = np.zeros(n, bool)
    best, accuracy, idle, may_drop = np.inf, tol, 0, True
    # While rows are still being freed, a rough reduced solution picks them as well as an exact one.
    rough = 1e-10 if start.x.any() else 1e-3
    while idle < _PATIENCE:
        support = row_norms(state.x) > 0
        previous, free = free, support if may_drop else free | support
        scores = _violations(problem, state, gradient)
        fresh = _worst(np.where(free, 0.0, scores), groups, max(batch, int(support.sum()) // 2))
        free = free | fresh
        if groups is not None:
            free = np.isin(groups, groups[free])
        if not (free & ~previous).any() and state is not start:
            if rough <= accuracy:
                # Nothing new violates, yet the full certificate failed: the reduced one was too lenient.
                accuracy *= 0.1
                idle += 1
            rough = 0.0
            free = np.ones(n, bool) if idle == _PATIENCE else free | previous
        if not free.any():
            free[0 if groups is None else groups == groups[0]] = True

        state, found = _solve_on(problem, np.flatnonzero(free), state, solve, max(accuracy, rough))
        gradient, rough = found.gradient, min(1e-3, 1e-3 * found.error)
        yield state
        may_drop = may_drop and found.objective < best - 1e-12 * abs(found.objective)
        best = min(best, found.objective)


def _violations(problem: Problem, state: State, gradient: Array) -> Array:
    """How far a prox-gradient step moves each row. It needs the prox alone."""
    if problem.convex:
        scale = max(problem._gradient_scale(), norm(gradient))
        step = (norm(state.x) / scale if scale else 0.0) or 1.0
    else:
        step = state.step or 1 / (problem.smooth.lipschitz or 1.0)
    return row_norms(problem.prox(state.x - step * gradient, step) - state.x)


def _worst(scores: Array, groups: Array | None, count: int) -> Array:
    """A mask of the ``count`` rows, or groups of rows, with the largest positive scores."""
    if groups is not None:
        return _worst(np.bincount(groups, scores**2), None, count)[groups]
    chosen = scores > 0
    violators = np.flatnonzero(chosen)
    if len(violators) > count:
        chosen[violators[np.argpartition(scores[violators], -count)[:-count]]] = False
    return chosen


def _solve_on(
    problem: Problem, keep: Array, start: State, solve: InnerSolve, tol: float
) -> tuple[State, Certificate]:
    """Solve with all other rows at zero, and certify the outcome on the full problem."""
    selection = Selection(keep, problem.shape[0])
    reduced = problem
    if len(keep) < problem.shape[0]:
        smooth, penalty = problem.smooth.compose(selection), problem.penalty.restrict(keep, problem.shape)
        reduced = Problem(
            smooth, penalty, lam=problem.lam, shape=smooth.shape or (len(keep), *problem.shape[1:])
        )
    dual = None if start.dual is None else start.dual[keep]
    small = solve(reduced, State(start.x[keep], dual, step=start.step, memory=start.memory), tol)
    x = selection.apply(small.x)
    found = certify(problem, x, step=small.step)
    memory = {**small.memory, "gradient": (problem._cache, found.gradient)}
    return State(x, found.dual, step=small.step, size=len(keep), memory=memory, certificate=found), found
