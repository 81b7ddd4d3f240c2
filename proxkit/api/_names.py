"""The solvers and sieves that names stand for."""

from proxkit import sieves, solvers
from proxkit.core import Sieve, Solver


def solver_classes() -> dict[str, type[Solver]]:
    found = {name.lower(): getattr(solvers, name) for name in solvers.__all__}
    return {name: kind for name, kind in found.items() if isinstance(kind, type) and issubclass(kind, Solver)}


def named_solver(solver: Solver | str) -> Solver | None:
    """The solver that an argument stands for; None for ``"auto"``."""
    if isinstance(solver, Solver):
        return solver
    if solver == "auto":
        return None
    classes = solver_classes()
    if not isinstance(solver, str) or (kind := classes.get(solver.lower().replace("_", ""))) is None:
        names = ", ".join(map(repr, ["auto", *classes]))
        raise ValueError(f"solver must be a Solver instance or one of {names}, got {solver!r}")
    return kind()


def named_sieve(sieve: Sieve | str | None) -> Sieve | None:
    """The sieve that an argument other than ``"auto"`` stands for."""
    if sieve is None or isinstance(sieve, Sieve):
        return sieve
    classes = {name.removesuffix("Sieve").lower(): getattr(sieves, name) for name in sieves.__all__}
    if not isinstance(sieve, str) or sieve not in classes:
        names = ", ".join(map(repr, ["auto", *classes]))
        raise ValueError(f"sieve must be a Sieve instance, None or one of {names}, got {sieve!r}")
    return classes[sieve]()
