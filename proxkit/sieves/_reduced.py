"""The problem that is left when some rows of ``Bx`` are held at zero."""

from functools import cached_property

import numpy as np

from proxkit.core import Problem, State
from proxkit.core._numeric import as_rows, by_row, norm, row_norms
from proxkit.core._problem import per_problem
from proxkit.core._types import Array, Matrix
from proxkit.linops._graph import incidence, tidy_rows
from proxkit.linops._network import distance_form, network, problem_graph
from proxkit.linops._reduction import Contraction, Elimination, Reduction
from proxkit.prox import L1, RowL2, RowLinf
from proxkit.smooth import SquaredDistance
from proxkit_cy.graph.edges import group_sums


class Reduced:
    """``problem`` on the null space of the rows ``zero``, for any ``lam``.

    Attributes
    ----------
    zero : bool array
        The rows asked for, in whole groups of the penalty.
    held : bool array
        The rows that the reduced problem lacks: ``zero`` and those that follow from it.
    """

    def __init__(self, problem: Problem, zero: Array, clusters: tuple[int, Array] | None = None) -> None:
        self._full, self.zero = problem, whole_groups(problem, zero)
        self.space: Reduction
        if (graph := problem_graph(problem)) is None:
            self.space = Elimination(operator_rows(problem), self.zero)
        else:
            distance = distance_form(problem)
            mass = np.ones(graph.n) if distance is None else distance[1]
            self.space = Contraction(graph, *(clusters or graph.components(self.zero)), mass)
        self.held = whole_groups(problem, self.space.vanishing)
        self.keep = np.flatnonzero(~self.held)
        # The reduced row of each kept one, and its share of that row's dual.
        self._row, self._sign = np.arange(len(self.keep)), np.ones(len(self.keep))
        self._share = self._sign

    @cached_property
    def _problem(self) -> Problem:
        full, space = self._full, self.space
        if len(self.keep) == len(self.held):
            return full
        distance, net = distance_form(full), network(full)
        if distance is not None and isinstance(space, Contraction):
            smooth = SquaredDistance(space.coordinates(distance[0]), weights=space.mass)
        else:
            smooth = full.smooth.compose(space.basis)  # type: ignore[assignment]
        shape = (space.size, *full.shape[1:])
        if not len(self.keep):
            return Problem(smooth, L1(), shape=shape if space.size else None)
        if net is None or not isinstance(space, Contraction):
            penalty = full.penalty.restrict(self.keep, full.dual_shape)
            return Problem(smooth, penalty, operator=space.operator(self.keep), shape=shape)

        # Parallel edges have one difference, so under a norm they are one edge with the sum of the weights.
        graph, self._row, self._sign = space.graph.contract(space.labels, space.size, self.keep)
        weights = net.weights[self.keep]
        totals = np.bincount(self._row, weights)
        self._share = self._sign * weights / np.where(totals > 0, totals, 1.0)[self._row]
        penalty = (RowLinf if net.peak else RowL2)(weights=totals)
        return Problem(smooth, penalty, operator=incidence(graph), shape=shape)

    def problem(self, lam: float) -> Problem:
        """The reduced problem. Without any row it has no penalty."""
        return self._problem.with_lam(lam if len(self.keep) else 0.0)

    def restrict(self, x: Array, dual: Array) -> State:
        """A start for the reduced problem."""
        if self._problem is self._full:
            return State(x, dual)
        return State(self.space.coordinates(x), self._gather(dual) if len(self.keep) else None)

    def lift(self, u: Array) -> Array:
        """The full variable."""
        return u if self._problem is self._full else self.space.basis.apply(u)

    def lift_dual(self, small: Array | None, dual: Array, fused: Array | None = None) -> None:
        """Overwrite the kept rows of ``dual`` from the reduced dual ``small``.

        The reduced rows ``fused`` have many valid splits into kept rows, and stay near the one in ``dual``.
        """
        if len(self.keep) and small is not None:
            share = by_row(self._share, dual)
            rows = share * small.take(self._row, axis=0)
            if fused is not None and (loose := np.flatnonzero(fused[self._row])).size:
                rows[loose] += dual[self.keep[loose]] - share[loose] * self._gather(dual)[self._row[loose]]
            dual[self.keep] = rows

    def widen(self, fused: Array) -> "Reduced":
        """The reduction that also holds the reduced rows ``fused`` at zero."""
        zero = self.held.copy()
        zero[self.keep] = fused[self._row]
        if isinstance(self.space, Contraction) and (graph := problem_graph(self._problem)) is not None:
            # The small graph's components give the new clusters without a search of the large one.
            count, labels = graph.components(whole_groups(self._problem, fused))
            return Reduced(self._full, zero, (count, labels[self.space.labels]))
        return Reduced(self._full, zero)

    def _gather(self, dual: Array) -> Array:
        shape = self._problem.dual_shape
        rows = as_rows(dual).take(self.keep, axis=0)
        return group_sums(self._row, shape[0], rows, self._sign).reshape(shape)


@per_problem
def operator_rows(problem: Problem) -> Matrix:
    """``B`` in CSR form."""
    assert problem.operator is not None
    return tidy_rows(problem.operator.matrix())


def whole_groups(problem: Problem, rows: Array) -> Array:
    """``rows`` without the penalty's groups that it holds only in part."""
    groups = problem.penalty.groups(problem.dual_shape)
    return rows if groups is None else (np.bincount(groups, ~rows) == 0)[groups]


def zero_rows(problem: Problem, state: State) -> Array:
    """Where ``Bx`` is zero, by the prox's output: differences of floats would not tell."""
    y = state.y
    if y is None:
        y = problem.apply(state.x)
        if state.dual is not None and (size := norm(state.dual)) > 0 and y.any():
            step = max(norm(y), 1e-8 * norm(state.x)) / size
            return (row_norms(y) == 0) | (row_norms(problem.prox(y + step * state.dual, step)) == 0)
    return row_norms(y) == 0
