"""The primal half of a round on a zero set: the reduction, its solution and the zeros that this adds."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from proxkit.core import Problem, State
from proxkit.core._problem import family
from proxkit.core._solver import InnerSolve
from proxkit.core._types import Array
from proxkit.linops._bundles import bundles
from proxkit.linops._network import distance_form
from proxkit.linops._reduction import Contraction
from proxkit.sieves._bundled import BundleReduced
from proxkit.sieves._reduced import Reduced, zero_rows

_ROUNDING = 1e-14


class Primal(NamedTuple):
    """The reduced solution ``small``, its zero set ``wide``, the rows that joined, and the full point."""

    small: State
    wide: Reduced
    fused: Array | None
    x: Array
    value: float
    gradient: Array
    objective: float


def reduction(problem: Problem, zero: Array) -> Reduced:
    return (
        Reduced(problem, zero) if (form := bundles(problem)) is None else BundleReduced(problem, form, zero)
    )


def first_reduction(problem: Problem, start: State) -> Reduced:
    """The zero set of the last point on a path, or else that of ``start``: all rows, from the origin."""
    if problem.lam == 0:
        return reduction(problem, np.zeros(problem.dual_shape[0], bool))
    owner, part = start.memory.get("zero_set", (None, None))
    if owner is family(problem):
        return part
    # A dual tells zeros only at its own lam: under a larger one, every row would seem to have room.
    return reduction(problem, zero_rows(problem.with_lam(start.memory.get("lam") or problem.lam), start))


def solve_on(problem: Problem, part: Reduced, start: State, solve: InnerSolve, tol: float) -> Primal:
    """Solve with the rows of ``part`` held, from a state of the full problem."""
    assert start.dual is not None
    reduced = part.problem(problem.lam)
    guess = replace(part.restrict(start.x, start.dual), memory=start.memory)
    small = _solve(reduced, guess, solve, tol)
    wide, x, fused = _fuse(part, reduced, small, tol)
    value, gradient = problem.smooth.value_and_gradient(x)
    objective = value + (reduced.penalty_value(reduced.apply(small.x)) if len(part.keep) else 0.0)
    return Primal(small, wide, fused, x, value, gradient, objective)


def _solve(reduced: Problem, start: State, solve: InnerSolve, tol: float) -> State:
    """Run the solver, unless the answer is plain."""
    if not reduced.shape[0]:
        return start
    if reduced.lam == 0 and (distance := distance_form(reduced)) is not None:
        return State(distance[0].copy(), np.zeros(reduced.dual_shape), memory=start.memory)
    return solve(reduced, start, max(tol, _ROUNDING))


def _fuse(part: Reduced, reduced: Problem, small: State, tol: float) -> tuple[Reduced, Array, Array | None]:
    """The zero set of the reduced solution, that solution made exact on it, and the rows that joined."""
    x = part.lift(small.x)
    if reduced.lam == 0 or not (fused := zero_rows(reduced, small)).any():
        return part, x, None
    wide = part.widen(fused)
    if isinstance(part.space, Contraction) and not reduced.apply(small.x)[fused].any():
        return wide, x, fused
    exact = wide.space.basis.apply(wide.space.coordinates(x))
    before, after = reduced.objective(small.x), reduced.objective(part.space.coordinates(exact))
    # An inexact solution can show a zero that is none.
    return (wide, exact, fused) if after <= before + 0.1 * tol * abs(before) else (part, x, None)
