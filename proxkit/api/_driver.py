"""The one loop that runs every solver and sieve: stopping, history, callbacks and progress."""

import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from proxkit.certificates import certify, certify_evaluated
from proxkit.core._certificate import Certificate
from proxkit.core._problem import Problem
from proxkit.core._result import Record, Result
from proxkit.core._solver import Sieve, Solver, State


@dataclass
class Driver:
    """One run. The reduced problems of a sieve share its budget of iterations and time."""

    choose: Callable[[Problem], Solver]
    max_iter: int
    deadline: float = math.inf
    callback: Callable[[Result], Any] | None = None
    #: Called with the iteration count and the error at each certificate, a reduced problem's included.
    report: Callable[[int, float], None] | None = None

    def run(self, problem: Problem, start: State, tol: float, sieve: Sieve | None) -> Result:
        """Iterate until the certificate of ``problem`` meets ``tol`` or a limit is reached."""
        self._n_iter, self._began, self._method = 0, time.perf_counter(), "no solver"
        history: list[Record] = []
        sizes: list[int] = []
        if sieve is None:
            checked = self._solver_states(problem, start, tol, every_state=self.callback is not None)
        else:
            checked = self._sieve_states(problem, start, tol, sieve)

        for state, found in checked:
            seconds = time.perf_counter() - self._began
            history.append(Record(self._n_iter, seconds, found.objective, found.gap, found.kkt))
            if state.size is not None:
                sizes.append(state.size)
            status = self._status(found, tol)
            if status == "running" and len(history) >= self.max_iter:  # rounds may take no iteration
                status = "max_iter"
            result = Result(
                x=state.x,
                dual=found.dual,
                objective=found.objective,
                gap=found.gap,
                kkt=found.kkt,
                converged=status == "converged",
                convex=problem.convex,
                status=status,
                n_iter=self._n_iter,
                seconds=seconds,
                lam=problem.lam,
                method=self._method + ("" if sieve is None else f" under {type(sieve).__name__}"),
                history=history,
                reduced_sizes=sizes,
                _state=state,
            )
            if self.callback is not None and self.callback(result) and status == "running":
                result.status = "callback"
            if result.status != "running":
                return result
        result.status = "stalled"
        return result

    def _status(self, found: Certificate, tol: float) -> str:
        if found.error <= tol:
            return "converged"
        if math.isnan(found.objective):
            return "diverged"
        if self._n_iter >= self.max_iter:
            return "max_iter"
        return "time_limit" if time.perf_counter() > self.deadline else "running"

    def _check(self, problem: Problem, state: State) -> tuple[State, Certificate]:
        """Certify ``state``. What it brings along counts only if that is of this problem, at its ``x``."""
        known = state._evaluation
        if known is not None and not (known.x is state.x and known.term is problem.smooth):
            known = state._evaluation = None
        if state.certificate is None or not state.certificate._is_of(problem, state.x):
            if known is not None and problem.operator is None:
                state.certificate = certify_evaluated(problem, known, state.step)
            else:
                state.certificate = certify(problem, state.x, state.dual, step=state.step)
        if self.report is not None:
            self.report(self._n_iter, state.certificate.error)
        return state, state.certificate

    def _solver_states(
        self, problem: Problem, start: State, tol: float, *, every_state: bool = False
    ) -> Iterator[tuple[State, Certificate]]:
        """The solver's states that are due a certificate; at least one, and always its last."""
        solver = self.choose(problem)
        self._method = type(solver).__name__
        every = 1 if every_state else solver.check_every
        timed = self.deadline < math.inf
        unchecked: State | None = State(start.x, start.dual, memory=start.memory)
        due, start = 1, replace(start, max_iter=self.max_iter - self._n_iter)
        for count, state in enumerate(solver.iterate(problem, start, tol), 1):
            self._n_iter += state.n_iter
            unchecked = state
            if (
                count >= due
                or self._n_iter >= self.max_iter
                or (timed and time.perf_counter() > self.deadline)
            ):
                # Long runs check less often, at the price of overshooting by 5% at most.
                due = count + (max(every, count // 20) if every > 1 else 1)
                unchecked = None
                state.certificate = None
                yield self._check(problem, state)
        if unchecked is not None:
            unchecked.certificate = None
            yield self._check(problem, unchecked)

    def _sieve_states(
        self, problem: Problem, start: State, tol: float, sieve: Sieve
    ) -> Iterator[tuple[State, Certificate]]:
        """The sieve's states with their certificates; at least one."""
        state = None
        for state in sieve.iterate(problem, start, self._solve_reduced, tol):
            yield self._check(problem, state)
        if state is None:
            yield self._check(problem, State(start.x, start.dual, memory=start.memory))

    def _solve_reduced(self, problem: Problem, start: State, tol: float) -> State:
        """Run the solver until it meets ``tol``, or stops gaining: a sieve must get its turn back."""
        best, best_at, began = math.inf, 0, self._n_iter
        if began >= self.max_iter:
            return self._check(problem, State(start.x, start.dual, memory=start.memory))[0]
        for state, found in self._solver_states(problem, start, tol):  # noqa: B007
            spent = self._n_iter - began
            if found.error < best:
                best, best_at = found.error, spent
            if self._status(found, tol) != "running" or spent > 2 * best_at + 2000:
                break
        return state
