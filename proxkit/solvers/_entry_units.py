"""A problem in the units that its smooth term proposes for each entry of ``x``."""

from collections.abc import Callable, Iterator

import numpy as np

from proxkit.core import Problem, ProxOperator, State
from proxkit.core._flat_prox import flat_penalty
from proxkit.core._problem import per_problem
from proxkit.core._types import Array


class _Stretched(ProxOperator):
    """``g(scales * u)`` for a separable ``g``. ``weighted`` is the flat ``g`` with weights ``scales**2``."""

    convex = separable = True

    def __init__(self, operator: ProxOperator, weighted: ProxOperator, scales: Array) -> None:
        self._operator, self._weighted, self._scales = operator, weighted, scales

    def __call__(self, x: Array) -> float:
        return self._operator(self._scales * x)

    def prox(self, x: Array, step: float) -> Array:
        return self._weighted.prox((self._scales * x).ravel(), step).reshape(x.shape) / self._scales


@per_problem
def _scaled(problem: Problem) -> tuple[Problem, Array] | None:
    plain = all(operator is None and g.separable for g, operator in problem.terms)
    if not (plain and problem.convex) or (form := problem.smooth.scaled_form()) is None:
        return None
    scales, penalties = form.scales, []
    for g, _ in problem.terms:
        weighted = flat_penalty(g, problem.shape, False).reweighted(scales.ravel() ** 2, (scales.size,))
        if weighted is None:
            return None
        penalties.append(_Stretched(g, weighted, scales))
    return Problem(form.term, penalties, shape=problem.shape), scales


def in_entry_units(
    problem: Problem, start: State, iterate: Callable[[Problem, State], Iterator[State]]
) -> Iterator[State] | None:
    """The states of ``iterate`` on the scaled problem, in the user's units; None if there is none."""
    if (found := _scaled(problem)) is None:
        return None
    scaled, scales = found
    rows = np.concatenate([scales] * len(problem.terms))
    first = State(start.x / scales, None if start.dual is None else start.dual * rows, memory=start.memory)
    return (
        State(state.x * scales, None if state.dual is None else state.dual / rows, memory=state.memory)
        for state in iterate(scaled.with_lam(problem.lam), first)
    )
