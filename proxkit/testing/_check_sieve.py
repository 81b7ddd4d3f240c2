"""``check_sieve`` and the laws of a sieve."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from itertools import count, islice

import numpy as np

from proxkit import linops, prox, smooth
from proxkit.api import solve, solve_path
from proxkit.core import Problem, Result, Sieve, State
from proxkit.core._reference import first_point
from proxkit.core._solver import InnerSolve
from proxkit.core._validation import as_integer, as_number
from proxkit.testing import _runs
from proxkit.testing._laws import chosen
from proxkit.testing._trial import Violation, as_output, given

_Iterate = Callable[[State], Iterator[State]]
_ROUNDS = 4
# A round that makes no progress costs no iteration, so an endless sieve needs a limit of its own.
_MOST_ROUNDS = 500


def check_sieve(
    sieve: Sieve,
    problems: Iterable[Problem] | None = None,
    *,
    laws: str | Iterable[str] | None = None,
    on: str | None = None,
    tol: float = 1e-6,
    max_iter: int = 20_000,
) -> None:
    """Test that ``sieve`` yields well-formed states, and changes no answer on a problem that it says it fits.

    The judges are the certificate of the full problem and a solve without any sieve.

    Parameters
    ----------
    sieve : Sieve
        The sieve.
    problems : iterable of Problem, optional
        By default, those of ``check_solver``, and wide ones on which a first guess at the support is wrong.
    laws, on, tol, max_iter
        As for ``check_solver``.

    Raises
    ------
    AssertionError
        It names the law and the problem. It is also raised if the sieve fits none of the problems.

    Examples
    --------
    >>> import proxkit as pk
    >>> pk.testing.check_sieve(pk.sieves.AdaptiveSieve(), on="hidden feature")
    """
    __tracebackhide__ = True
    if not isinstance(sieve, Sieve):
        raise ValueError(f"sieve must be a Sieve instance, got {sieve!r}")
    limits = as_number(tol, "tol", positive=True), as_integer(max_iter, "max_iter", low=1)
    _runs.run_on_problems(
        sieve, chosen(LAWS, laws), lambda p: _Run(sieve, p, *limits), problems, _problems, on
    )


def _problems() -> Mapping[str, Problem]:
    rng = np.random.default_rng(1)
    A = rng.standard_normal((80, 240)) + rng.standard_normal((80, 1))
    b = A[:, ::40] @ [3.0, -2.0, 2.0, -3.0, 1.0, -1.0] + rng.standard_normal(80)
    # The last column is orthogonal to b, so nothing points to it until the first one is in use.
    hidden, noise = A.copy(), rng.standard_normal(80)
    hidden[:, -1] = 3 * (noise - b * (noise @ b) / (b @ b))
    hidden[:, 0] = (b + hidden[:, -1]) / 2
    fit, top = smooth.LeastSquares(A, b), np.abs(A.T @ b).max()
    steps = np.repeat([0.0, 2.0, -1.0, 1.0], 15) + 0.4 * rng.standard_normal(60)
    return {
        **_runs.standard_problems(),
        "hidden feature": Problem(smooth.LeastSquares(hidden, b), prox.L1(), lam=0.05 * top),
        "large support": Problem(fit, prox.ElasticNet(), lam=0.01 * top),
        "free coordinate": Problem(fit, prox.L1(weights=np.arange(240) != 7), lam=0.2 * top),
        "nonnegative": Problem(fit, prox.NonnegativeL1(), lam=0.05 * top),
        "groups": Problem(fit, prox.GroupL2(np.arange(240) % 60), lam=0.2 * top),
        "trend": Problem(smooth.SquaredDistance(steps), prox.L1(), operator=linops.Difference(60, order=2)),
    }


@dataclass
class _Run:
    sieve: Sieve
    problem: Problem
    tol: float
    max_iter: int

    def start(self) -> State:
        return State(first_point(self.problem), np.zeros(self.problem.dual_shape), max_iter=self.max_iter)

    def watch(self, test: Callable[[_Iterate], None]) -> None:
        """Let ``test`` run the sieve's first rounds, inside a solve whose inner solver it may use."""
        solve(self.problem, sieve=_Watcher(self, test), tol=self.tol, max_iter=self.max_iter)

    def sieved(self, x0: Result | np.ndarray | None = None) -> Result:
        rounds = count(1)
        result = solve(
            self.problem,
            sieve=self.sieve,
            tol=self.tol,
            max_iter=self.max_iter,
            x0=x0,
            callback=lambda _: next(rounds) >= _MOST_ROUNDS,
        )
        if not result.converged:
            raise Violation(f"it ended as {result!r}")
        return result

    def direct(self, share: float = 1.0) -> Result:
        problem = self.problem.with_lam(share * self.problem.lam)
        return solve(problem, sieve=None, tol=self.tol, max_iter=self.max_iter)

    def require_direct(self, result: Result, share: float = 1.0) -> None:
        if self.problem.convex and (direct := self.direct(share)).converged:
            _runs.require_agreement(self.problem, self.tol, result, direct)

    @cached_property
    def result(self) -> Result:
        return self.sieved()


class _Watcher(Sieve):
    def __init__(self, run: _Run, test: Callable[[_Iterate], None]) -> None:
        self._run, self._test = run, test

    def iterate(self, problem: Problem, start: State, solve: InnerSolve, tol: float) -> Iterator[State]:
        def checked(reduced: Problem, first: State, accuracy: float) -> State:
            if not isinstance(reduced, Problem) or not isinstance(first, State):
                raise Violation(f"solve takes a Problem and a State, but got {reduced!r} and {first!r}")
            as_output(first.x, np.zeros(reduced.shape), "the start of the reduced problem")
            return solve(reduced, first, accuracy)

        self._test(lambda first: islice(self._run.sieve.iterate(problem, first, checked, tol), _ROUNDS))
        return iter(())


def states(run: _Run) -> None:
    """Each state is one of the full problem, and each reduced problem gets a start of its own shape."""
    run.watch(lambda iterate: _runs.require_states(run.problem, iterate(run.start())))


def unchanged(run: _Run) -> None:
    """Neither the start nor a state that was yielded is written to."""
    run.watch(lambda iterate: _runs.require_unchanged(run.start(), iterate))


def stateless(run: _Run) -> None:
    """The same problem and start give the same states, however often the sieve was used."""
    runs: list[list[State]] = []
    for _ in range(2):
        run.watch(lambda iterate: runs.append(list(iterate(run.start()))))
    _runs.require_repeatable(runs.pop)


def converges(run: _Run) -> None:
    """The certificate of the full problem reaches ``tol``."""
    _ = run.result


def same_answer(run: _Run) -> None:
    """On a convex problem, the objective is that of a solve without the sieve."""
    given(run.problem.convex)
    run.require_direct(run.result)


def any_start(run: _Run) -> None:
    """A convex problem is also solved from its solution, and from a point with the wrong support."""
    given(run.problem.convex)
    _runs.require_agreement(run.problem, run.tol, run.sieved(run.result), run.result)
    if run.problem.smooth(wrong := np.roll(run.result.x, 1, axis=0)) < np.inf:
        _runs.require_agreement(run.problem, run.tol, run.sieved(wrong), run.result)


def path(run: _Run) -> None:
    """Along a path on which ``lam`` falls and rises, each point is that of a solve without the sieve."""
    given(run.problem.convex and run.problem.lam > 0)
    _ = run.result  # an endless sieve is stopped there
    shares = (2.0, 0.5, 1.5)
    lams = [share * run.problem.lam for share in shares]
    results = solve_path(run.problem, lams, sieve=run.sieve, tol=run.tol, max_iter=run.max_iter)
    for share, result in zip(shares, results, strict=True):
        if not result.converged:
            raise Violation(f"at lam = {result.lam:g} it ended as {result!r}")
        run.require_direct(result, share)


def working_set_form(run: _Run) -> None:
    """``working_set_form`` frees at least one row in a round."""
    form = run.sieve.working_set_form()
    if form is not None and not (isinstance(form.batch, int) and form.batch >= 1):
        raise Violation(f"its batch is {form.batch!r}")


LAWS = (states, unchanged, stateless, converges, same_answer, any_start, path, working_set_form)
