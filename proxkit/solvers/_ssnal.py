"""The semismooth Newton augmented Lagrangian method."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from proxkit.core import Problem, Solver, State
from proxkit.core._numeric import inner, norm, ratio
from proxkit.core._problem import family
from proxkit.core._types import Array
from proxkit.core._validation import as_number
from proxkit.solvers._newton_system import NewtonSystem
from proxkit.solvers._steps import first_rho

_NEWTON_STEPS = 25
# Beyond this multiple of its natural size, sigma turns rounding error in Bx into error in the dual.
_RANGE = 1e7
# The first sigma is this multiple of its natural size, or the last run's over _BACK if that is more.
_FIRST, _BACK = 10.0, 30.0
# A subproblem is solved until its gradient is this share of the outer step.
_INNER = 0.5


class SSNAL(Solver):
    """An augmented Lagrangian method whose subproblems are solved by semismooth Newton steps. For any ``B``.

    The method of Sun, Toh and Yuan. The Newton system is ``H + sigma B' (I - J) B``, with ``H`` the Hessian
    of ``f`` and ``J`` the penalty's ``jacobian``. Conjugate gradients solve it, preconditioned by a
    factorization where ``B`` and ``H`` are explicit. An iteration is one Newton step.

    Parameters
    ----------
    sigma : float, optional
        The first penalty parameter. By default it is set from the curvature of ``f``.
    """

    check_every = 1

    def __init__(self, *, sigma: float | None = None) -> None:
        self.sigma = None if sigma is None else as_number(sigma, "sigma", positive=True)

    def missing(self, problem: Problem) -> str | None:
        if not problem.convex:
            return "a convex problem"
        if problem.lam and problem.penalty.jacobian(np.zeros(problem.dual_shape), 1.0) is None:
            return "a penalty with a jacobian"
        if problem.smooth.hessian_product(np.zeros(problem.shape)) is None:
            return "a smooth term with a Hessian"
        return None

    def iterate(self, problem: Problem, start: State, tol: float) -> Iterator[State]:
        owner, system = start.memory.get("newton_system", (None, None))
        if owner is not family(problem):
            system = NewtonSystem(problem)
        natural = first_rho(problem)
        # A warm start can take up most of the last run's sigma.
        sigma = self.sigma or natural * max(start.memory.get("ssnal_ratio", 0.0) / _BACK, _FIRST)
        x, dual = start.x, np.zeros(problem.dual_shape) if start.dual is None else start.dual
        while True:
            lagrangian = _Lagrangian(problem, x, dual, sigma, _proximal_weight(problem, natural, sigma))
            point = lagrangian.at(x)
            for steps in range(1, _NEWTON_STEPS + 1):  # noqa: B007
                slope = norm(point.gradient)
                direction = system.solve(
                    problem.lam, point.x, point.shifted, point.y, sigma, lagrangian.damping, -point.gradient
                )
                last, point = point, lagrangian.search(point, direction)
                memory = {"newton_system": (family(problem), system), "ssnal_ratio": sigma / natural}
                yield State(
                    point.y if problem.operator is None else point.x, point.dual, point.y, memory=memory
                )
                # The subproblem need only be solved well against the multiplier's own move.
                wanted = _INNER * lagrangian.progress(point)
                if point is last or norm(point.gradient) <= wanted or not math.isfinite(slope):
                    break
            x, dual = point.x, point.dual
            growth = 1 / 3 if steps == _NEWTON_STEPS else 5.0 if steps <= 3 else 2.0 if steps <= 8 else 1.0
            sigma = min(max(sigma * growth, natural), max(_RANGE * natural, sigma))


def _proximal_weight(problem: Problem, natural: float, sigma: float) -> float:
    """The weight of ``|x - x_k|^2 / 2``, which keeps the system definite where ``f`` is flat."""
    if problem.smooth.strong_convexity > 0:
        return 0.0
    size = 1.0 if problem.operator is None else problem.operator.norm or 1.0
    return 1e-2 * (natural * size) ** 2 / sigma


class _Point(NamedTuple):
    x: Array
    shifted: Array
    y: Array
    dual: Array
    gradient: Array


class _Lagrangian:
    """The augmented Lagrangian with ``y`` minimized out: a smooth, convex function of ``x``."""

    def __init__(self, problem: Problem, x: Array, dual: Array, sigma: float, damping: float) -> None:
        self._problem, self._centre, self._dual, self._sigma = problem, x, dual, sigma
        self._offset, self.damping = dual / sigma, damping

    def at(self, x: Array) -> _Point:
        problem = self._problem
        shifted = problem.apply(x) + self._offset
        y = problem.prox(shifted, 1 / self._sigma)
        dual = self._sigma * (shifted - y)
        gradient = problem.smooth.gradient(x) + problem.adjoint(dual)
        return _Point(x, shifted, y, dual, gradient + self.damping * (x - self._centre))

    def progress(self, point: _Point) -> float:
        """The size of the outer step, in the gradient's units."""
        curvature = self._problem.smooth.strong_convexity or self.damping
        move = (
            norm(point.dual - self._dual) ** 2 / self._sigma
            + self.damping * norm(point.x - self._centre) ** 2
        )
        return math.sqrt(curvature * move)

    def search(self, point: _Point, direction: Array) -> _Point:
        """A step to where the slope has nearly vanished. Slopes keep their accuracy where values cancel."""
        first = inner(point.gradient, direction)
        if not first < 0:
            return point
        low, low_slope, high, high_slope, best, length = 0.0, first, 1.0, 0.0, point, 1.0
        for _ in range(30):
            trial = self.at(point.x + length * direction)
            slope = inner(trial.gradient, direction)
            if slope <= -0.1 * first and (length == 1 or slope >= 0.5 * first):
                return trial
            if slope < 0:
                low, low_slope, best = length, slope, trial
            else:
                high, high_slope = length, slope
            share = ratio(-low_slope, high_slope - low_slope) if math.isfinite(high_slope) else 0.0
            length = low + (high - low) * min(max(share, 0.25), 0.75)
        return best
