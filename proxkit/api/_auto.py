"""Which solver and sieve run: the rule for ``"auto"``, and the lookup of names."""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import sparse

from proxkit import sieves, solvers
from proxkit.core import Problem, Sieve, Solver
from proxkit.core._numeric import row_norms
from proxkit.core._problem import per_problem

# Below this many rows, a sieve's bookkeeping costs more than it saves.
_WORTH_SIEVING = 100
# Up to this many rows, a dense Hessian and its factor are cheap.
_SMALL = 1000
# Beyond this many columns, sweeps over a sparse design cost less than its Gram matrix.
_SMALL_SPARSE = 40


def automatic_solver(problem: Problem) -> Solver:
    """The first solver that fits, from the most specialised to the most general."""
    if problem.operator is not None:
        return _solver_for_operator(problem)
    return next((solver for solver in _preferred(problem) if solver.missing(problem) is None), solvers.ADMM())


def _preferred(problem: Problem) -> Iterator[Solver]:
    design = problem.smooth.split()[1]
    if problem.shape[0] > _SMALL_SPARSE and design is not None and sparse.issparse(design.matrix()):
        yield solvers.CoordinateDescent()
    if problem.shape[0] <= _SMALL:
        yield solvers.ActiveSet()
    if design is not None:
        yield solvers.CoordinateDescent()
    yield solvers.FISTA() if problem.convex else solvers.PGD()


def _solver_for_operator(problem: Problem) -> Solver:
    """Compiled sweeps on a graph, Newton steps where a factorization can guide them, and else a splitting."""
    assert problem.operator is not None
    if (sweeps := solvers.EdgeAscent()).missing(problem) is None:
        return sweeps
    # Two penalties on x need no linear solve, which only a small quadratic makes cheap.
    cheap_solves = problem.smooth.quadratic and problem.shape[0] <= _SMALL
    if not cheap_solves and (splitting := solvers.DavisYin()).missing(problem) is None:
        return splitting
    preferred: list[Solver] = [solvers.SSNAL(), solvers.ADMM(), solvers.PrimalDual()]
    if problem.operator.matrix() is None:
        preferred = [solvers.PrimalDual(), solvers.ADMM(), solvers.SSNAL()]
    return next((solver for solver in preferred if solver.missing(problem) is None), solvers.ADMM())


def path_rises(problem: Problem) -> bool:
    """Whether a path starts at its least ``lam``. On a graph the last dual then stays feasible."""
    return solvers.EdgeAscent().missing(problem) is None


def automatic_sieve(problem: Problem) -> Sieve | None:
    """Sieve large convex problems whose penalty makes zeros."""
    sieve = sieves.AdaptiveSieve() if problem.operator is None else sieves.EnhancedSieve()
    if not (problem.convex and problem.lam > 0):
        return None
    if problem.dual_shape[0] < _WORTH_SIEVING:
        return None
    # Without a design matrix a full iteration is as cheap as the sieve's own check.
    if problem.operator is None and problem.smooth.split()[1] is None:
        return None
    suits = problem.penalty.sparsifying if problem.operator is not None else _has_sparse_rows(problem)
    return sieve if suits and sieve.missing(problem) is None else None


@per_problem
def _has_sparse_rows(problem: Problem) -> bool:
    """Whether the penalty makes zero rows, and can be cut down to the other rows. The prox tells both."""
    penalty, n = problem.penalty, problem.shape[0]
    noise = np.random.default_rng(0).standard_normal(problem.shape)
    suits = penalty.sparsifying
    if not suits:
        spike = 1e-7 * noise
        spike[0] = 1e4
        suits = 0.7 < np.mean(row_norms(penalty.prox(spike, 1.0)) == 0) < 1
    if suits and not penalty.symmetric:
        # The default restriction pads with zeros, which is exact only if the padding stays zero.
        padded = 1e4 * noise
        padded[1::2] = 0.0
        if (full := penalty.prox(padded, 1.0))[1::2].any():
            restricted = penalty.restrict(np.arange(0, n, 2), problem.shape)
            suits = not np.array_equal(restricted.prox(padded[::2], 1.0), full[::2])
    return suits


def _solver_classes() -> dict[str, type[Solver]]:
    found = {name.lower(): getattr(solvers, name) for name in solvers.__all__}
    return {name: kind for name, kind in found.items() if isinstance(kind, type) and issubclass(kind, Solver)}


def named_solver(solver: Solver | str) -> Solver | None:
    """The solver that an argument stands for; None for ``"auto"``."""
    if isinstance(solver, Solver):
        return solver
    if solver == "auto":
        return None
    classes = _solver_classes()
    if not isinstance(solver, str) or (kind := classes.get(solver.lower().replace("_", ""))) is None:
        names = ", ".join(map(repr, ["auto", *classes]))
        raise ValueError(f"solver must be a Solver instance or one of {names}, got {solver!r}")
    return kind()


def solver_rule(solver: Solver | str) -> Callable[[Problem], Solver]:
    """A function that gives the solver for a problem, full or reduced, or says why it does not fit."""
    named = named_solver(solver)

    def choose(problem: Problem) -> Solver:
        chosen = named or automatic_solver(problem)
        if (lack := chosen.missing(problem)) is not None:
            fitting = [
                kind.__name__ for kind in _solver_classes().values() if kind().missing(problem) is None
            ]
            advice = f"These fit: {', '.join(fitting)}." if fitting else "No built-in solver fits."
            raise ValueError(f"solver {type(chosen).__name__} needs {lack}. {advice}")
        return chosen

    return choose


def named_sieve(sieve: Sieve | str | None) -> Sieve | None:
    """The sieve that an argument other than ``"auto"`` stands for."""
    if sieve is None or isinstance(sieve, Sieve):
        return sieve
    classes = {name.removesuffix("Sieve").lower(): getattr(sieves, name) for name in sieves.__all__}
    if not isinstance(sieve, str) or sieve not in classes:
        names = ", ".join(map(repr, ["auto", *classes]))
        raise ValueError(f"sieve must be a Sieve instance, None or one of {names}, got {sieve!r}")
    return classes[sieve]()


def choose_sieve(sieve: Sieve | str | None, problem: Problem) -> Sieve | None:
    """The sieve for ``problem``, or an error that says why it does not fit."""
    chosen = automatic_sieve(problem) if sieve == "auto" else named_sieve(sieve)
    if chosen is not None and (lack := chosen.missing(problem)) is not None:
        raise ValueError(f"sieve {type(chosen).__name__} needs {lack}. Pass sieve=None to solve directly.")
    return chosen
