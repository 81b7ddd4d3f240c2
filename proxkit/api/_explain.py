"""``explain``: what ``solve`` will do with a problem, and why."""

import textwrap
from collections.abc import Iterator

import numpy as np

from proxkit.api._auto import Rule, candidates, choose_sieve, why_no_sieve
from proxkit.api._solve import as_standard
from proxkit.certificates import certify_point
from proxkit.core import Problem, Sieve, Solver
from proxkit.core._reference import first_point
from proxkit.numerics._anatomy import anatomy
from proxkit.numerics._newton_system import is_factorizable


class _Text(str):
    """Shows itself without quotes at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return str(self)


def explain(problem: Problem, *, solver: Solver | str = "auto", sieve: Sieve | str | None = "auto") -> str:
    """Say which solver, sieve and certificate ``solve`` will use, why, and what would make it faster.

    Nothing is solved. ``solver`` and ``sieve`` are as for ``solve``.

    Examples
    --------
    >>> import proxkit as pk
    >>> problem = pk.Problem(pk.smooth.LeastSquares([[1.0, 2.0], [0.0, 1.0]], [1.0, 1.0]), pk.prox.L1())
    >>> print(pk.explain(problem).splitlines()[1])
    Solver: ActiveSet, because a small quadratic with an l1 penalty has an exact method.
    """
    standard = as_standard(problem).problem
    chosen, sieving = Rule(solver)(standard), choose_sieve(sieve, standard)
    lines = [repr(problem), *_solver(standard, chosen, solver == "auto", sieving is not None)]
    lines += [_sieve(standard, sieving, sieve == "auto"), f"Certificate: {_certificate(standard)}."]
    if advice := list(dict.fromkeys(_advice(standard))):
        lines += ["To go faster:", *(f"- {line}" for line in advice)]
    return _Text("\n".join(textwrap.fill(line, 100, subsequent_indent="  ") for line in lines))


def _solver(problem: Problem, chosen: Solver, is_automatic: bool, is_sieved: bool) -> Iterator[str]:
    name = type(chosen).__name__
    if not is_automatic:
        yield f"Solver: {name}, as you asked."
        return
    passed = {}
    for candidate, reason in candidates(problem):
        if (lack := candidate.missing(problem)) is None:
            yield f"Solver: {name}, because {reason}."
            break
        passed[type(candidate).__name__] = lack
    yield from (f"- {other} comes before it, but needs {lack}." for other, lack in passed.items())
    if is_sieved:
        yield "- The rule chooses anew for each of the sieve's reduced problems, which are smaller."
    if problem.convex and is_factorizable(problem):
        yield "- If it stalls, another solver takes over; result.method names all that ran."


def _sieve(problem: Problem, chosen: Sieve | None, is_automatic: bool) -> str:
    name = "none" if chosen is None else type(chosen).__name__
    if not is_automatic:
        return f"Sieve: {name}, as you asked."
    reason = why_no_sieve(problem) or "the problem is large and its penalty makes zeros"
    return f"Sieve: {name}, because {reason}."


def _certificate(problem: Problem) -> str:
    if not problem.convex:
        return "a stationarity residual, which proves no minimum, since a part is not declared convex"
    x = first_point(problem)
    x = problem.prox(x, 1e-30) if problem.operator is None else x
    with np.errstate(all="ignore"):
        if certify_point(problem, x, None, None).gap is not None:
            return "a duality gap at every check, from the parts' conjugates"
    if problem.penalty.accuracy:
        return "a KKT residual, which is not a proof, since the prox is inexact"
    if is_factorizable(problem):
        return "a duality gap near the solution, from a dual point that is repaired to be feasible"
    return "a duality gap if an iterative repair of the dual point succeeds, and else only a KKT residual"


def _advice(problem: Problem) -> Iterator[str]:
    """What the parts do not offer, where a method could use it."""
    outer, design = problem.smooth.split()
    for operator, rows, _, separable in anatomy(problem):
        name, shape = type(operator).__name__, (rows.stop - rows.start, *problem.shape[1:])
        origin = np.zeros(shape)
        if (
            separable
            and problem.operator is None
            and design is not None
            and operator.block_form(shape) is None
        ):
            yield f"{name} acts on each entry. As a prox.Elementwise with the jit extra, it is compiled."
        if operator.convex and operator.conjugate(origin) is None:
            yield f"With conjugate and dual_scale on {name}, the gap needs no Newton steps."
        if operator.convex and not separable and operator.jacobian(origin, 1.0) is None:
            yield f"With a jacobian on {name}, Newton steps need no differences of the prox."
        if (
            problem.convex
            and problem.operator is not None
            and operator.conic_form(shape) is None
            and separable
        ):
            yield f"With a conic_form on {name}, the interior-point method can take it."
    x = first_point(problem)
    if problem.convex and outer.hessian_product(x if design is None else design.apply(x)) is None:
        yield "With a hessian or a hessian_product on the smooth term, Newton steps need no differences."
    if design is not None and design.matrix() is None:
        yield "The design is matrix-free. As an array or a sparse matrix, it could be factorized or swept."
