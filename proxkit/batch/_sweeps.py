"""``block_coordinate``: repeat a sweep over codes that depend on each other."""

import hashlib
import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from proxkit.api._solve import make_driver
from proxkit.core import Certificate, ConvergenceWarning, InnerSolve, Problem, Result, Sieve, State
from proxkit.core._pickling import Stored
from proxkit.core._progress import progress_bar
from proxkit.core._types import Array
from proxkit.core._validation import as_integer, as_number
from proxkit.prox import L1
from proxkit.smooth import Function


@dataclass(eq=False)
class SweepResult(Stored):
    """The outcome of ``block_coordinate``.

    Attributes
    ----------
    x : array or sparse matrix
        The last codes, or those with the least objective if the run did not converge.
    objective : float
        The objective at ``x``.
    objectives : array
        The objective at the start and after each sweep.
    status : str
        ``"converged"``, ``"cycle"``, ``"max_sweeps"`` or ``"diverged"``.
    """

    x: Any
    objective: float
    objectives: Array
    status: str

    @property
    def converged(self) -> bool:
        """Whether the last sweep changed the objective by less than ``tol``."""
        return self.status == "converged"

    @property
    def n_iter(self) -> int:
        """The number of sweeps."""
        return len(self.objectives) - 1

    @property
    def certificate(self) -> str:
        """The evidence, in words. It shows a fixed point of the sweep, not a global minimum."""
        change = abs(self.objectives[-1] - self.objectives[-2])
        return f"objective changed by {change:.1e} in sweep {self.n_iter} (stationarity only)"


def block_coordinate(
    sweep: Callable[[Any], Any],
    objective: Callable[[Any], float],
    start: Any,
    *,
    tol: float = 1e-5,
    max_sweeps: int = 100,
    verbose: bool = False,
) -> SweepResult:
    """Apply ``sweep`` until the objective stops changing.

    The run also stops at a cycle: a return to the support and, within ``tol``, the objective of an earlier
    sweep. Any end but convergence issues a ``ConvergenceWarning``.

    Parameters
    ----------
    sweep : callable
        Takes a matrix of codes and returns a new one, in which each row was updated in turn.
    objective : callable
        The value of a matrix of codes.
    start : array or sparse matrix
        The first codes.
    tol : float
        Stop when a sweep changes the objective by no more than this, in absolute terms.
    max_sweeps : int
        The most sweeps.
    verbose : bool
        Show progress.
    """
    tol, max_sweeps = as_number(tol, "tol"), as_integer(max_sweeps, "max_sweeps", low=1)
    sweeps = _Sweeps(sweep, objective, start)
    # The codes may be sparse, so they travel in the states alone, and the problem only says "not convex".
    problem = Problem(Function(objective, sweep, shape=1, convex=False), L1(), lam=0)
    with progress_bar(total=max_sweeps, unit="sweep", disable=not verbose) as bar:

        def watch(result: Result) -> bool:
            bar.set_postfix_str(f"objective {result.objective:.6g}", refresh=False)
            bar.update()
            return sweeps.cycles

        last = make_driver("auto", max_sweeps, callback=watch).run(problem, State(start), tol, sweeps)
        bar.total = bar.n
    if last.converged:
        return SweepResult(last.x, last.objective, np.array(sweeps.values), "converged")

    status = "cycle" if sweeps.cycles else "diverged" if last.status == "diverged" else "max_sweeps"
    result = SweepResult(*sweeps.best, np.array(sweeps.values), status)
    cause = {"cycle": "cycle", "diverged": "diverged", "max_sweeps": "reached their limit"}[status]
    message = f"The sweeps {cause}: {result.certificate}. The codes with the least objective are kept."
    warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return result


class _Sweeps(Sieve):
    """Sweeps as the driver's rounds. The certificate of each is its change of the objective."""

    def __init__(self, sweep: Callable[[Any], Any], objective: Callable[[Any], float], start: Any) -> None:
        self._sweep, self._objective = sweep, objective
        self.values = [float(objective(start))]
        self.best, self.cycles = (start, self.values[0]), False

    def iterate(self, problem: Problem, start: State, solve: InnerSolve, tol: float) -> Iterator[State]:
        x = start.x
        visited = {_support_key(x): [self.values[0]]}
        while True:
            x = self._sweep(x)
            self.values.append(value := float(self._objective(x)))
            if value < self.best[1]:
                self.best = (x, value)
            earlier = visited.setdefault(_support_key(x), [])
            self.cycles = any(abs(value - other) <= tol for other in earlier)
            earlier.append(value)
            change = abs(value - self.values[-2])
            found = Certificate(value if math.isfinite(value) else math.nan, None, change, change, x, x)
            found._subject = problem, x
            yield State(x, certificate=found)


def _support_key(x: Any) -> bytes:
    support = sparse.csr_array(x != 0).sorted_indices()
    return hashlib.sha256(np.concatenate([support.indptr, support.indices], dtype=np.int64).data).digest()
