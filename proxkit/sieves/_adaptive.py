"""Adaptive sieving."""

from collections.abc import Iterator

from proxkit.core import Problem, Sieve, State
from proxkit.core._solver import InnerSolve
from proxkit.core._validation import as_integer
from proxkit.sieves._working_set import working_set_rounds


class AdaptiveSieve(Sieve):
    """Hold most of ``Bx`` at zero, solve what is left, free the rows that violate optimality, and repeat.

    Parameters
    ----------
    batch : int
        Where ``B`` is the identity: how many rows or groups a round frees, unless half the support is more.
    """

    def __init__(self, *, batch: int = 48) -> None:
        self.batch = as_integer(batch, "batch", low=1)

    def missing(self, problem: Problem) -> str | None:
        return None if problem.operator is None else "a problem without an operator"

    def iterate(self, problem: Problem, start: State, solve: InnerSolve, tol: float) -> Iterator[State]:
        return working_set_rounds(problem, start, solve, tol, self.batch)
