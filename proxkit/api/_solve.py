"""``solve``: one problem."""

import math
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

from proxkit.api._auto import Rule, choose_sieve
from proxkit.api._driver import Driver
from proxkit.api._renumbered import renumbered
from proxkit.core import ConvergenceWarning, Problem, Result, Sieve, Solver, State
from proxkit.core._memory import require_memory
from proxkit.core._progress import progress_bar
from proxkit.core._reference import first_point, is_useless_start
from proxkit.core._standard import Standard
from proxkit.core._validation import as_array, as_integer, as_number
from proxkit.numerics._threads import one_pool

TOL = 1e-6
MAX_ITER = 100_000


def solve(
    problem: Problem,
    *,
    solver: Solver | str = "auto",
    sieve: Sieve | str | None = "auto",
    tol: float = TOL,
    max_iter: int = MAX_ITER,
    x0: Any = None,
    time_limit: float | None = None,
    callback: Callable[[Result], Any] | None = None,
    verbose: bool = False,
) -> Result:
    """Minimize ``f(x) + lam * g(Bx)``, in float64.

    Parameters
    ----------
    problem : Problem
        What to solve.
    solver : Solver or str
        A solver, its name (``"fista"``), or ``"auto"``.
    sieve : Sieve, str or None
        A sieve, its name (``"adaptive"``), ``"auto"``, or None to solve directly.
    tol : float
        Stop once the objective is proved within this share of the optimum. Where no dual bound is known,
        stop once the relative KKT residual is this small.
    max_iter : int
        The most iterations, over all rounds of a sieve.
    x0 : array or Result, optional
        Where to start; zero by default. A result also passes on its dual and its step. A start at which
        ``f`` is not finite, or a convex objective is 10,000 times that at zero, is dropped.
    time_limit : float, optional
        The most seconds.
    callback : callable, optional
        Gets the result so far after each iteration, or each round of a sieve. A true value stops the run.
    verbose : bool
        Show a progress bar.

    Returns
    -------
    Result
        If its ``converged`` is false, a ``ConvergenceWarning`` was issued too.

    Examples
    --------
    >>> import proxkit as pk
    >>> problem = pk.Problem(pk.smooth.SquaredDistance([3.0, 0.5]), pk.prox.L1(), lam=1.0)
    >>> result = pk.solve(problem)
    >>> result.x, result.converged
    (array([2., 0.]), True)
    """
    tol = as_number(tol, "tol")
    standard = as_solved(problem, solver, sieve)
    driver = make_driver(solver, max_iter, time_limit, presenting(standard, callback))
    start = first_state(standard, x0)
    with one_pool, _progress(driver, tol, verbose):
        result = present(
            standard, driver.run(standard.problem, start, tol, choose_sieve(sieve, standard.problem))
        )
    if not result.converged:
        warnings.warn(describe_failure(result, tol), ConvergenceWarning, stacklevel=2)
    return result


def make_driver(
    solver: Solver | str,
    max_iter: int,
    time_limit: float | None = None,
    callback: Callable[[Result], Any] | None = None,
) -> Driver:
    """A driver for validated options. Its clock starts now."""
    if callback is not None and not callable(callback):
        raise ValueError(f"callback must be callable, got {callback!r}")
    seconds = math.inf if time_limit is None else as_number(time_limit, "time_limit")
    max_iter = as_integer(max_iter, "max_iter", low=1)
    return Driver(Rule(solver), max_iter, time.perf_counter() + seconds, callback)


def as_standard(problem: Problem) -> Standard:
    """The standard form of an argument that must be a problem."""
    if not isinstance(problem, Problem):
        raise ValueError(f"problem must be a Problem, got {problem!r}")
    return problem.standard()


def as_solved(problem: Problem, solver: Solver | str, sieve: Sieve | str | None) -> Standard:
    """The form in which ``problem`` is solved. A named solver or sieve gets the user's own order."""
    standard = as_standard(problem)
    return renumbered(standard) if solver == sieve == "auto" else standard


def present(standard: Standard, result: Result) -> Result:
    """A result of the standard problem, in the user's terms."""
    intercept = standard.problem.smooth.intercept_at(x := result.x)
    if type(standard) is Standard and intercept is None:
        return result
    return replace(result, x=standard.lift(x), dual=standard.lift_dual(result.dual), intercept=intercept)


def presenting(standard: Standard, callback: Any) -> Any:
    """``callback``, for results of the standard problem."""
    return (lambda result: callback(present(standard, result))) if callable(callback) else callback


def first_state(standard: Standard, x0: Any) -> State:
    """The state of the standard problem that ``x0`` stands for."""
    problem = standard.problem
    # A solver holds about ten arrays of each shape.
    require_memory(
        80 * max(math.prod(problem.shape), math.prod(problem.dual_shape)),
        f"dense iterates of shape {problem.shape}",
        "If the columns of x are separate problems, proxkit.batch.solve_batch solves them in blocks",
    )
    if x0 is None:
        return State(first_point(problem))
    x = as_array(standard.lower(x0.x if isinstance(x0, Result) else x0, "x0"), "x0").copy()
    if is_useless_start(problem, x):
        return State(first_point(problem))
    if not isinstance(x0, Result):
        return State(x)
    try:
        dual = standard.lower_dual(x0.dual).copy()
    except ValueError:  # the result is of a problem with another map
        return State(x)
    last = x0._state
    # The caller may have changed the result's arrays, and the solver's memory describes the old ones.
    return State(x, dual, step=None if last is None else last.step, memory={"lam": x0.lam})


def describe_failure(result: Result, tol: float) -> str:
    """Why a run did not converge, and what to try."""
    advice = {
        "max_iter": "it reached max_iter; raise it or try another solver",
        "time_limit": "it reached time_limit",
        "infeasible": "no x meets the constraints",
        "unbounded": "the objective has no lower bound",
        "callback": "the callback stopped it",
        "diverged": "the iterates are no longer finite; try a smaller step or backtracking",
        "stalled": "it made no more progress; tol may be beyond float64 on this problem",
    }[result.status]
    return (
        f"{result.method} did not converge to tol={tol:g}: {advice}. "
        f"After {result.n_iter} iterations: {result.certificate}."
    )


@contextmanager
def _progress(driver: Driver, tol: float, verbose: bool) -> Iterator[None]:
    """A bar that fills as the error falls to ``tol``, on a log scale: linear convergence looks steady."""
    if not verbose:
        yield
        return
    digits = -math.log10(min(max(tol, 1e-16), 0.1))
    with progress_bar(
        total=100, desc="solve", bar_format="{l_bar}{bar}| {elapsed}<{remaining}{postfix}"
    ) as bar:

        def report(n_iter: int, error: float) -> None:
            done = -math.log10(max(error, 1e-300)) / digits if error < 1 else 0.0
            bar.set_postfix_str(f"iteration {n_iter}, error {error:.1e}", refresh=False)
            bar.update(max(min(int(100 * done), 100) - bar.n, 0))

        driver.report = report
        yield
