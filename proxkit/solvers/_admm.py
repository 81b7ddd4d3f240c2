"""The alternating direction method of multipliers."""

import math
from collections.abc import Iterator
from itertools import count

import numpy as np

from proxkit.core import Problem, Solver, State
from proxkit.core._numeric import inner, norm, ratio
from proxkit.core._problem import family
from proxkit.core._types import Array
from proxkit.core._validation import as_choice, as_number
from proxkit.solvers._admm_update import SmoothStep
from proxkit.solvers._steps import as_relaxation, first_rho

_RANGE = 1e7


class ADMM(Solver):
    """ADMM on the split ``Bx = y``. For any ``B``.

    The smooth step uses a cached factorization (the Woodbury form for a wide design), conjugate gradients
    where a part is matrix-free, and a linearization where ``f`` is not quadratic.

    Parameters
    ----------
    rho : float, optional
        The penalty parameter, or its first value. By default it is set from the curvature of ``f``.
    adapt : {"balanced", "spectral", "fixed"}, optional
        How ``rho`` changes: to balance the relative primal and dual residuals, by the spectral rule of
        adaptive ADMM (Xu, Figueiredo and Goldstein), or not at all. The default is ``"fixed"`` if ``rho``
        is given, and otherwise ``"balanced"``.
    relaxation : float
        Over-relaxation, below 2. The textbook method has 1, which nonconvex problems and the spectral rule
        always use.
    """

    def __init__(
        self, *, rho: float | None = None, adapt: str | None = None, relaxation: float = 1.6
    ) -> None:
        self.rho = None if rho is None else as_number(rho, "rho", positive=True)
        default = "balanced" if rho is None else "fixed"
        self.adapt = as_choice(
            default if adapt is None else adapt, "adapt", ("balanced", "spectral", "fixed")
        )
        self.relaxation = as_relaxation(relaxation)

    def missing(self, problem: Problem) -> str | None:
        smooth = problem.smooth
        if smooth.quadratic or smooth.lipschitz is not None:
            return None
        if problem.operator is None and smooth.prox(np.zeros(problem.shape), 1.0) is not None:
            return None
        return "a smooth term that is quadratic or has a Lipschitz constant"

    def iterate(self, problem: Problem, start: State, tol: float) -> Iterator[State]:
        owner, update = start.memory.get("admm_step", (None, None))
        if owner is not family(problem):
            update = SmoothStep(problem)
        known = None if self.adapt == "fixed" else start.memory.get("admm_rho")
        rho = known or self.rho or first_rho(problem)
        adapt = self.adapt if problem.convex else "fixed"
        relaxation = self.relaxation if problem.convex and adapt != "spectral" else 1.0
        spectral, due = _SpectralRule(), 5
        # Where y stays zero or the penalty is slack, a residual vanishes and rho would run away.
        natural = rho if adapt == "fixed" else first_rho(problem)
        least, most = min(rho, natural / _RANGE), max(rho, natural * _RANGE)

        x, y = start.x, problem.apply(start.x)
        dual = np.zeros(problem.dual_shape) if start.dual is None else start.dual
        for k in count(1):
            x = update(x, y - dual / rho, rho)
            image, last_y, last_dual = problem.apply(x), y, dual
            shifted = relaxation * image + (1 - relaxation) * y + dual / rho
            y = problem.prox(shifted, 1 / rho)
            dual = rho * (shifted - y)
            memory = {"admm_rho": rho, "admm_step": (family(problem), update)}
            yield State(y if problem.operator is None else x, dual, y, step=1 / rho, memory=memory)

            # Ever rarer changes keep the convergence proof of a fixed rho.
            if adapt == "fixed" or k < due:
                continue
            if adapt == "spectral":
                proposal = spectral.propose(rho, image, last_dual + rho * (image - last_y), y, dual)
                due = k + 2 + k // 50
            else:
                proposal = _balanced(problem, rho, image, y, last_y, dual)
                due = k + 5 + k // 5
            proposal = min(max(proposal, least), most)
            if not (update.factorizes and rho / 2 < proposal < rho * 2):
                rho = proposal


def _balanced(problem: Problem, rho: float, image: Array, y: Array, last_y: Array, dual: Array) -> float:
    """Move ``rho`` towards equal relative residuals."""
    primal = ratio(norm(image - y), max(norm(image), norm(y)))
    change = ratio(rho * norm(problem.adjoint(y - last_y)), norm(problem.adjoint(dual)))
    if max(primal, change) < 1e-14:
        return rho
    factor = min(max(math.sqrt(ratio(primal, change)), 0.2), 5.0)
    return rho * factor if math.isfinite(factor) else rho


class _SpectralRule:
    """Estimates the curvature of each term from successive points and subgradients."""

    def __init__(self) -> None:
        self._last: tuple[Array, ...] | None = None

    def propose(self, rho: float, image: Array, early_dual: Array, y: Array, dual: Array) -> float:
        last, self._last = self._last, (image, early_dual, y, dual)
        if last is None:
            return rho
        smooth = _secant_curvature(last[0] - image, early_dual - last[1])
        penalty = _secant_curvature(y - last[2], dual - last[3])
        proposal = math.sqrt(smooth * penalty) if smooth and penalty else smooth or penalty or rho
        return min(max(proposal, rho / 100), rho * 100)


def _secant_curvature(move: Array, slope_change: Array) -> float:
    """The hybrid Barzilai-Borwein estimate, or zero where the two changes barely correlate."""
    cross, moved, changed = inner(move, slope_change), inner(move, move), inner(slope_change, slope_change)
    if cross <= 0.2 * math.sqrt(moved * changed) or not moved * changed > 0:
        return 0.0
    steepest, least = changed / cross, cross / moved
    return least if 2 * least > steepest else steepest - least / 2
