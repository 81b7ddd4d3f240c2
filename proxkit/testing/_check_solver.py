"""``check_solver`` and the laws of a solver."""

from collections.abc import Iterable
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from proxkit.api import solve
from proxkit.batch import solve_batch
from proxkit.certificates import certify
from proxkit.core import Problem, Result, Sieve, Solver, State
from proxkit.core._numeric import dense
from proxkit.core._reference import first_point
from proxkit.core._validation import as_integer, as_number
from proxkit.sieves import AdaptiveSieve
from proxkit.testing import _runs
from proxkit.testing._laws import chosen
from proxkit.testing._trial import Inapplicable, Violation, given


def check_solver(
    solver: Solver,
    problems: Iterable[Problem] | None = None,
    *,
    laws: str | Iterable[str] | None = None,
    on: str | None = None,
    tol: float = 1e-6,
    max_iter: int = 20_000,
) -> None:
    """Test that ``solver`` yields well-formed states and solves each problem that it says it fits.

    The judge is the certificate, which the solver has no part in.

    Parameters
    ----------
    solver : Solver
        The solver.
    problems : iterable of Problem, optional
        By default, small ones of many kinds: dense, sparse and badly scaled data, constraints, matrix
        variables, operators, two penalties and nonconvex penalties.
    laws : str or iterable of str, optional
        The laws to test, by the names that failures give. All by default.
    on : str, optional
        Test only the problem of this name, as printed by a failure.
    tol, max_iter
        As for ``solve``.

    Raises
    ------
    AssertionError
        It names the law and the problem. It is also raised if the solver fits none of the problems.
    """
    __tracebackhide__ = True
    if not isinstance(solver, Solver):
        raise ValueError(f"solver must be a Solver instance, got {solver!r}")
    limits = as_number(tol, "tol", positive=True), as_integer(max_iter, "max_iter", low=1)
    _runs.run_on_problems(
        solver, chosen(LAWS, laws), lambda p: _Run(solver, p, *limits), problems, _runs.standard_problems, on
    )


class _Run(NamedTuple):
    solver: Solver
    problem: Problem
    tol: float
    max_iter: int

    def first_states(self, start: State, count: int = 5) -> Iterable[State]:
        start.max_iter = self.max_iter
        return islice(self.solver.iterate(self.problem, start, self.tol), count)

    def solved(self, sieve: Sieve | None = None) -> Result:
        result = solve(self.problem, solver=self.solver, sieve=sieve, tol=self.tol, max_iter=self.max_iter)
        if not result.converged:
            raise Violation(f"it ended as {result!r}")
        return result


def states(run: _Run) -> None:
    """Each state has a finite ``x`` and, with an operator, a dual, in the problem's shapes."""
    found = list(run.first_states(State(first_point(run.problem))))
    _runs.require_states(run.problem, found)
    if (least := min(state.n_iter for state in found)) < 1:
        raise Violation(f"n_iter is {least}, so max_iter would never be reached")


def unchanged(run: _Run) -> None:
    """Neither the start nor a state that was yielded is written to."""
    _runs.require_unchanged(
        State(first_point(run.problem), np.zeros(run.problem.dual_shape)), run.first_states
    )


def stateless(run: _Run) -> None:
    """The same problem and start give the same states, however often the solver was used."""
    _runs.require_repeatable(lambda: run.first_states(State(first_point(run.problem))))


def converges(run: _Run) -> None:
    """The certificate reaches ``tol``."""
    run.solved()


def warm_start(run: _Run) -> None:
    """From the solution of a convex problem, the first state is still nearly optimal. Paths rely on it."""
    if run.problem.convex:
        result = run.solved()
        for state in run.first_states(State(result.x, result.dual), 1):
            error = certify(run.problem, state.x, state.dual).error
            if not error <= max(0.05, 100 * run.tol):
                raise Violation(f"the error went from below {run.tol:g} to {error:.2g}")


def sieved(run: _Run) -> None:
    """It also solves the reduced problems of a sieve."""
    problem = run.problem
    if problem.convex and problem.penalty.sparsifying and problem.operator is None:
        run.solved(AdaptiveSieve(batch=3))


def compiled_form(run: _Run) -> None:
    """The twin that ``compiled_form`` gives to a batch reaches the same objective on a convex problem."""
    problem, (outer, design) = run.problem, run.problem.smooth.split()
    given(problem.convex and problem.lam and problem.operator is None and len(problem.shape) == 1)
    form, distance = problem.penalty.kernel_form(problem.shape), outer.distance_form()
    if form is None or distance is None or design is None or (matrix := design.matrix()) is None:
        raise Inapplicable
    given(run.solver.compiled_form(problem.penalty, form, 1.0) is not None and (distance.weights == 1).all())
    options: dict[str, Any] = {"solver": run.solver, "tol": run.tol, "max_iter": run.max_iter, "n_jobs": 1}
    batch = solve_batch(
        dense(matrix).T, problem.penalty, targets=distance.center[None], fit_weight=1 / problem.lam, **options
    )
    result, found = run.solved(), problem.objective(dense(batch.x)[0])
    if not abs(found - result.objective) <= _runs.allowance(problem, run.tol, result):
        raise Violation(f"the solver reaches {result.objective:.12g}, and its twin {found:.12g}")


LAWS = (states, unchanged, stateless, converges, warm_start, sieved, compiled_form)
