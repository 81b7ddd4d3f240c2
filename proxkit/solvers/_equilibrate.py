"""Runs a first-order solver on the problem in balanced units, so that the user's units do not slow it."""

from collections.abc import Callable, Iterator
from functools import wraps
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from scipy import sparse

from proxkit.core import LinearMap, Problem, ProxOperator, State
from proxkit.core._linear import MatrixMap
from proxkit.core._numeric import by_row
from proxkit.core._problem import family, per_problem
from proxkit.core._types import Array, Shape
from proxkit.numerics._anatomy import block_means, row_blocks, summands
from proxkit.numerics._metric import Metric
from proxkit.numerics._scaling import smooth_curvature, units

Iterate: TypeAlias = Callable[[Any, Problem, State, float], Iterator[State]]

# Curvatures within these ratios are left as they are, without a map and with one.
_BALANCED, _BALANCED_MAPPED = 8.0, 64.0


class _Rescaled(ProxOperator):
    """``g(scales * u)``. The scales are powers of two, so zeros and bounds stay exact."""

    def __init__(self, operator: ProxOperator, shape: Shape, stiffness: Array) -> None:
        self._operator, self._metric = operator, Metric(list(summands(operator, shape)), shape, stiffness)
        self.convex, self.separable = operator.convex, all(part.separable for part in self._metric.parts)
        self.scales = by_row(self._metric.stiffness**-0.5, np.empty((0,) * len(shape)))

    def __call__(self, x: Array) -> float:
        return self._operator(self.scales * x)

    def prox(self, x: Array, step: float) -> Array:
        return self._metric.prox(self.scales * x, step) / self.scales

    def groups(self, shape: Shape) -> Array | None:
        return row_blocks(self._metric.parts)


class _Balanced(NamedTuple):
    """``x = columns * u`` and ``Bx = rows * (the image of u)``."""

    problem: Problem
    columns: Array
    rows: Array


def _powers_of_four(values: Array, middle: float) -> Array:
    return 4.0 ** np.round(np.log2(values / middle) / 2)


def _diagonal(values: Array) -> LinearMap:
    return MatrixMap(sparse.diags_array(values.ravel(), format="csr"))


def _balance(problem: Problem, x: Array) -> _Balanced | None:
    terms = problem.terms
    if on_x := all(operator is None for _, operator in terms):
        with np.errstate(all="ignore"):
            own = smooth_curvature(problem, x, False)
        if 0 < own.max() <= _BALANCED * own.min():
            return None  # this spares the probes of the penalty
    found = units(problem, x, centred=False)
    curvatures, stiffness = found.columns, found.metric.stiffness
    if on_x:
        split = (list(summands(g, problem.shape)) for g, _ in terms)
        coupled = [parts for parts in split if not all(part.separable for part in parts)]
        if len(coupled) > 1:
            return None
        curvatures = stiffness = block_means(curvatures, row_blocks(coupled[0])) if coupled else curvatures
    spread = max(curvatures.max() / curvatures.min(), stiffness.max() / stiffness.min())
    if not spread > (_BALANCED if on_x else _BALANCED_MAPPED):
        return None
    middle = float(np.median(curvatures))
    curvatures, stiffness = _powers_of_four(curvatures, middle), _powers_of_four(stiffness, middle)
    penalties, first = [], 0
    for g, operator in terms:
        count = problem.shape[0] if operator is None else operator.shape[0]
        penalties.append(_Rescaled(g, (count, *problem.shape[1:]), stiffness[first : first + count]))
        first += 0 if on_x else count
    columns = penalties[0].scales if on_x else by_row(curvatures**-0.5, x)
    if on_x and not all(np.array_equal(g.scales, columns) for g in penalties):
        return None
    inward = _diagonal(columns)
    maps = [
        None
        if on_x
        else _diagonal(1 / g.scales).compose(inward if operator is None else operator.compose(inward))
        for g, (_, operator) in zip(penalties, terms, strict=True)
    ]
    scaled = Problem(
        problem.smooth.compose(inward), penalties, operator=maps, lam=problem.lam, shape=problem.shape
    )
    return _Balanced(scaled, columns, np.concatenate([g.scales for g in penalties]))


@per_problem
def _known(problem: Problem) -> list[_Balanced | None]:
    return []


def equilibrated(*, unless: Callable[[Any], bool]) -> Callable[[Iterate], Iterate]:
    """Decorates ``iterate``. ``unless`` exempts a solver whose fixed step is in the user's units."""

    def decorate(iterate: Iterate) -> Iterate:
        @wraps(iterate)
        def balanced(solver: Any, problem: Problem, start: State, tol: float) -> Iterator[State]:
            if unless(solver) or not problem.convex or not (start.x.size and problem.dual_shape[0]):
                return iterate(solver, problem, start, tol)
            if not (known := _known(problem)):
                known.append(_balance(problem, start.x))
            if (
                known[0] is None
                or solver.missing(scaled := known[0].problem.with_lam(problem.lam)) is not None
            ):
                return iterate(solver, problem, start, tol)
            _, columns, rows = known[0]
            owner, step, memory = start.memory.get("balanced", (None, None, {}))
            first = State(
                start.x / columns, None if start.dual is None else start.dual * rows, max_iter=start.max_iter
            )
            if owner is family(problem):
                first.step, first.memory = step, memory
            return (
                State(
                    state.x * columns,
                    None if state.dual is None else state.dual / rows,
                    None if state.y is None else state.y * rows,
                    n_iter=state.n_iter,
                    memory={"balanced": (family(problem), state.step, state.memory)},
                )
                for state in iterate(solver, scaled, first, tol)
            )

        return balanced

    return decorate
