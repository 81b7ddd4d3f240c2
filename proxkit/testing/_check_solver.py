"""``check_solver`` and the laws of a solver."""

import copy
from collections.abc import Iterable, Mapping
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import sparse

from proxkit import linops, prox, smooth
from proxkit.api import solve
from proxkit.certificates import certify
from proxkit.core import Problem, Result, Sieve, Solver, State
from proxkit.core._validation import as_integer, as_number
from proxkit.sieves import AdaptiveSieve
from proxkit.testing._laws import attempt, chosen, failure
from proxkit.testing._trial import Violation, as_output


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
    named = _standard_problems() if problems is None else {f"problem {k}": p for k, p in enumerate(problems)}
    if not all(isinstance(problem, Problem) for problem in named.values()):
        raise ValueError("problems must hold Problem instances")
    if on is not None and on not in named:
        raise ValueError(f"on must be one of {', '.join(map(repr, named))}, got {on!r}")
    fitting = {name: p for name, p in named.items() if on in (None, name) and solver.missing(p) is None}
    if not fitting:
        raise AssertionError(f"{solver!r} fits none of the problems; pass problems= with some that it does")
    for law in chosen(LAWS, laws):
        for name, problem in fitting.items():
            if (error := attempt(law, _Run(solver, problem, *limits))) is not None:
                arguments = "solver" if problems is None else "solver, problems"
                paste = f"pk.testing.check_solver({arguments}, on={name!r}, laws={law.__name__!r})"
                raise failure(f"On {name!r}, {problem!r}, {solver!r}", law, error, paste)


def _standard_problems() -> Mapping[str, Problem]:
    rng = np.random.default_rng(0)
    A, b, points = rng.standard_normal((18, 12)), 3 * rng.standard_normal(18), rng.standard_normal((12, 2))
    fit, wide = smooth.LeastSquares(A, b), smooth.LeastSquares(sparse.csr_array(A.T), b[:12])
    ring = linops.GraphIncidence([(k, k + 1) for k in range(11)] + [(0, 11)], 12)
    return {
        "lasso": Problem(fit, prox.L1(), lam=4.0),
        "wide sparse lasso": Problem(wide, prox.L1(), lam=4.0),
        "lasso in small units": Problem(smooth.LeastSquares(1e-3 * A, 1e-4 * b), prox.L1(), lam=4e-7),
        "lasso in large units": Problem(smooth.LeastSquares(1e3 * A, 1e2 * b), prox.L1(), lam=4e5),
        "zero solution": Problem(fit, prox.L1(), lam=1e3),
        "affine constraint": Problem(fit, prox.L1Affine(), lam=2.0),
        "many targets": Problem(smooth.LeastSquares(A.T, points), prox.RowL2(), lam=2.0),
        "logistic": Problem(smooth.Logistic(A, b > 0), prox.L1()),
        "denoising": Problem(smooth.SquaredDistance(b), prox.L1(), operator=linops.Difference(18), lam=2.0),
        "fused design": Problem(fit, prox.L1(), operator=linops.Difference(12), lam=4.0),
        "graph": Problem(smooth.SquaredDistance(points), prox.RowL2(), operator=ring, lam=0.5),
        "two penalties": Problem(fit, [prox.L1(), prox.L2()], lam=2.0),
        "sparsity constraint": Problem(fit, prox.L0Ball(3)),
        "counting penalty": Problem(fit, prox.L0(), lam=2.0),
    }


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


def _arrays(state: State) -> list[np.ndarray]:
    return [np.array(part) for part in (state.x, state.dual, state.y) if part is not None]


def _same(first: list[np.ndarray], second: list[np.ndarray]) -> bool:
    return len(first) == len(second) and all(map(np.array_equal, first, second))


def states(run: _Run) -> None:
    """Each state has a finite ``x`` and, with an operator, a dual, in the problem's shapes."""
    problem, count = run.problem, 0
    for count, state in enumerate(run.first_states(State(np.zeros(problem.shape))), 1):
        if not isinstance(state, State):
            raise Violation(f"yield number {count} is not a State but {state!r}")
        as_output(state.x, np.zeros(problem.shape), "State.x")
        if problem.operator is not None or state.dual is not None:
            as_output(state.dual, np.zeros(problem.dual_shape), "State.dual")
        if state.n_iter < 1:
            raise Violation(f"n_iter is {state.n_iter}, so max_iter would never be reached")
    if count == 0:
        raise Violation("it yielded no state")


def unchanged(run: _Run) -> None:
    """Neither the start nor a state that was yielded is written to."""
    start = State(np.zeros(run.problem.shape), np.zeros(run.problem.dual_shape))
    seen = [(start, _arrays(start))]
    seen += [(copy.copy(state), _arrays(state)) for state in run.first_states(start)]
    for k, (state, arrays) in enumerate(seen):
        if not _same(_arrays(state), arrays):
            raise Violation(f"state number {k} changed after it was yielded" if k else "the start changed")


def stateless(run: _Run) -> None:
    """The same problem and start give the same states, however often the solver was used."""
    runs = [[_arrays(s) for s in run.first_states(State(np.zeros(run.problem.shape)))] for _ in range(2)]
    if len(runs[0]) != len(runs[1]) or not all(map(_same, *runs)):
        raise Violation("a second run differed from the first")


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


LAWS = (states, unchanged, stateless, converges, warm_start, sieved)
